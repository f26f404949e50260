//go:build linux

package integration

import (
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/gatewaysim"
)

func localhost(address string) string {
	_, port, _ := net.SplitHostPort(address)
	return "localhost:" + port
}

func loopback(address string) string { return strings.Replace(address, "localhost", "127.0.0.1", 1) }

func TestTheSecretStaysInside(t *testing.T) {
	t.Parallel()
	operator, h := harness.NewHome(t), harness.NewHome(t, "alice", "shop")
	east, west := operator.StartHost("east", "--metrics=127.0.0.1:0"), operator.StartHost("west")
	hubs := []*harness.Hub{h.Behind("east", east), h.Behind("west", west)}
	gateway := newGateway(t)
	gateway.EchoNumber(true)
	egress := harness.NewRelay(t, loopback(gateway.Address))
	card := edit(cardCapsule(t, h, localhost(egress.Address), gateway.CA), `["east"]`, `["west"]`)

	h.Write("main.hcl", edit(card, `env("CARD_NUMBER")`, `"`+cardNumber+`" +`))
	h.Fails(invalid, "validate")
	h.Write("main.hcl", edit(card, `env("CARD_NUMBER")`, `"`+cardNumber+`x"`))
	h.Fails(invalid, "plan", "--json")
	h.Write("main.hcl", card)
	h.OK("plan")
	h.OK("plan", "--json")
	h.OK("apply", "--yes")
	gateway.Script(gatewaysim.Approve, gatewaysim.Decline, gatewaysim.Fail, gatewaysim.Hold, gatewaysim.Crash)
	for _, code := range []int{0, failed, failed, unknown, unknown} {
		charge(h, "card", "10").Exits(code)
	}
	h.Apply(edit(card, "2030-12", "2031-12")).Says("~ data (secret)")
	h.OK("snapshot", "card", "-o", "card.snapshot")
	h.OK("export", "card", "--as", "alice", "-o", "card.age")
	h.OK("ref", "card", "-o", "card.ref")
	h.OK("share", "card", "--to", "west", "--name", "copy", "--as", "alice")
	h.OK("migrate", "card", "--to", "west", "--as", "alice")
	charge(h, "card", "10").Exits(0)
	h.OK("build", "payment", "-o", "payment.img")
	for _, command := range []string{"status", "attest", "logs", "audit"} {
		h.OK(command, "card")
		h.OK(command, "card", "--json")
	}
	h.OK("ls", "--json")

	places := filesUnder(slices.Concat([]string{h.Dir, h.Work, operator.Dir}, operator.RuntimeDirs())...)
	places["what was printed"] = append(h.Printed(), operator.Printed()...)
	places["the gateway's traffic"], places["east's traffic"], places["west's traffic"] = egress.Recorded(), hubs[0].Seen(), hubs[1].Seen()
	places["the metrics"] = []byte(harness.Metrics(east.Metrics))
	for _, p := range operator.Processes() {
		environment, _ := os.ReadFile(fmt.Sprintf("/proc/%d/environ", p.PID))
		places[fmt.Sprint("the process ", p.Program, p.PID)] = append(environment, strings.Join(p.Args, " ")...)
	}

	kinds := []string{"/blobs/", "records.db", "/tpm/state", "host.log", "/images/", "card.snapshot", "capsule.lock", "printed", "gateway's", "east's", "west's", "metrics", "qemu"}
	for place, content := range places {
		kinds = slices.DeleteFunc(kinds, func(kind string) bool { return strings.Contains(place, kind) && len(content) > 0 })
		for _, secret := range []string{cardNumber, merchantKey} {
			if holds(content, secret) {
				t.Errorf("%s holds %s", place, secret)
			}
		}
	}
	if len(kinds) > 0 {
		t.Errorf("the search missed %q", kinds)
	}

	// The search finds the number where it does belong.
	want(t, "the number at the gateway", gateway.Ledger()[0].Number, cardNumber)
	if !holds([]byte(h.OK("open", "card.age", "--as", "alice").Stdout), cardNumber) {
		t.Error("the owner's export lacks the number")
	}
}
