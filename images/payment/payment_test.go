package payment_test

import (
	"encoding/json"
	"errors"
	"maps"
	"net"
	"strings"
	"testing"
	"time"

	"capsule.example/capsule/images/payment"
	"capsule.example/capsule/internal/gatewaysim"
	"capsule.example/capsule/runtime/layer/layertest"
	"capsule.example/capsule/runtime/wire"
)

const number = "4007123456789010"

func startGateway(t *testing.T) *gatewaysim.Gateway {
	t.Helper()
	gateway, err := gatewaysim.Start(gatewaysim.Config{Merchants: map[string]string{"shop-account": "shop-key", `a"<b>\`: "shop-key"}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { gateway.Close() })
	return gateway
}

func data(url, ca string, changes map[string]string) string {
	fields := map[string]any{"number": number, "expiry": "2030-12", "currency": "USD", "gateway": map[string]string{"url": url, "ca": ca}}
	for name, value := range changes {
		fields[name] = value
	}
	encoded, _ := json.Marshal(fields)
	return string(encoded)
}

func install(t *testing.T, gateway *gatewaysim.Gateway, changes map[string]string) *layertest.Capsule {
	t.Helper()
	c := layertest.New(t, payment.Layer, data(gateway.URL, gateway.CA, changes))
	c.Dial = func(address string) (net.Conn, error) {
		if address != gateway.Address {
			t.Fatalf("dialled %s, want %s", address, gateway.Address)
		}
		return net.Dial("tcp", address)
	}
	return c
}

func args(changes layertest.Args) layertest.Args {
	all := layertest.Args{"amount": "19.9", "merchant": "shop-account", "key": "shop-key"}
	maps.Copy(all, changes)
	return all
}

func TestChargeReachesTheLedger(t *testing.T) {
	gateway := startGateway(t)
	c := install(t, gateway, map[string]string{"number": " 4007 1234-5678\u00a09010\n", "expiry": "03/31", "code": "012", "currency": "EUR"})
	for _, amount := range []struct{ given, sent string }{
		{"19.9", "19.90"}, {"19.9", "19.90"}, {"0.01", "0.01"}, {"7", "7.00"}, {"1.100000", "1.10"}, {"999999999999.99", "999999999999.99"},
	} {
		got := layertest.Result[map[string]string](c, "Charge", args(layertest.Args{"amount": amount.given, "merchant": `a"<b>\`}))
		ledger := gateway.Ledger()
		last := ledger[len(ledger)-1]
		want := gatewaysim.Charge{
			ID: got["confirmation"], Merchant: `a"<b>\`, Amount: amount.sent, Currency: "EUR", Invoice: last.Invoice,
			Number: number, Expiry: "2031-03", Code: "012",
		}
		if last != want {
			t.Errorf("the ledger has %+v, want %+v", last, want)
		}
	}
	if ledger := gateway.Ledger(); len(ledger) != 6 || ledger[0].Invoice == ledger[1].Invoice {
		t.Errorf("want six charges with invoices of their own, got %+v", ledger)
	}
}

func TestOnlyADefiniteRefusalRefunds(t *testing.T) {
	for name, test := range map[string]struct {
		outcome gatewaysim.Outcome
		key     string
		code    wire.Code
		says    string
	}{
		"approved":    {gatewaysim.Approve, "shop-key", "", "confirmation"},
		"declined":    {gatewaysim.Decline, "shop-key", wire.Failed, "declined"},
		"error":       {gatewaysim.Fail, "shop-key", wire.Failed, "does not accept"},
		"bad login":   {gatewaysim.Approve, "wrong", wire.Failed, "merchant and key"},
		"held":        {gatewaysim.Hold, "shop-key", wire.Unknown, "review"},
		"no reply":    {gatewaysim.DropReply, "shop-key", wire.Unknown, "no usable reply"},
		"503":         {gatewaysim.Crash, "shop-key", wire.Unknown, "5xx"},
		"void failed": {gatewaysim.VoidFailed, "shop-key", wire.Unknown, "processor"},
	} {
		t.Run(name, func(t *testing.T) {
			gateway := startGateway(t)
			gateway.Script(test.outcome)
			gateway.EchoNumber(true)
			said, err := install(t, gateway, nil).Call("Charge", args(layertest.Args{"key": test.key}))
			if err != nil {
				said = err.Error()
			}
			if wire.CodeOf(err) != test.code || !strings.Contains(said, test.says) || strings.Contains(said, number[8:]) {
				t.Errorf("got %q with code %q, want %q with code %q and no number", said, wire.CodeOf(err), test.says, test.code)
			}
			ledger := gateway.Ledger()
			if charged := len(ledger) == 1; charged == (test.code == wire.Failed) || gateway.Requests() != 1 {
				t.Fatalf("code %q after %d requests, with the ledger %+v", test.code, gateway.Requests(), ledger)
			}
			if len(ledger) == 1 && !strings.Contains(said, ledger[0].Invoice) {
				t.Errorf("%q does not name the invoice %s", said, ledger[0].Invoice)
			}
		})
	}
}

func TestATimeOutStaysSpent(t *testing.T) {
	gateway := startGateway(t)
	gateway.Script(gatewaysim.Stall)
	c := install(t, gateway, nil)
	c.Dial = func(address string) (net.Conn, error) {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return nil, err
		}
		go func() {
			for len(gateway.Ledger()) == 0 && t.Context().Err() == nil {
				time.Sleep(10 * time.Millisecond)
			}
			_ = conn.SetDeadline(time.Now())
		}()
		return conn, nil
	}
	if _, err := c.Call("Charge", args(nil)); wire.CodeOf(err) != wire.Unknown || len(gateway.Ledger()) != 1 {
		t.Errorf("got %v with the ledger %+v", err, gateway.Ledger())
	}
}

func TestSchemaErrorThatQuotesTheNumberIsNotPassedOn(t *testing.T) {
	const long = "6011000000000000001"
	_, err := install(t, startGateway(t), map[string]string{"number": long}).Call("Charge", args(nil))
	if wire.CodeOf(err) != wire.Failed || strings.Contains(err.Error(), long) {
		t.Errorf("got %v", err)
	}
}

func TestNothingIsSentToTheWrongServer(t *testing.T) {
	gateway, impostor := startGateway(t), startGateway(t)
	c := install(t, gateway, nil)
	c.Dial = func(string) (net.Conn, error) { return net.Dial("tcp", impostor.Address) }
	if _, err := c.Call("Charge", args(nil)); wire.CodeOf(err) != wire.Untrusted || impostor.Requests() != 0 {
		t.Errorf("got %v after %d requests", err, impostor.Requests())
	}
	c.Dial = func(string) (net.Conn, error) { return nil, errors.New("unreachable") }
	if _, err := c.Call("Charge", args(nil)); wire.CodeOf(err) != wire.Failed {
		t.Errorf("an unreachable gateway gave %v, want a refund", err)
	}
}

func TestBadArgumentsSendNothing(t *testing.T) {
	gateway := startGateway(t)
	c := install(t, gateway, nil)
	for name, values := range map[string][]string{
		"amount":   {"0", "0.00", "-1", "0.001", "10.005", "", "ten", "1,00", "1000000000000"},
		"merchant": {"", " shop-account", "a\nb", "é", strings.Repeat("m", 26)},
		"key":      {"", strings.Repeat("k", 17)},
	} {
		for _, value := range values {
			if _, err := c.Call("Charge", args(layertest.Args{name: value})); wire.CodeOf(err) != wire.Invalid {
				t.Errorf("%s=%q gave %v", name, value, err)
			}
		}
	}
	if gateway.Requests() != 0 {
		t.Error("a request was sent")
	}
	if method, _ := payment.Layer.Manifest().Method("Charge"); !method.Params[2].Sensitive {
		t.Error("the key is not marked sensitive")
	}
}

func TestData(t *testing.T) {
	gateway := startGateway(t)
	for _, good := range []string{"4222222222222", "3782 822463 10005", "4111-1111-1111-1111", "6011000000000000001"} {
		if err := payment.Layer.Validate([]byte(data(gateway.URL, gateway.CA, map[string]string{"number": good}))); err != nil {
			t.Errorf("%s: %v", good, err)
		}
	}
	for name, values := range map[string][]string{
		"number":   {"4111111111111112", "411111111117", "41111111111111111115", "4111x11111111111", "４１１１111111111111"},
		"expiry":   {"2030-13", "1230", "2030-1", "12/2"},
		"code":     {"12", "12345", "abc"},
		"currency": {"usd", "U$D", "EURO"},
	} {
		for _, value := range values {
			err := payment.Layer.Validate([]byte(data(gateway.URL, gateway.CA, map[string]string{name: value})))
			if wire.CodeOf(err) != wire.Invalid || !strings.Contains(err.Error(), name) || strings.Contains(err.Error(), value) {
				t.Errorf("%s=%q gave %v", name, value, err)
			}
		}
	}
	for _, server := range [][2]string{
		{"", gateway.CA}, {"http://localhost/", gateway.CA}, {"https://a:b@localhost/", gateway.CA}, {"https://localhost:70000", gateway.CA}, {gateway.URL, ""},
	} {
		if err := payment.Layer.Validate([]byte(data(server[0], server[1], nil))); wire.CodeOf(err) != wire.Invalid {
			t.Errorf("the gateway %q gave %v", server[0], err)
		}
	}
}
