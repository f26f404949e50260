package payment

const (
	badLogin  = "the gateway does not accept this merchant and key"
	inactive  = "the merchant's account at the gateway is not active"
	badAmount = "the gateway does not accept this amount"
	badKind   = "the merchant does not accept this kind of card"
	badField  = "the gateway does not accept a field of the request"
	noField   = "the merchant's account requires a field that the capsule does not send"
	badSetup  = "the merchant's account is not set up for such a charge"
	tryLater  = "the gateway cannot take the charge now; try again later"
)

// rejections are the message codes with which the gateway turns a request away
// before it tries a transaction.
var rejections = map[string]string{
	"E00003": "the gateway cannot read the request; its schema takes card numbers of at most 16 digits",
	"E00005": badLogin, "E00006": badLogin, "E00007": badLogin,
	"E00008": inactive,
	"E00009": badSetup, "E00010": badSetup, "E00011": badSetup,
	"E00013": badField, "E00015": badField, "E00016": badField,
	"E00014": noField,
	"E00104": tryLater,
}

// reasons are the codes of a failed transaction that rule out a charge. Others
// do not: 19 means that the processor gave no answer, 120 that a void failed,
// and 11, with our random invoice numbers, that this request came twice.
var reasons = map[string]string{
	"5": badAmount, "49": badAmount,
	"6":  "the gateway does not accept the card's number",
	"7":  "the gateway does not accept the card's expiry",
	"8":  "the card has expired",
	"13": badLogin, "123": badLogin,
	"17": badKind, "56": badKind,
	"24": badSetup, "43": badSetup, "87": badSetup,
	"33": noField, "290": noField,
	"39":  "the merchant does not accept the card's currency",
	"78":  "the gateway does not accept the card's code",
	"128": "the card's bank allows no charges to it",
	"130": inactive, "131": inactive, "132": inactive,
	"261": tryLater, "901": tryLater,
}

// unvoided are the codes of a decline by the merchant's own filters, after which
// the gateway failed to void the bank's authorisation.
var unvoided = []string{"127", "141", "145", "165"}
