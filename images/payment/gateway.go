package payment

import (
	"bytes"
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
		ResponseCode string             `json:"responseCode"`
		TransID      string             `json:"transId"`
		Errors       []transactionError `json:"errors"`
	} `json:"transactionResponse"`
	Messages struct {
		ResultCode string `json:"resultCode"`
		Message    []struct {
			Code string `json:"code"`
		} `json:"message"`
	} `json:"messages"`
}

type transactionError struct {
	Code string `json:"errorCode"`
}

// The values of responseCode.
const (
	approved = "1"
	declined = "2"
	failed   = "3"
	held     = "4"
)

const byteOrderMark = "\uFEFF"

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
	errs := transaction.Errors
	switch transaction.ResponseCode {
	case approved:
		return transaction.TransID, nil
	case declined:
		if slices.ContainsFunc(errs, func(e transactionError) bool { return slices.Contains(unvoided, e.Code) }) {
			return "", unsettled(invoice, "the gateway declined an authorised charge, and failed to void it")
		}
		return "", layer.Refused("the card was declined")
	case held:
		return "", unsettled(invoice, "the charge is held for review, or was approved only in part")
	case failed:
		if len(errs) == 0 || slices.ContainsFunc(errs, func(e transactionError) bool { return reasons[e.Code] == "" }) {
			return "", unsettled(invoice, "the gateway reported an error, perhaps after it had asked the card's processor")
		}
		return "", layer.Refused("%s", reasons[errs[0].Code])
	case "":
		if messages.ResultCode == "Error" && len(messages.Message) == 1 && rejections[messages.Message[0].Code] != "" {
			return "", layer.Refused("%s", rejections[messages.Message[0].Code])
		}
	}
	return "", unsettled(invoice, "the gateway did not say what became of the charge")
}
