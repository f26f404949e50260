//go:build linux

package stress

import (
	"fmt"
	"sync"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/gatewaysim"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/runtime/wire"
)

const cardBudgetCents = 100_000_000

// till charges a card, each time with a new amount, by which the gateway's
// ledger shows which call a charge came from.
type till struct {
	gateway *gatewaysim.Gateway

	mu sync.Mutex
	// sales[i] is the outcome of the charge of i+1 cents.
	sales []sale
}

type sale struct {
	confirmation string
	err          error
}

func newTill(t *testing.T) *till {
	gateway := harness.Must(gatewaysim.Start(gatewaysim.Config{Merchants: map[string]string{"shop-account": "shop-key"}}))
	t.Cleanup(func() { gateway.Close() })
	return &till{gateway: gateway}
}

func (l *till) capsule() string {
	return fmt.Sprintf(`
capsule "card" {
  image  = "payment"
  owner  = "alice"
  egress = [%q]
  data = {
    number   = "4556737586899855"
    expiry   = "2099-12"
    currency = "USD"
    gateway  = { url = %q, ca = %q }
  }
  allow "Charge" {
    to = ["shop"]
    budget "all" {
      limit = %d
      spend = amount
    }
  }
}
`, l.gateway.Address, l.gateway.URL, l.gateway.CA, cardBudgetCents/100)
}

func dollars(cents int) string { return fmt.Sprintf("%d.%02d", cents/100, cents%100) }

func pay(t *testing.T, conn *session.Conn, cents int) sale {
	a, err := call(t.Context(), conn, dollars(cents), "Charge", "amount", dollars(cents), "merchant", "shop-account", "key", "shop-key")
	return sale{a.Confirmation, err}
}

// charge reports whether it was confirmed.
func (l *till) charge(t *testing.T, conn *session.Conn) bool {
	l.mu.Lock()
	l.sales = append(l.sales, sale{})
	cents := len(l.sales)
	l.mu.Unlock()
	outcome := pay(t, conn, cents)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sales[cents-1] = outcome
	return outcome.err == nil
}

// check holds what the callers were told against the gateway's ledger, the audit
// log and the budget.
func (l *till) check(t *testing.T, h *harness.Home, conn *session.Conn) {
	t.Helper()
	charged := map[string]string{}
	for _, charge := range l.gateway.Ledger() {
		if charged[charge.Amount] != "" {
			t.Errorf("%s was charged twice", charge.Amount)
		}
		charged[charge.Amount] = charge.ID
	}
	log, told, spent := logged(t, h, "card", "Charge"), map[wire.Code]int{}, 0
	for i, s := range l.sales {
		amount := dollars(i + 1)
		kept := log[amount] == wire.OutcomeDone || log[amount] == wire.OutcomeUnknown
		var agree bool
		switch code := wire.CodeOf(s.err); {
		case s.err == nil:
			agree = charged[amount] == s.confirmation && log[amount] == wire.OutcomeDone
			told["confirmed"]++
		case code == wire.Unknown:
			agree = kept || charged[amount] == ""
			told[code]++
		case code == wire.Failed, code == wire.Unavailable:
			agree = charged[amount] == "" && log[amount] != wire.OutcomeDone
			told[code]++
		}
		if !agree {
			t.Errorf("the charge of %s gave %q, %v; the gateway has %q, and the log %q", amount, s.confirmation, s.err, charged[amount], log[amount])
		}
		if kept {
			spent += i + 1
		}
	}
	if over := pay(t, conn, cardBudgetCents-spent+1); wire.CodeOf(over.err) != wire.Denied {
		t.Errorf("a cent more than the log leaves of the budget: %v", over)
	}
	if rest := pay(t, conn, cardBudgetCents-spent); rest.err != nil {
		t.Errorf("all that the log leaves of the budget: %v", rest.err)
	}
	t.Logf("card: %v; the gateway made %d charges", told, len(charged))
}
