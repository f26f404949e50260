//go:build linux

package integration

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/gatewaysim"
	"capsule.example/capsule/internal/mailtest"
)

func TestPayment(t *testing.T) {
	t.Parallel()
	h, gateway := newOwner(t), newGateway(t)
	card := cardCapsule(t, h, gateway.Address, gateway.CA)
	h.Apply(card)

	first := charge(h, "card", "19.90", "--id", "order-1").Exits(0)
	charge(h, "card", "19.90", "--id", "order-2").Exits(0)
	h.OK("stop", "card")
	want(t, "a repeat's answer", charge(h, "card", "19.90", "--id", "order-1").Stdout, first.Stdout)
	charge(h, "card", "20", "--id", "order-1").Exits(invalid)
	ledger := gateway.Ledger()
	want(t, "charges", len(ledger), 2)
	want(t, "the charge", ledger[0].Amount+ledger[0].Currency+ledger[0].Number, "19.90USD"+cardNumber)
	first.Prints(fmt.Sprintf(`{"confirmation":%q}`, ledger[0].ID))

	charge(h, "card", "100").Exits(denied)
	for _, amount := range []string{"0", "-5", "0.001"} {
		if r := charge(h, "card", amount); r.Code != invalid && r.Code != denied {
			t.Errorf("want a refusal: %s", r)
		}
	}
	gateway.Script(gatewaysim.Decline, gatewaysim.DropReply)
	charge(h, "card", "50").Exits(failed)
	wantLeft(t, h, "card", "monthly", "210.2")
	charge(h, "card", "99", "--id", "order-3").Exits(unknown).Says("order-3")
	charge(h, "card", "99", "--id", "order-3", "--json").Exits(unknown).Says(`"id":"order-3"`)
	charge(h, "card", "99").Exits(0)
	charge(h, "card", "13").Exits(denied).Says("budget monthly has 12.2 left")
	want(t, "charges", len(gateway.Ledger()), 4)
	want(t, "the log", audit(h, "card"), "alice install done, shop Charge done, shop Charge done, shop Charge refunded, shop Charge unknown, shop Charge done")

	// The hub decides where a connection goes, and the certificate whether it is used.
	impostor := newGateway(t)
	h.Apply(edit(card, gateway.Address, impostor.Address))
	charge(h, "card", "5").Exits(untrusted)
	want(t, "requests at the impostor", impostor.Requests(), 0)

	h.Apply(edit(card, `["`+gateway.Address+`"]`, `["`+impostor.Address+`"]`))
	charge(h, "card", "5").Exits(failed).Says("egress")
	wantLeft(t, h, "card", "monthly", "12.2")
}

func TestAccess(t *testing.T) {
	t.Parallel()
	const token = "tok-5f1c9e7a2b8d4036"
	large := strings.Repeat("0123456789abcde\n", 1<<16)
	address, ca := serveTLS(t, func(w http.ResponseWriter, r *http.Request) {
		body := r.Method + " " + r.RequestURI
		switch name := strings.TrimPrefix(r.URL.Path, "/repos/alice/site/"); {
		case r.Header.Get("Authorization") != "Bearer "+token:
			w.WriteHeader(http.StatusUnauthorized)
		case name == "headers":
			body = fmt.Sprint(r.Header)
		case name == "large":
			body = large
		case name == "away":
			http.Redirect(w, r, "/private", http.StatusFound)
		}
		_, _ = io.WriteString(w, body)
	})
	h := newOwner(t, "ci")
	h.Env = append(h.Env, "API_TOKEN="+token)
	h.Write("origin-ca.pem", ca)
	h.Apply(onEast(edit(example(t, "access.hcl"), "localhost:8444", address)))
	request := func(method, path string) harness.Result {
		return h.Run("call", "repository", "Request", "method="+method, "path="+path, "--as", "ci")
	}
	request("get", "/repos/alice/%73ite/a").Prints(`{"status":200,"body":"GET /repos/alice/site/a"}`)
	request("GET", "/repos/alice/site/%2e%2e/private").Exits(invalid)
	request("GET", "/repos/alice/site/a%0d%0aX: y").Exits(invalid)
	request("GET", "/repos/alice/site-private/").Exits(denied)
	request("DELETE", "/repos/alice/site/a").Exits(denied)
	request("GET", "/repos/alice/site/away").Says(`"status":302`)
	request("GET", "/repos/alice/site/headers").Says(`"withheld"`).Omits(token)
	want(t, "a reply of 1 MiB", harness.JSON[struct{ Body string }](request("GET", "/repos/alice/site/large").Exits(0)).Body, large)
}

func TestNotify(t *testing.T) {
	t.Parallel()
	const address, password = "alice.private@example.org", "mail-password"
	server := mailtest.Start(t, mailtest.Config{TLS: mailtest.StartTLS, Username: "alice", Password: password})
	refusing := mailtest.Start(t, mailtest.Config{TLS: mailtest.StartTLS, Username: "alice", Password: password, Fault: mailtest.RefuseRecipient})
	h := newOwner(t)
	h.Env = append(h.Env, "MAIL_ADDRESS="+address, "MAIL_PASSWORD="+password)
	useServer := func(address, ca string) {
		h.Write("mail-ca.pem", ca)
		h.Apply(onEast(edit(example(t, "notify.hcl"), "localhost:8587", address, `per   = "day"`, "")))
	}
	send := func(subject string) harness.Result {
		return h.Run("call", "inbox", "Send", "subject="+subject, "body=Grüße\n.\nend", "--as", "shop")
	}
	useServer(server.Address, server.CA)
	send("[shop] Päckchen").Exits(0).Prints("{}")
	send("[bank] urgent").Exits(denied)
	send("[shop] x\r\nBcc: eve@example.org").Exits(invalid)
	messages := server.Messages()
	if len(messages) != 1 {
		t.Fatalf("messages: %+v", messages)
	}
	want(t, "the message", fmt.Sprint(messages[0].To, messages[0].Subject, messages[0].Body), "["+address+"][shop] PäckchenGrüße\r\n.\r\nend\r\n")

	useServer(refusing.Address, refusing.CA)
	send("[shop] again").Exits(failed)
	wantLeft(t, h, "inbox", "messages", "4")
	if holds(h.Printed(), address) || holds(h.Printed(), password) {
		t.Errorf("a secret was printed:\n%s", h.Printed())
	}
}
