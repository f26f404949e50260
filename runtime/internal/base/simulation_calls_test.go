package base_test

import (
	"fmt"
	"maps"
	"slices"
	"strconv"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/wire"
)

// This file is the simulation's callers.

var partnersPass = func() []byte {
	file, err := policies.Sign(shop.private, resolve(`shop says CanInvoke(Note, partner).`)[0], policies.Scope{AnyCapsule: true})
	if err != nil {
		panic(err)
	}
	return file
}()

type attempt struct {
	wire.Call
	who principal
	// released is set for a client that knows no marks.
	released bool
	// place is the lineage's count of tries before this call's first.
	place  int
	answer string
	// doubtful is set once a try has ended without a definite outcome.
	doubtful bool
	// undone is set once a rewind may have taken its effect back, and unlogged its entry.
	undone, unlogged bool
}

func (s *simulation) newCall(l *lineage) *attempt {
	s.tags++
	tag := fmt.Sprintf("%03d", s.tags)
	a := &attempt{Call: wire.Call{ID: tag, Method: "Note", Args: args{"tag": tag}}, who: shop, released: s.oneIn(5), place: l.tries}
	if s.oneIn(2) {
		a.who = pick(s, visitors)
	}
	switch s.random.IntN(10) {
	case 0, 1, 2, 3:
		a.Method, a.Args["amount"] = "Pay", strconv.Itoa(1+s.random.IntN(30))
	case 4:
		a.Method, a.Args["amount"], a.Args["tag"] = "Pay", "30", "decline"+tag
	case 5, 7:
		a.Args["padding"] = "14000"
	case 6:
		a.who = partner
	}
	l.calls = append(l.calls, a)
	return a
}

// greeted opens a session, or gives nil where a client would send nothing.
func (s *simulation) greeted(b *boot, who principal) (*base.Session, wire.Mark) {
	face, err := b.guest.Face()
	if err != nil || b.dead {
		return nil, 0
	}
	session := b.guest.Session(who.key)
	if who.key == partner.key && errOf(wire.OpPresent.Do(impatient, session, [][]byte{partnersPass})) != nil {
		return nil, 0
	}
	return session, face.Greeting.Mark
}

// callSome starts calls together, so that they share commits, and ends them in
// any order. The owner may come between.
func (s *simulation) callSome(l *lineage) {
	n := s.route(l)
	logs := maps.Clone(n.disk)
	var ends []func()
	for range 1 + s.random.IntN(3) {
		b, a := n.running(), s.newCall(l)
		session, mark := s.greeted(b, a.who)
		if session == nil {
			a.Since = wire.Origin
			continue
		}
		if !a.released {
			a.Since = mark
		}
		if first := a.Call; !a.released && s.hostile && s.oneIn(8) {
			a.doubtful = true
			s.held = append(s.held, heldRequest{b, func() { s.try(l, b, session, a, first)() }})
		} else {
			ends = append(ends, s.try(l, b, session, a, first))
		}
	}
	if s.hostile && s.oneIn(10) {
		s.change(l)
	}
	for _, i := range s.random.Perm(len(ends)) {
		ends[i]()
	}
	for id := range logs {
		if n.disk[id] == nil {
			s.covered["compacted"]++
		}
	}
}

func (s *simulation) retry(l *lineage) {
	if all := slices.Concat(l.inherited, l.calls); len(all) > 0 {
		s.repeat(l, s.route(l), pick(s, all))
	}
}

func (s *simulation) repeat(l *lineage, n *node, a *attempt) {
	again, own := a.Call, slices.Contains(l.calls, a)
	switch {
	case own && a.released && l.tries-a.place <= simulatedIDs/2+1 && !a.unlogged:
		again.Since = 0
		s.covered["released repeat"]++
	case !own, a.released, s.oneIn(4):
		// A service that has kept only the id.
		again.Since, again.Repeat = wire.Origin, true
	default:
		again.Repeat = true
	}
	b := n.running()
	if session, _ := s.greeted(b, a.who); session != nil {
		s.try(l, b, session, a, again)()
	}
}

func (s *simulation) try(l *lineage, b *boot, session *base.Session, a *attempt, call wire.Call) (end func()) {
	l.tries++
	revoked, fresh := l.revoked, a.answer == "" && !a.doubtful
	reply := session.Call(impatient, call)
	return func() {
		gone, charged := l.gone, len(s.charges[a.Args["tag"]])
		answer, err := reply.Wait()
		if gone && len(s.charges[a.Args["tag"]]) > charged {
			s.failf("call %s was charged after the receipt of destroy", a.ID)
		}
		switch code := wire.CodeOf(err); {
		case b.dead || code == wire.Unknown:
			a.doubtful = true
			s.note(err, "may have forgotten", "forgotten repeat")
			s.covered["unknown outcome"]++
		case err == nil && a.answer != "" && a.answer != string(answer):
			s.failf("call %s was answered %s and then %s", a.ID, a.answer, answer)
		case err == nil && a.answer != "":
			s.covered["repeat answered"]++
		case err == nil && fresh && revoked && a.who.key == partner.key:
			s.failf("call %s was allowed by a statement whose revocation has a receipt", a.ID)
		case err == nil:
			a.answer = string(answer)
		case code == wire.Denied || code == wire.Failed:
			if a.answer != "" {
				s.failf("call %s was answered %s and then refused: %v", a.ID, a.answer, err)
			}
			s.note(err, "budget total", "over budget")
			s.note(err, "budget daily", "daily budget")
			s.note(err, "quota", "full")
			if revoked && a.who.key == partner.key {
				s.covered["revoked"]++
			}
		case code == wire.Invalid:
			s.failf("call %s: %v", a.ID, err)
		default:
			s.note(err, "too many other calls", "late first try")
		}
	}
}

// probeTime uses a right that ends in January. Once it has, it must never work again.
func (s *simulation) probeTime(l *lineage) {
	b := s.route(l).running()
	session := b.guest.Session(shop.key)
	var allowed, denied bool
	if s.oneIn(2) {
		_, err := call(session, "Echo", args{"text": "hi"})
		allowed, denied = err == nil, wire.CodeOf(err) == wire.Denied
	} else if status, err := wire.OpStatus.Do(impatient, session, wire.None{}); err == nil && status.Phase == wire.PhaseServing {
		allowed, denied = len(status.Budgets) > 0, len(status.Budgets) == 0
	}
	switch {
	case b.dead:
	case allowed && l.closed:
		s.failf("a right that had ended came back")
	case denied:
		l.closed = true
		s.covered["window closed"]++
	}
}
