// Package payment lets a merchant charge a card without learning its number.
// It speaks Authorize.net's JSON API to the gateway that the owner names.
package payment

import (
	"crypto/rand"
	"errors"
	"strings"

	"capsule.example/capsule/images/internal/https"
	"capsule.example/capsule/runtime/layer"
)

// Layer answers Charge(amount, merchant, key) with a confirmation.
var Layer = layer.New("payment", layer.Proxy("Charge", charge))

// Lengths that the gateway's schema allows.
const (
	maxLogin   = 25
	maxKey     = 16
	maxInvoice = 20
)

const maxReply = 64 << 10

type purchase struct {
	Amount   layer.Number `json:"amount"`
	Merchant string       `json:"merchant"`
	Key      string       `json:"key" capsule:"sensitive"`
}

func (p *purchase) Validate() error {
	if p.Amount.Sign() <= 0 {
		return errors.New("the amount must be more than zero")
	}
	if p.Amount.Places() > 2 {
		return errors.New("the amount must be whole cents: at most two digits after the point")
	}
	if !isLogin(p.Merchant, maxLogin) {
		return errors.New("the merchant must be a gateway login: 1 to 25 printable ASCII characters, with no space at either end")
	}
	if !isLogin(p.Key, maxKey) {
		return errors.New("the key must be a transaction key: 1 to 16 printable ASCII characters, with no space at either end")
	}
	return nil
}

// isLogin refuses spaces that a gateway might trim after the policy judged them.
func isLogin(text string, limit int) bool {
	return text != "" && len(text) <= limit && https.Printable(text) && text == strings.TrimSpace(text)
}

type receipt struct {
	Confirmation string `json:"confirmation"`
}

func charge(c *layer.Call, card *card, p purchase) (receipt, error) {
	// The invoice number lets the merchant look up a charge whose reply was lost.
	invoice := rand.Text()[:maxInvoice]
	body, err := encodeRequest(card, p, invoice)
	if err != nil {
		return receipt{}, err
	}
	reply, err := card.Gateway.Do(c, https.Request{
		Method:   "POST",
		Target:   card.Gateway.Path(),
		Header:   []string{"Content-Type: application/json"},
		Body:     body,
		MaxReply: maxReply,
	})
	if errors.Is(err, https.ErrNoReply) {
		return receipt{}, unsettled(invoice, "the gateway gave "+err.Error())
	}
	if err != nil {
		return receipt{}, err
	}
	id, err := decodeReply(reply, invoice)
	if err != nil {
		return receipt{}, err
	}
	if card.mayBeIn(id) {
		id = invoice
	}
	return receipt{Confirmation: id}, nil
}

func unsettled(invoice, cause string) error {
	return layer.Unknown("%s; the card may be charged, so look for invoice %s at the gateway", cause, invoice)
}
