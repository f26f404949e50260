//go:build linux

package integration

import (
	"io"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/gatewaysim"
)

func TestTheExampleShopChecksOut(t *testing.T) {
	t.Parallel()
	h, gateway := newOwner(t), newGateway(t)
	h.Apply(cardCapsule(t, h, gateway.Address, gateway.CA))
	h.Start(h.Program("go", "build", "-C", harness.Repository(t, "examples", "shop"), "-buildvcs=false", "-o", h.Path("shop"))).Wait().Exits(0)
	h.Env = []string{"GATEWAY_LOGIN=shop-account", "GATEWAY_KEY=" + merchantKey}
	shop := strings.TrimSpace(h.Start(h.Program(h.Path("shop"), "-listen", "127.0.0.1:0")).Await("/\n").Stdout)
	read := func(response *http.Response, err error) (int, string) {
		check(err)
		defer response.Body.Close()
		return response.StatusCode, string(harness.Must(io.ReadAll(response.Body)))
	}
	formOf := func(page, item string) url.Values {
		order := regexp.MustCompile(`value="(\w+)">\s*<button name="item" value="` + item + `"`).FindStringSubmatch(page)
		if order == nil {
			t.Fatalf("no %s in:\n%s", item, page)
		}
		return url.Values{"order": {order[1]}, "item": {item}}
	}
	choose := func(item string) url.Values {
		_, page := read(http.Get(shop)) //nolint:bodyclose // read closes it
		return formOf(page, item)
	}
	buy := func(form url.Values, code int, text string) string {
		t.Helper()
		got, page := read(http.PostForm(shop+"checkout", form)) //nolint:bodyclose // read closes it
		if got != code || !strings.Contains(page, text) {
			t.Fatalf("%v: want %d and %q, got %d:\n%s", form, code, text, got, page)
		}
		return page
	}

	coffee := choose("coffee")
	buy(coffee, http.StatusOK, "Paid.")
	buy(coffee, http.StatusOK, gateway.Ledger()[0].ID)
	buy(choose("coffee"), http.StatusOK, "Paid.")
	buy(choose("espresso machine"), http.StatusForbidden, "does not allow")
	buy(url.Values{"order": {"1"}, "item": {"tea"}}, http.StatusBadRequest, "no such order")
	gateway.Script(gatewaysim.Decline, gatewaysim.DropReply)
	buy(choose("grinder"), http.StatusPaymentRequired, "failed")
	again := formOf(buy(choose("grinder"), http.StatusGatewayTimeout, "may have been charged"), "grinder")
	buy(again, http.StatusGatewayTimeout, "may have been charged")
	want(t, "charges", len(gateway.Ledger()), 3)
	wantLeft(t, h, "card", "monthly", "136")
}
