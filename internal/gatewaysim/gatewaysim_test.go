package gatewaysim

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"
)

const sample = `{"createTransactionRequest":{"merchantAuthentication":{"name":"shop","transactionKey":"key"},` +
	`"transactionRequest":{"transactionType":"authCaptureTransaction","amount":"5","currencyCode":"USD",` +
	`"payment":{"creditCard":{"cardNumber":"4111111111111111","expirationDate":"2030-12"}}}}}`

func TestGateway(t *testing.T) {
	gateway, err := Start(Config{Merchants: map[string]string{"shop": "key"}})
	if err != nil {
		t.Fatal(err)
	}
	defer gateway.Close()
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(gateway.CA))
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}}
	defer client.CloseIdleConnections()

	for _, step := range []struct {
		name, old, new, want string
		echo                 bool
		script               []Outcome
	}{
		{name: "first", want: `"responseCode":"1"`},
		{name: "duplicate", want: `"errorCode":"11"`},
		{name: "duplicate with a code", old: `12"`, new: `12","cardCode":"123"`, want: `"errorCode":"11"`},
		{name: "duplicate with cents", old: `"5"`, new: `"5.00"`, want: `"errorCode":"11"`},
		{name: "another purchase order", old: `12"}}`, new: `12"}},"poNumber":"2"`, want: `"responseCode":"1"`},
		{name: "client id", old: `"key"}`, new: `"key"},"clientId":"sdk"`, want: `"errorCode":"11"`},
		{name: "decline", old: `"5"`, new: `"7"`, script: []Outcome{Decline}, want: `"errorText":"Declined."}]},"messages":{"resultCode":"Ok"`},
		{name: "another invoice", old: `12"}}`, new: `12"}},"order":{"invoiceNumber":"2"}`, want: `"responseCode":"1"`},
		{name: "no window", old: `12"}}`, new: `12"}},"transactionSettings":{"setting":[{"settingName":"duplicateWindow","settingValue":"0"}]}`, want: `"responseCode":"1"`},
		{name: "out of order", old: `"amount":"5","currencyCode":"USD"`, new: `"currencyCode":"USD","amount":"5"`, want: "E00003"},
		{name: "twice", old: `"amount":"5"`, new: `"amount":"5","amount":"6"`, want: "E00003"},
		{name: "unknown field", old: `"amount"`, new: `"price"`, want: "E00003"},
		{name: "missing field", old: `,"expirationDate":"2030-12"`, want: "E00003"},
		{name: "long number", old: `4111`, new: `41111`, want: "41111111111111111"},
		{name: "wrong key", old: `"key"`, new: `"other"`, want: "E00007"},
		{name: "no amount", old: `"5"`, new: `0`, want: `"errorCode":"5"`},
		{name: "echo", old: `"5"`, new: `"6"`, echo: true, want: `"transId":"4111111111111111"`},
	} {
		gateway.EchoNumber(step.echo)
		gateway.Script(step.script...)
		response, err := client.Post(gateway.URL, "application/json", strings.NewReader(strings.Replace(sample, step.old, step.new, 1)))
		if err != nil {
			t.Fatal(err)
		}
		body, _ := io.ReadAll(response.Body)
		response.Body.Close()
		if !strings.HasPrefix(string(body), "\uFEFF{") || !strings.Contains(string(body), step.want) {
			t.Errorf("%s: got %q, want a byte order mark and %s", step.name, body, step.want)
		}
	}
	if ledger := gateway.Ledger(); len(ledger) != 5 {
		t.Errorf("want five charges, got %+v", ledger)
	}
}

func FuzzTransact(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, body string) {
		g := &Gateway{merchants: map[string]string{"shop": "key"}, charged: map[purchase]time.Time{}}
		reply, _ := g.transact([]byte(body))
		if (reply.Messages.ResultCode == "Ok") != (len(g.ledger) == 1) {
			t.Errorf("the reply %s disagrees with the ledger %+v", reply.encode(), g.ledger)
		}
	})
}
