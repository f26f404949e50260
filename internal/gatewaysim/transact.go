package gatewaysim

import (
	"encoding/json"
	"math/big"
	"strconv"
	"time"
)

const (
	defaultDuplicateWindow = 2 * time.Minute
	maxDuplicateWindow     = 8 * time.Hour
	firstID                = 60_123_456_701
)

// purchase is what the gateway compares to find a duplicate. The card's code
// and the currency are no part of it.
type purchase struct {
	merchant, number, expiry, amount, invoice, poNumber string
	window                                              time.Duration
}

type response struct {
	Transaction *transactionResponse `json:"transactionResponse,omitempty"`
	RefID       string               `json:"refId,omitempty"`
	Messages    struct {
		ResultCode string    `json:"resultCode"`
		Message    []message `json:"message"`
	} `json:"messages"`
}

type message struct {
	Code        string `json:"code"`
	Text        string `json:"text,omitempty"`
	Description string `json:"description,omitempty"`
}

type transactionResponse struct {
	ResponseCode  string             `json:"responseCode"`
	AuthCode      string             `json:"authCode"`
	TransID       string             `json:"transId"`
	AccountNumber string             `json:"accountNumber"`
	Messages      []message          `json:"messages,omitempty"`
	Errors        []transactionError `json:"errors,omitempty"`
}

type transactionError struct {
	Code string `json:"errorCode"`
	Text string `json:"errorText"`
}

// encode starts with a byte order mark, as the real gateway's replies do.
func (r response) encode() []byte {
	encoded, _ := json.Marshal(r)
	return append([]byte("\uFEFF"), encoded...)
}

func result(resultCode, code, text string) (r response) {
	r.Messages.ResultCode, r.Messages.Message = resultCode, []message{{Code: code, Text: text}}
	return r
}

func accepted(responseCode, reason, text, id string) response {
	r := result("Ok", "I00001", "Successful.")
	r.Transaction = &transactionResponse{ResponseCode: responseCode, AuthCode: "SIM001", TransID: id, Messages: []message{{Code: reason, Description: text}}}
	return r
}

func unsuccessful(responseCode, reason, text string) response {
	r := result("Error", "E00027", "The transaction was unsuccessful.")
	r.Transaction = &transactionResponse{ResponseCode: responseCode, TransID: "0", Errors: []transactionError{{reason, text}}}
	return r
}

func (g *Gateway) transact(body []byte) (response, Outcome) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.requests++
	r, err := parse(body)
	if err != nil {
		return result("Error", "E00003", err.Error()), Fail
	}
	reply, outcome := g.decide(r)
	reply.RefID = r.get("refId")
	number := r.get("cardNumber")
	if reply.Transaction != nil && number != "" {
		reply.Transaction.AccountNumber = "XXXX" + number[len(number)-4:]
	}
	if g.echo {
		reply.quote(number)
	}
	return reply, outcome
}

func (g *Gateway) decide(r request) (response, Outcome) {
	if key, known := g.merchants[r.get("name")]; !known || key != r.get("transactionKey") {
		return result("Error", "E00007", "Unknown login or wrong transaction key."), Fail
	}
	charge := Charge{
		Merchant: r.get("name"), Amount: r.get("amount"), Currency: r.get("currencyCode"), Invoice: r.get("invoiceNumber"),
		Number: r.get("cardNumber"), Expiry: r.get("expirationDate"), Code: r.get("cardCode"),
	}
	window := defaultDuplicateWindow
	if text, set := r.setting("duplicateWindow"); set {
		seconds, _ := strconv.Atoi(text)
		window = time.Duration(min(max(seconds, 0), int(maxDuplicateWindow.Seconds()))) * time.Second
	}
	amount, hasAmount := new(big.Rat).SetString(charge.Amount)
	switch {
	case r.get("transactionType") != "authCaptureTransaction":
		return unsuccessful("3", "69", "Only authCaptureTransaction is simulated."), Fail
	case !hasAmount || amount.Sign() <= 0:
		return unsuccessful("3", "5", "The amount is not valid."), Fail
	case charge.Number == "":
		return unsuccessful("3", "33", "A card is required."), Fail
	}
	same := purchase{charge.Merchant, charge.Number, charge.Expiry, amount.String(), charge.Invoice, r.get("poNumber"), window}
	if last, seen := g.charged[same]; seen && time.Since(last) < window {
		return unsuccessful("3", "11", "Duplicate transaction."), Fail
	}

	outcome := Approve
	if len(g.script) > 0 {
		outcome, g.script = g.script[0], g.script[1:]
	}
	switch outcome {
	case Decline:
		// The call succeeded, so only the response code tells of the decline.
		reply := result("Ok", "I00001", "Successful.")
		reply.Transaction = unsuccessful("2", "2", "Declined.").Transaction
		return reply, outcome
	case Fail:
		return unsuccessful("3", "6", "The card number is not valid."), outcome
	}
	g.charged[same] = time.Now()
	charge.ID, charge.Held = strconv.FormatInt(firstID+int64(len(g.ledger)), 10), outcome == Hold
	g.ledger = append(g.ledger, charge)
	switch outcome {
	case Hold:
		return accepted("4", "253", "Held for review.", charge.ID), outcome
	case VoidFailed:
		return unsuccessful("3", "120", "The processor timed out, and the void failed."), outcome
	}
	return accepted("1", "1", "Approved.", charge.ID), outcome
}

// quote puts number wherever a careless gateway could.
func (r *response) quote(number string) {
	r.Messages.Message[0].Text += " " + number
	t := r.Transaction
	if t == nil {
		return
	}
	t.AuthCode, t.TransID, t.AccountNumber = number, number, number
	for i := range t.Messages {
		t.Messages[i].Description += " " + number
	}
	for i := range t.Errors {
		t.Errors[i].Text += " " + number
	}
}
