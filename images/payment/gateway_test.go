package payment

import (
	"fmt"
	"strings"
	"testing"

	"capsule.example/capsule/images/internal/https"
	"capsule.example/capsule/runtime/wire"
)

const declinedReply = `{"transactionResponse":{"responseCode":"2"},"messages":{"resultCode":"Ok"}}`

func TestUnclearRepliesStaySpent(t *testing.T) {
	for _, body := range []string{
		``, `{}`, `null`, `<html>`, declinedReply[:60], declinedReply + `x`,
		`{"transactionResponse":{"responseCode":"5"}}`,
		`{"transactionResponse":{"responseCode":"3"}}`,
		`{"messages":{"resultCode":"Ok","message":[{"code":"I00001"}]}}`,
		`{"transactionResponse":{"responseCode":"3","errors":[{"errorCode":"6"},{"errorCode":"122"}]}}`,
	} {
		if _, err := decodeReply(https.Reply{Status: 200, Body: []byte(body)}, "I"); wire.CodeOf(err) != wire.Unknown {
			t.Errorf("%s gave %v", body, err)
		}
	}
	for status, want := range map[int]wire.Code{200: wire.Failed, 302: wire.Unknown, 500: wire.Unknown} {
		if _, err := decodeReply(https.Reply{Status: status, Body: []byte(declinedReply)}, "I"); wire.CodeOf(err) != want {
			t.Errorf("a decline with status %d gave %v, want %s", status, err, want)
		}
	}
}

// The codes are from Authorize.net's list of response codes.
func TestWhichCodesRefund(t *testing.T) {
	const (
		transaction = `{"transactionResponse":{"responseCode":"%s","errors":[{"errorCode":"%%s"}]}}`
		request     = `{"transactionResponse":{},"messages":{"resultCode":"Error","message":[{"code":"%s"}]}}`
	)
	for _, test := range []struct {
		format, codes string
		want          wire.Code
	}{
		{fmt.Sprintf(transaction, declined), "2 3 4 27 37 44 65 251 315", wire.Failed},
		{fmt.Sprintf(transaction, declined), "127 141 145 165", wire.Unknown},
		{fmt.Sprintf(transaction, failed), "5 6 7 8 13 17 33 39 49 78 123 128 130 261 901", wire.Failed},
		{fmt.Sprintf(transaction, failed), "0 11 19 20 23 36 52 57 63 120 121 122 152 180 181 192 9999", wire.Unknown},
		{fmt.Sprintf(transaction, held), "193 252 253 295", wire.Unknown},
		{request, "E00003 E00007 E00008 E00009 E00011 E00013 E00014 E00104", wire.Failed},
		{request, "E00001 E00027 E00049 E00053", wire.Unknown},
	} {
		for code := range strings.FieldsSeq(test.codes) {
			body := fmt.Appendf(nil, test.format, code)
			if _, err := decodeReply(https.Reply{Status: 200, Body: body}, "I"); wire.CodeOf(err) != test.want {
				t.Errorf("%s gave %v, want %s", body, err, test.want)
			}
		}
	}
}

func TestOnlyAPlainTransactionIDIsPassedOn(t *testing.T) {
	c := card{Number: "378282246310005", Code: "7391"}
	for id, want := range map[string]bool{
		"60123456701": false, "0": false,
		"": true, "378282246310005": true, "3782 8224": true, "282246310005": true, "500013642282873": true, "7391": true, "MzM4": true,
	} {
		if c.mayBeIn(id) != want {
			t.Errorf("mayBeIn(%q) = %v", id, !want)
		}
	}
}

func FuzzDecodeReply(f *testing.F) {
	f.Add(declinedReply)
	f.Add(`{"transactionResponse":{"responseCode":"3","errors":[{"errorCode":"@","errorText":"@"}]}}`)
	f.Add(`{"messages":{"resultCode":"Error","message":[{"code":"E00003","text":"@"}]}}`)
	f.Fuzz(func(t *testing.T, body string) {
		const number = "378282246310005"
		_, err := decodeReply(https.Reply{Status: 200, Body: []byte(strings.ReplaceAll(body, "@", number))}, "I")
		if err != nil && strings.Contains(err.Error(), number) {
			t.Errorf("the error holds the number: %v", err)
		}
	})
}
