package payment

import (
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
		`{"messages":{"resultCode":"Ok","message":[{"code":"I00001"}]}}`,
		`{"messages":{"resultCode":"Error","message":[{"code":"E00001"}]}}`,
		`{"messages":{"resultCode":"Error","message":[{"code":"E00049"}]}}`,
		`{"messages":{"resultCode":"Error","message":[{"code":"E00027"}]}}`,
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
