package payment

import (
	"errors"
	"strings"
	"time"

	"capsule.example/capsule/images/internal/https"
)

const (
	minCardDigits = 13
	maxCardDigits = 19
)

// card is the owner's data.
type card struct {
	Number   string       `json:"number" capsule:"sensitive"`
	Expiry   string       `json:"expiry" capsule:"sensitive"`
	Code     string       `json:"code" capsule:"optional,sensitive"`
	Currency string       `json:"currency"`
	Gateway  https.Server `json:"gateway"`
}

func (c *card) Validate() error {
	c.Number = strings.Join(strings.Fields(strings.ReplaceAll(c.Number, "-", " ")), "")
	if !isDigits(c.Number, minCardDigits, maxCardDigits) {
		return errors.New("the card's number must have 13 to 19 digits, and nothing else but spaces and dashes")
	}
	if !passesLuhn(c.Number) {
		return errors.New("the card's number fails its check digit; look for a typing mistake")
	}
	expiry, ok := parseExpiry(c.Expiry)
	if !ok {
		return errors.New("the card's expiry must be YYYY-MM, MM/YY or MM/YYYY")
	}
	c.Expiry = expiry
	if c.Code != "" && !isDigits(c.Code, 3, 4) {
		return errors.New("the card's code must have 3 or 4 digits; put it in quotes to keep a leading zero")
	}
	if len(c.Currency) != 3 || strings.Trim(c.Currency, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") != "" {
		return errors.New("the currency must be three capitals, such as USD")
	}
	return c.Gateway.Parse("gateway")
}

// mayBeIn reports whether a transaction id is anything but a number that is too
// short for a card's and no part of this one.
func (c *card) mayBeIn(id string) bool {
	const shownOnReceipts = 4
	return !isDigits(id, 1, minCardDigits-1) || id == c.Code || len(id) > shownOnReceipts && strings.Contains(c.Number, id)
}

func parseExpiry(text string) (string, bool) {
	if month, year, cut := strings.Cut(text, "/"); cut {
		if len(year) == 2 {
			year = "20" + year
		}
		text = year + "-" + month
	}
	_, err := time.Parse("2006-01", text)
	return text, err == nil
}

func isDigits(text string, least, most int) bool {
	return least <= len(text) && len(text) <= most && strings.Trim(text, "0123456789") == ""
}

func passesLuhn(digits string) bool {
	sum := 0
	for i := range len(digits) {
		digit := int(digits[len(digits)-1-i] - '0')
		if i%2 == 1 {
			digit *= 2
		}
		sum += digit/10 + digit%10
	}
	return sum%10 == 0
}
