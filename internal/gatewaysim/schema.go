package gatewaysim

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
)

// element is an element of AnetApiSchema.xsd: text that matches a pattern, or a
// sequence of children.
type element struct {
	name              string
	required, repeats bool
	pattern           *regexp.Regexp
	children          []element
}

func text(name, pattern string) element {
	return element{name: name, pattern: regexp.MustCompile(`^(?s:` + pattern + `)$`)}
}

func sequence(name string, children ...element) element {
	return element{name: name, children: children}
}

func required(e element) element { e.required = true; return e }
func repeated(e element) element { e.repeats = true; return e }

// schema is the part of the published schema that concerns a card's charge.
var schema = sequence("", required(sequence("createTransactionRequest",
	required(sequence("merchantAuthentication", text("name", `.{0,25}`), required(text("transactionKey", `.{0,16}`)))),
	text("clientId", `.{0,30}`),
	text("refId", `.{0,20}`),
	required(sequence("transactionRequest",
		required(text("transactionType", `.*`)),
		text("amount", `[+-]?(\d+\.?\d*|\.\d+)`),
		text("currencyCode", `.*`),
		sequence("payment", required(sequence("creditCard",
			required(text("cardNumber", `.{4,16}`)),
			required(text("expirationDate", `.{4,7}`)),
			text("cardCode", `\d{3,4}`),
		))),
		sequence("order", text("invoiceNumber", `.{0,20}`), text("description", `.{0,255}`)),
		text("poNumber", `.*`),
		text("customerIP", `.*`),
		sequence("transactionSettings", repeated(sequence("setting", text("settingName", `.*`), text("settingValue", `.*`)))),
	)),
)))

// request holds each element's texts by its name, which is unique in the schema.
type request map[string][]string

func (r request) get(name string) string {
	if len(r[name]) == 0 {
		return ""
	}
	return r[name][0]
}

func (r request) setting(name string) (string, bool) {
	if i := slices.Index(r["settingName"], name); i >= 0 && i < len(r["settingValue"]) {
		return r["settingValue"][i], true
	}
	return "", false
}

// parse checks body against the schema. Like the real gateway's, its errors
// quote the value that they refuse.
func parse(body []byte) (request, error) {
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.UseNumber()
	r := request{}
	if err := r.read(decoder, schema); err != nil {
		return nil, err
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return nil, errors.New("text follows the request")
	}
	return r, nil
}

func (r request) read(decoder *json.Decoder, e element) error {
	token, err := decoder.Token()
	if err != nil {
		return err
	}
	var value string
	switch token := token.(type) {
	case json.Delim:
		if token == '[' && e.repeats {
			return r.readList(decoder, e)
		}
		if token == '{' && e.children != nil {
			return r.readSequence(decoder, e)
		}
		return fmt.Errorf("the element '%s' has the wrong kind of content", e.name)
	case string:
		value = token
	case json.Number:
		value = token.String()
	case bool:
		value = strconv.FormatBool(token)
	}
	if e.pattern == nil || !e.pattern.MatchString(value) {
		return fmt.Errorf("the element '%s' is invalid with the value '%s'", e.name, value)
	}
	r[e.name] = append(r[e.name], value)
	return nil
}

func (r request) readList(decoder *json.Decoder, e element) error {
	e.repeats = false
	for decoder.More() {
		if err := r.read(decoder, e); err != nil {
			return err
		}
	}
	_, err := decoder.Token()
	return err
}

func (r request) readSequence(decoder *json.Decoder, parent element) error {
	isRequired := func(e element) bool { return e.required }
	rest := parent.children
	for decoder.More() {
		name, err := decoder.Token()
		if err != nil {
			return err
		}
		i := slices.IndexFunc(rest, func(e element) bool { return e.name == name })
		if i < 0 || slices.ContainsFunc(rest[:i], isRequired) {
			return fmt.Errorf("the element '%s' has invalid child element '%s'", parent.name, name)
		}
		if err := r.read(decoder, rest[i]); err != nil {
			return err
		}
		rest = rest[i+1:]
	}
	if slices.ContainsFunc(rest, isRequired) {
		return fmt.Errorf("the element '%s' has incomplete content", parent.name)
	}
	_, err := decoder.Token()
	return err
}
