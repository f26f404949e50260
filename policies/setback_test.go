package policies_test

import (
	"testing"

	. "capsule.example/capsule/policies"
)

func TestSettingALedgerBackRefillsNothingAndRenewsAgain(t *testing.T) {
	const ahead, today, tomorrow = "2031-03-05T12:00:00Z", "2030-03-05T12:00:00Z", "2030-03-06T12:00:00Z"
	const daily = "100 per day"
	var l Ledger
	l.Spend(charge("40"), at(ahead))
	child := must(l.Split(budget(t, daily), at(ahead), nil))
	wantLeft(t, &l, daily, ahead, "30")
	wantLeft(t, child, daily, ahead, "30")

	l.SetBack(at(today))
	child.SetBack(at(today))
	wantLeft(t, &l, daily, today, "10")
	wantLeft(t, child, daily, today, "30")
	for _, when := range []string{tomorrow, ahead} {
		wantLeft(t, &l, daily, when, "50")
		wantLeft(t, child, daily, when, "50")
	}
}

func TestRefundsWorkAfterAGrantInTheFutureIsSetBack(t *testing.T) {
	const ahead, today = "2031-03-05T12:00:00Z", "2030-03-05T12:00:00Z"
	var l Ledger
	must(0, l.Grant(budget(t, "100"), "b", at(ahead)))
	l.SetBack(at(today))
	l.Spend(charge("40"), at(today))
	l.Refund(charge("40"), at(today))
	wantLeft(t, &l, "100", today, "100")
}
