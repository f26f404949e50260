package policies_test

import (
	"bytes"
	"strings"
	"testing"

	. "capsule.example/capsule/policies"
)

func TestANilLedgerHasSpentNothing(t *testing.T) {
	var l *Ledger
	wantLeft(t, l, "10", "2030-01-01", "10")
	wantLeft(t, l.Clone(), "10", "2030-01-01", "10")
}

func TestARefundLeavesNoTrace(t *testing.T) {
	var l Ledger
	empty := must(l.MarshalBinary())
	if l.Refund(charge("4"), at("2030-02-01")); !bytes.Equal(must(l.MarshalBinary()), empty) {
		t.Error("a refund without a spend opened an account")
	}
	for _, when := range []string{"1969-02-01", "2030-02-01"} {
		l.Spend(charge("4"), at(when))
		l.Refund(charge("4"), at(when))
		wantLeft(t, &l, "10", when, "10")
	}
	l.Spend(charge("3"), at("2030-01-01"))
	wantLeft(t, &l, "10 per month", "2030-02-01", "10")
}

func TestWhatIsSpentAfterAGrantIsRefunded(t *testing.T) {
	var l Ledger
	if err := l.Grant(budget(t, "10"), "b", at("2030-01-01")); err != nil {
		t.Fatal(err)
	}
	l.Spend(charge("4"), at("2030-01-02"))
	l.Refund(charge("4"), at("2030-01-02"))
	wantLeft(t, &l, "10", "2030-01-02", "10")
}

func TestOnlyNothingOfAFrozenBudgetIsShared(t *testing.T) {
	const today = "2030-01-10"
	var l Ledger
	l.Freeze()
	if _, err := l.Split(budget(t, "10"), at(today), map[string]Number{"b": number("1")}); err == nil || !strings.Contains(err.Error(), "frozen") {
		t.Errorf("sharing 1 gives %v", err)
	}
	child, err := l.Split(budget(t, "10"), at(today), map[string]Number{"b": {}})
	if err != nil {
		t.Fatal(err)
	}
	wantLeft(t, child, "10", today, "0")
}

func TestAShareOfEveryMonthLeavesNothingOfALifetime(t *testing.T) {
	const today = "2030-01-10"
	var l Ledger
	monthly := budget(t, "100 per month")
	l.Spend(charge("40"), at(today))
	must(l.Split(monthly, at(today), nil))
	if err := l.Grant(monthly, "b", at(today)); err != nil {
		t.Fatal(err)
	}
	wantLeft(t, &l, "999999999999", today, "0")
}

func TestTheLimitOfACopy(t *testing.T) {
	now := at("2030-01-10")
	split := func(l *Ledger, terms string) *Ledger { return must(l.Split(budget(t, terms), now, nil)) }
	used := func() *Ledger {
		var l Ledger
		l.Spend(charge("40"), now)
		return &l
	}
	for name, c := range map[string]struct {
		copy        *Ledger
		terms, want string
	}{
		"is half of what is left of a lifetime":    {split(used(), "100"), "100", "30"},
		"is that of its policy, where it is lower": {split(used(), "100 per month"), "40 per month", "40"},
		"fits every month into its parent's year":  {split(split(&Ledger{}, "100 per month"), "120 per year"), "100 per month", "5"},
	} {
		if got := c.copy.Status(budget(t, c.terms), now)[0].Limit; got != number(c.want) {
			t.Errorf("the limit %s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestPeriodsHaveNames(t *testing.T) {
	for p := Lifetime; p <= Year+1; p++ {
		var read Period
		if err := read.UnmarshalText(must(p.MarshalText())); (err == nil) != (p <= Year) || err == nil && read != p {
			t.Errorf("%s is read as %s, %v", p, read, err)
		}
	}
}
