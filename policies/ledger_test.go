package policies_test

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	. "capsule.example/capsule/policies"
)

// budget returns a policy whose one budget is b, such as budget(t, "100 per month").
func budget(t testing.TB, terms string) *Policy {
	limit, period, _ := strings.Cut(terms, " ")
	return compile(t, fmt.Sprintf("alice says CanInvoke(M, $c, $a) state b = %s spend $a %s.", limit, period))
}

func charge(amount string) []Charge { return []Charge{{Budget: "b", Amount: number(amount)}} }

func wantLeft(t *testing.T, l *Ledger, terms, when, want string) {
	t.Helper()
	if got := l.Status(budget(t, terms), at(when))[0].Left; got != number(want) {
		t.Errorf("of %s at %s: %s left, want %s", terms, when, got, want)
	}
}

func TestCalendarPeriods(t *testing.T) {
	var l Ledger
	l.Spend(charge("4"), at("2028-02-16T23:30:00-01:00")) // a Thursday in UTC
	for period, renews := range map[string]string{
		"hour": "2028-02-17T01:00:00Z", "day": "2028-02-18T00:00:00Z", "week": "2028-02-21T00:00:00Z",
		"month": "2028-03-01T00:00:00Z", "year": "2029-01-01T00:00:00Z",
	} {
		wantLeft(t, &l, "10 per "+period, at(renews).Add(-1).Format(time.RFC3339Nano), "6")
		wantLeft(t, &l, "10 per "+period, renews, "10")
		wantLeft(t, &l, "10 per "+period, "2020-01-01", "6") // A clock that goes back renews nothing.
	}
	wantLeft(t, &l, "10", "2999-01-01", "6")
	wantLeft(t, &l, "3", "2999-01-01", "0")
}

func TestSpendingNeverRefills(t *testing.T) {
	var l Ledger
	now := at("2030-01-01")
	l.Spend(charge("4"), now)
	l.Spend(charge("-4"), now)
	l.Refund(charge("-1"), now)
	wantLeft(t, &l, "10", "2030-01-01", "6")
	for range 30 {
		l.Spend(charge("999999999999"), now)
		wantLeft(t, &l, "999999999999", "2030-01-01", "0")
	}
	l.Refund(charge("999999999999"), now)
	wantLeft(t, &l, "999999999999", "2030-01-01", "0")
}

func TestRefund(t *testing.T) {
	var l Ledger
	l.Spend(charge("4"), at("2030-01-31"))
	l.Spend(charge("5"), at("2030-02-01"))
	l.Refund(charge("4"), at("2030-01-31"))
	wantLeft(t, &l, "10 per month", "2030-02-01", "5")
	wantLeft(t, &l, "10 per year", "2030-02-01", "5")

	if err := l.Grant(budget(t, "10"), "b", at("2030-02-02")); err != nil {
		t.Fatal(err)
	}
	l.Spend(charge("7"), at("2030-02-02"))
	l.Refund(charge("5"), at("2030-02-01"))
	wantLeft(t, &l, "10", "2030-02-02", "3")
}

func TestSplit(t *testing.T) {
	const monthly, today, nextMonth = "100 per month", "2030-01-10", "2030-02-10"
	var parent Ledger
	parent.Spend(charge("40"), at(today))
	child := must(parent.Split(budget(t, monthly), at(today), nil))
	for _, l := range []*Ledger{&parent, child} {
		wantLeft(t, l, monthly, today, "30")
		wantLeft(t, l, monthly, nextMonth, "50")
	}
	wantLeft(t, child, "9999 per hour", today, "30")
	wantLeft(t, child, "9999", nextMonth, "50")
	wantLeft(t, child, "10 per month", today, "10")
	wantLeft(t, &parent, "1000 per year", "2031-01-01", "400")
	wantLeft(t, &parent, "60 per day", nextMonth, "10")
	wantLeft(t, &parent, "999999", nextMonth, "0")
	if got := child.Status(compile(t, "alice says P(x) state later = 5 spend 1."), at(today))[0]; got.Left.Sign() != 0 {
		t.Errorf("a child has a budget that it was never given: %+v", got)
	}
	want := BudgetStatus{Name: "b", Limit: number("50"), Left: number("30"), Per: Month, Shared: number("50")}
	if got := parent.Status(budget(t, monthly), at(today))[0]; got != want {
		t.Errorf("got %+v", got)
	}

	two := compile(t, "alice says P(x) state a = 10 spend 1 state b = 100 spend 1 per month.")
	before := must(parent.MarshalBinary())
	for _, amounts := range []map[string]Number{{"b": number("30.01")}, {"b": number("-1")}, {"typo": {}}} {
		if _, err := parent.Split(two, at(today), amounts); err == nil || !bytes.Equal(before, must(parent.MarshalBinary())) {
			t.Errorf("splitting %v: %v", amounts, err)
		}
	}
	second := must(parent.Split(budget(t, monthly), at(today), map[string]Number{"b": number("25")}))
	wantLeft(t, second, monthly, today, "25")
	wantLeft(t, &parent, monthly, today, "5")
	wantLeft(t, &parent, monthly, nextMonth, "25")
}

func TestFreezeAndGrant(t *testing.T) {
	const today = "2030-01-10"
	var l Ledger
	policy := budget(t, "100")
	must(l.Split(policy, at(today), map[string]Number{"b": number("30")}))
	for range 2 {
		l.Spend(charge("10"), at(today))
		l.Freeze()
		wantLeft(t, &l, "100 per day", "2031-01-01", "0")
		if _, err := l.Split(policy, at(today), nil); err == nil {
			t.Error("shared a frozen budget")
		}
		if l.Grant(policy, "typo", at(today)) == nil || l.Grant(policy, "b", at(today)) != nil {
			t.Fatal("Grant takes exactly the policy's budgets")
		}
		wantLeft(t, &l, "100", today, "70")
		if got := l.Status(compile(t, "alice says P(x) state later = 5 spend 1."), at(today))[0]; !got.Frozen || got.Left.Sign() != 0 {
			t.Errorf("a later budget is not frozen: %+v", got)
		}
	}
}

func ledgerFixture() []byte {
	return must(hex.DecodeString(strings.TrimSpace(string(must(os.ReadFile("testdata/ledger-v1.hex"))))))
}

func TestLedgerFixture(t *testing.T) {
	policy, now := compile(t, "alice says P(x) state b = 100 spend 1 per month state c = 8 spend 1."), at("2030-01-10")
	var root, read Ledger
	root.Spend(charge("40"), now)
	l := must(root.Split(policy, now, nil))
	l.Spend(charge("10"), now)
	must(l.Split(policy, now, nil))
	l.Freeze()
	if err := l.Grant(policy, "c", now); err != nil {
		t.Fatal(err)
	}
	if got := must(l.MarshalBinary()); !bytes.Equal(got, ledgerFixture()) {
		t.Fatalf("the format changed:\n%x", got)
	}
	if err := read.UnmarshalBinary(ledgerFixture()); err != nil {
		t.Fatal(err)
	}
	if got := fmt.Sprint(read.Status(policy, now)); got != "[{b 25 0 month 25 true} {c 2 2 lifetime 2 false}]" {
		t.Errorf("got %s", got)
	}
	if read.UnmarshalBinary(append([]byte{2}, ledgerFixture()[1:]...)) == nil || read.UnmarshalBinary(nil) == nil {
		t.Error("read an unknown version")
	}
}

func FuzzLedger(f *testing.F) {
	f.Add(ledgerFixture())
	policy := budget(f, "100 per month")
	f.Fuzz(func(t *testing.T, data []byte) {
		var l Ledger
		if l.UnmarshalBinary(data) != nil {
			return
		}
		if left := l.Status(policy, at("2030-01-10"))[0].Left; left.Sign() < 0 || left.Cmp(number("100")) > 0 {
			t.Fatalf("%s left of 100", left)
		}
	})
}

// periodOf names the period around when, without the package's calendar.
func periodOf(period string, when time.Time) string {
	if period == "week" {
		return fmt.Sprint(when.ISOWeek())
	}
	return when.Format(map[string]string{"hour": "2006-01-02 15", "day": "2006-01-02", "month": "2006-01", "year": "2006"}[period])
}

// A family shares and spends greedily while its policies change. The copies
// below a share never spend more than it gave. The family stays within the root's
// policy; after a change, from when the root finds room in it to spend or share.
func TestDescendantsNeverExceedTheBudget(t *testing.T) {
	periods := []string{"", "hour", "day", "week", "month", "year"}
	type ceiling struct {
		period string
		limit  int64
	}
	type member struct {
		ledger   *Ledger
		policy   *Policy
		parent   *member
		ceiling  ceiling
		enforced bool
		spent    map[string]int64 // by it and its descendants, in each period
	}
	var spends, shares int
	for seed := range uint64(500) {
		random := rand.New(rand.NewPCG(seed, 2))
		newPolicy := func() (*Policy, ceiling) {
			period, limit := periods[random.IntN(len(periods))], int64(1)<<random.IntN(20)
			return budget(t, strings.TrimSuffix(fmt.Sprint(limit, " per ", period), " per ")), ceiling{period, limit * 1e6}
		}
		root := &member{ledger: &Ledger{}, enforced: true, spent: map[string]int64{}}
		root.policy, root.ceiling = newPolicy()
		family, now := []*member{root}, at("2027-12-25")
		for step := range 80 {
			m := family[random.IntN(len(family))]
			status := m.ledger.Status(m.policy, now)[0]
			amount := must(FromMicros(status.Left.Micros() / (1 + random.Int64N(3))))
			switch action := random.IntN(12); {
			case action < 2:
				now = now.Add(time.Duration(random.Int64N(int64(time.Hour) << random.IntN(13))))
			case action < 3 && m == root:
				// A lower limit cannot take back what was given before.
				root.policy, root.ceiling = newPolicy()
				root.enforced = false
			case action < 3:
				m.policy, _ = newPolicy()
			case action < 5:
				amounts := []map[string]Number{nil, {"b": amount}}[action-3]
				ledger, err := m.ledger.Split(m.policy, now, amounts)
				if err != nil {
					continue
				}
				given := ledger.Status(budget(t, "999999999999"), now)[0]
				c := ceiling{periods[given.Per], given.Limit.Micros()}
				family = append(family, &member{ledger, m.policy, m, c, true, map[string]int64{}})
				m.enforced = m.enforced || given.Left.Sign() > 0
				shares += int(min(c.limit, 1))
			default:
				request := call("M", "bob", NumberValue(amount))
				request.Ledger, request.Now = m.ledger, now
				d := must(m.policy.Decide(request))
				if !d.Allowed {
					t.Fatalf("seed %d: cannot spend what is left: %s", seed, d.Reason)
				}
				if m.ledger.Spend(d.Charges, now); action == 5 {
					m.ledger.Refund(d.Charges, now)
					continue
				}
				if err := m.ledger.UnmarshalBinary(must(m.ledger.MarshalBinary())); err != nil {
					t.Fatal(err)
				}
				spends += amount.Sign()
				m.enforced = m.enforced || amount.Sign() > 0 && status.Limit.Sign() > 0
				for ; m != nil; m = m.parent {
					for _, period := range periods {
						m.spent[period+periodOf(period, now)] += amount.Micros()
					}
					if total := m.spent[m.ceiling.period+periodOf(m.ceiling.period, now)]; m.enforced && total > m.ceiling.limit {
						t.Fatalf("seed %d, step %d: spent %d of %+v (root: %v)", seed, step, total, m.ceiling, m == root)
					}
				}
			}
		}
	}
	if spends < 2500 || shares < 1000 {
		t.Errorf("only %d spends and %d shares", spends, shares)
	}
}
