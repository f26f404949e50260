package base_test

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// This file is what must hold at the end of every schedule.

func mentions(err error, part string) bool { return err != nil && strings.Contains(err.Error(), part) }

// note counts an event if err shows it.
func (s *simulation) note(err error, part, event string) {
	if mentions(err, part) {
		s.covered[event]++
	}
}

func (s *simulation) checkOneServes() {
	for _, l := range s.lineages {
		if serving := s.serving(l); len(serving) > 1 || l.gone && len(serving) > 0 {
			s.failf("%d guests serve one capsule; destroyed: %t", len(serving), l.gone)
		}
	}
}

func (s *simulation) checkEnd() {
	for len(s.held) > 0 {
		s.deliverHeld(nil)
	}
	for _, n := range s.nodes {
		n.crash()
		n.full = false
	}
	s.finish()
	// A capsule that is erased without a tombstone takes its decisions with it.
	if slices.ContainsFunc(s.pending, func(c carried) bool { return !c.from.doomed }) && !s.destroyed {
		s.failf("%d transfers can be neither finished nor given up", len(s.pending))
	}
	s.checkOneServes()
	s.checkAggregates()
	for _, l := range s.lineages {
		serving := s.serving(l)
		if len(serving) == 0 && !s.destroyed && !l.doomed {
			s.failf("the capsule cannot be brought back")
		}
		for _, n := range serving {
			s.checkSettings(l, n)
			s.checkCalls(l, n)
		}
	}
	s.checkBudgets()
}

func (s *simulation) checkAggregates() {
	members := 0
	for _, n := range s.aggregates {
		status, _ := wire.OpStatus.Do(impatient, n.as(shop), wire.None{})
		members += status.Members
	}
	if members != s.merges && !s.destroyed {
		s.failf("the aggregates have %d members after %d merges", members, s.merges)
	}
}

func (s *simulation) checkCalls(l *lineage, n *node) {
	counts := must(n.notes())(s.t)
	log, err := n.readAudit()
	// A hub that threw the archive away has lost the log, and that shows.
	lostLog := s.destroyed && wire.CodeOf(err) == wire.Untrusted
	if err != nil && !lostLog {
		s.failf("the audit log cannot be read: %v", err)
	}
	logged := map[string]int{}
	for i, entry := range log {
		if logged[entry.ID]++; i > 0 && entry.Time < log[i-1].Time && entry.What != string(wire.OpResetClock) && !l.lossy {
			s.failf("the time went back at entry %d, %s", i, entry.What)
		}
	}
	for _, a := range slices.Concat(l.inherited, l.calls) {
		effects := counts[a.Args["tag"]] + len(s.charges[a.Args["tag"]])
		switch {
		case effects > 1, effects == 0 && a.answer != "" && !a.undone, effects == 1 && a.answer == "" && !a.doubtful:
			s.failf("call %s took effect %d times, with the answer %q", a.ID, effects, a.answer)
		case a.answer != "" && a.Method == "Pay":
			s.covered["paid"]++
		}
	}
	for _, a := range l.calls {
		if logged[a.ID] > 1 || logged[a.ID] == 0 && a.answer != "" && !a.unlogged && !lostLog {
			s.failf("call %s is in the audit log %d times", a.ID, logged[a.ID])
		}
		if a.answer != "" {
			s.repeat(l, n, a)
		}
	}
}

// checkBudgets spends all that is left on a day that no clock has seen, so that
// whatever a fault has wrongly left shows at the gateway.
func (s *simulation) checkBudgets() {
	s.now = s.now.AddDate(1, 0, 0)
	lastDay := s.now.Format(time.DateOnly)
	type account struct {
		*family
		day string // empty for the lifetime budget
	}
	spent := map[account]policies.Number{}
	for _, l := range s.lineages {
		for _, n := range s.serving(l) {
			for amount := 64; amount > 0; amount /= 2 {
				for _, who := range []principal{shop, visitors[0]} {
					s.tags++
					a := &attempt{Call: wire.Call{Args: args{"amount": strconv.Itoa(amount), "tag": strconv.Itoa(s.tags) + "last"}}, who: who}
					_, _ = call(n.as(who), "Pay", a.Args)
					l.calls = append(l.calls, a)
				}
			}
		}
		for _, a := range l.calls {
			tag, from := a.Args["tag"], account{family: l.family}
			if a.who.key != shop.key {
				from.day = s.chargedAt[tag].Format(time.DateOnly)
			}
			if charges := s.charges[tag]; len(charges) > 1 {
				s.failf("call %s was charged %d times", tag, len(charges))
			} else if len(charges) == 1 {
				spent[from], _ = spent[from].Add(charges[0])
			}
		}
	}
	for from, sum := range spent {
		limit := dailyBudget * (1 + from.refills + from.resets)
		switch {
		case from.day == "":
			limit = lifetimeBudget * (1 + from.refills)
		case from.day == lastDay && !from.lossy:
			limit = dailyBudget
		}
		if sum.Cmp(number(strconv.Itoa(limit))) > 0 {
			s.failf("the gateway took %v of a budget of %d, on the day %q", sum, limit, from.day)
		}
	}
}
