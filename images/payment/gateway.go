package payment

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"slices"

	"capsule.example/capsule/images/internal/https"
	"capsule.example/capsule/runtime/layer"
)

// The gateway turns JSON into XML and checks that against AnetApiSchema.xsd, so
// the fields of a request must stay in this order.
type createTransactionRequest struct {
	MerchantAuthentication struct {
		Name           string `json:"name"`
		TransactionKey string `json:"transactionKey"`
	} `json:"merchantAuthentication"`
	TransactionRequest struct {
		TransactionType string `json:"transactionType"`
		Amount          string `json:"amount"`
		CurrencyCode    string `json:"currencyCode"`
		Payment         struct {
			CreditCard creditCard `json:"creditCard"`
		} `json:"payment"`
		Order struct {
			InvoiceNumber string `json:"invoiceNumber"`
		} `json:"order"`
		TransactionSettings struct {
			Setting []setting `json:"setting"`
		} `json:"transactionSettings"`
	} `json:"transactionRequest"`
}

type creditCard struct {
	CardNumber     string `json:"cardNumber"`
	ExpirationDate string `json:"expirationDate"`
	CardCode       string `json:"cardCode,omitempty"`
}

type setting struct {
	Name  string `json:"settingName"`
	Value string `json:"settingValue"`
}

func encodeRequest(card *card, p purchase, invoice string) ([]byte, error) {
	const microsPerCent = 10_000
	cents := p.Amount.Micros() / microsPerCent
	var request createTransactionRequest
	request.MerchantAuthentication.Name = p.Merchant
	request.MerchantAuthentication.TransactionKey = p.Key
	transaction := &request.TransactionRequest
	transaction.TransactionType = "authCaptureTransaction"
	transaction.Amount = fmt.Sprintf("%d.%02d", cents/100, cents%100)
	transaction.CurrencyCode = card.Currency
	transaction.Payment.CreditCard = creditCard{card.Number, card.Expiry, card.Code}
	transaction.Order.InvoiceNumber = invoice
	// The base layer answers retries, so whatever gets here is a new purchase.
	transaction.TransactionSettings.Setting = []setting{{"duplicateWindow", "0"}}
	return json.Marshal(map[string]createTransactionRequest{"createTransactionRequest": request})
}

// createTransactionResponse leaves out all of the gateway's prose.
type createTransactionResponse struct {
	TransactionResponse struct {
		ResponseCode string `json:"responseCode"`
		TransID      string `json:"transId"`
		Errors       []struct {
			ErrorCode string `json:"errorCode"`
		} `json:"errors"`
	} `json:"transactionResponse"`
	Messages struct {
		ResultCode string `json:"resultCode"`
		Message    []struct {
			Code string `json:"code"`
		} `json:"message"`
	} `json:"messages"`
}

// The values of responseCode.
const (
	approved = "1"
	declined = "2"
	failed   = "3"
	held     = "4"
)

const (
	byteOrderMark = "\uFEFF"
	badLogin      = "the gateway does not accept this merchant and key"
)

// rejections are the message codes with which the gateway turns a request away
// before it tries a transaction.
var rejections = map[string]string{
	"E00003": "the gateway cannot read the request; its schema takes card numbers of at most 16 digits",
	"E00005": badLogin,
	"E00006": badLogin,
	"E00007": badLogin,
	"E00008": "the merchant's account at the gateway is not active",
}

// reasons are the error codes of a failed transaction that a merchant can act on.
var reasons = map[string]string{
	"5":  "the gateway does not accept this amount",
	"6":  "the gateway does not accept the card's number",
	"7":  "the gateway does not accept the card's expiry",
	"8":  "the card has expired",
	"11": "the gateway took the charge for a duplicate",
	"13": badLogin,
	"17": "the merchant does not accept this kind of card",
	"33": "the merchant's account requires a field that the capsule does not send",
	"39": "the merchant does not accept the card's currency",
}

// unvoided are the error codes of a transaction that broke off at the processor
// and that the gateway then failed to void.
var unvoided = []string{"120", "121", "122"}

// decodeReply returns the id of an approved transaction. Its errors are in our
// own words, since the gateway's may quote the request.
func decodeReply(reply https.Reply, invoice string) (string, error) {
	if reply.Status != 200 {
		return "", unsettled(invoice, fmt.Sprintf("the gateway answered with HTTP status %dxx", reply.Status/100))
	}
	var response createTransactionResponse
	if json.Unmarshal(bytes.TrimPrefix(reply.Body, []byte(byteOrderMark)), &response) != nil {
		return "", unsettled(invoice, "the gateway's reply cannot be read")
	}
	transaction, messages := response.TransactionResponse, response.Messages
	switch transaction.ResponseCode {
	case approved:
		return transaction.TransID, nil
	case declined:
		return "", layer.Refused("the card was declined")
	case held:
		return "", unsettled(invoice, "the charge is held for review")
	case failed:
		reason := ""
		for _, e := range transaction.Errors {
			if slices.Contains(unvoided, e.ErrorCode) {
				return "", unsettled(invoice, "the gateway lost touch with the card's processor")
			}
			reason = cmp.Or(reason, reasons[e.ErrorCode])
		}
		return "", layer.Refused("%s", cmp.Or(reason, "the gateway reported an error, and charged nothing"))
	case "":
		if messages.ResultCode == "Error" && len(messages.Message) == 1 && rejections[messages.Message[0].Code] != "" {
			return "", layer.Refused("%s", rejections[messages.Message[0].Code])
		}
	}
	return "", unsettled(invoice, "the gateway did not say what became of the charge")
}
