package base_test

import (
	"maps"
	"slices"
	"strconv"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/wire"
)

// This file is the simulation's owner.

// ownerRecord is what the owner has asked of one capsule.
type ownerRecord struct {
	// asked numbers her requests, settled is the last with a receipt, and
	// updated the last update with one.
	asked, settled, updated int
	// revoking is set once she has asked for the revocation.
	revoking bool
	// doomed is set once the capsule may have been destroyed, and gone once it has a receipt.
	doomed, gone bool
}

// order is one of her requests. Its effects are noted when it reaches the guest.
type order struct {
	op string
	do func(session *base.Session, number int) error
	// perhaps runs unless the request definitely did nothing, and done if she has its receipt.
	perhaps func()
	done    func(number int)
}

// issue sends a request on a session of its own. If the hub keeps it, she gives it up.
func (s *simulation) issue(l *lineage, n *node, o order) {
	b := n.running()
	session, _ := s.greeted(b, alice)
	if session == nil {
		return
	}
	l.asked++
	number, late := l.asked, false
	late = s.send(b, func() {
		err := o.do(session, number)
		if b.dead {
			err = wire.Errorf(wire.Unknown, "the guest died")
		}
		if o.perhaps != nil && (err == nil || wire.CodeOf(err) == wire.Unknown || o.op == string(wire.OpDestroy) && err != nil && !isLate(err)) {
			o.perhaps()
		}
		switch {
		case isLate(err):
			s.covered["late change refused"]++
		case err != nil:
		case number < l.settled && o.op != string(wire.OpRevoke) && o.op != string(wire.OpFence) && !l.gone:
			s.failf("her %s, request %d, took effect after the receipt of request %d", o.op, number, l.settled)
		case !late:
			s.covered[o.op]++
			if l.settled = number; o.done != nil {
				o.done(number)
			}
		}
	})
}

func isLate(err error) bool { return mentions(err, "has changed the capsule since") }

func (s *simulation) change(l *lineage) {
	n := s.route(l)
	switch choice := s.random.IntN(50); {
	case choice < 20:
		s.issue(l, n, order{op: string(wire.OpUpdate), done: func(number int) { l.updated = number }, do: func(session *base.Session, number int) error {
			return errOf(wire.OpUpdate.Do(impatient, session, simulatedSettings(number)))
		}})
	case choice < 25:
		l.revoking = true
		s.issue(l, n, order{op: string(wire.OpRevoke), done: func(int) { l.revoked = true }, do: func(session *base.Session, _ int) error {
			return errOf(wire.OpRevoke.Do(impatient, session, s.passID()))
		}})
	case choice < 37:
		budget := pick(s, []string{"total", "daily"})
		s.issue(l, n, order{op: string(wire.OpGrant), perhaps: func() { l.refills++ }, do: func(session *base.Session, _ int) error {
			return errOf(wire.OpGrant.Do(impatient, session, budget))
		}})
	case choice < 45:
		s.resetClock(l, n)
	case choice < 49:
		s.issue(l, n, order{op: string(wire.OpFence), do: func(session *base.Session, _ int) error {
			if status, err := wire.OpStatus.Do(impatient, session, wire.None{}); err != nil || status.Phase != wire.PhaseServing {
				return errLost
			}
			return errOf(wire.OpFence.Do(impatient, session, wire.None{}))
		}})
	default:
		s.issue(l, n, order{op: string(wire.OpDestroy), perhaps: func() { l.doomed = true }, done: func(int) { l.gone = true }, do: func(session *base.Session, _ int) error {
			return errOf(wire.OpDestroy.Do(impatient, session, wire.None{}))
		}})
	}
}

func (s *simulation) passID() wire.Digest { return must(policies.Inspect(partnersPass))(s.t).ID }

// ownersView is zero if the guest cannot say.
func (s *simulation) ownersView(n *node) (status wire.Status) {
	if !n.boot.dead {
		s.quietly(func() { status, _ = wire.OpStatus.Do(impatient, n.as(alice), wire.None{}) })
	}
	return status
}

func (s *simulation) checkNoMoreLeft(what string, before, after wire.Status) {
	for i, budget := range after.Budgets {
		if len(before.Budgets) > 0 && budget.Left.Cmp(before.Budgets[i].Left) > 0 {
			s.failf("%s took the budget %s from %v to %v", what, budget.Name, before.Budgets[i].Left, budget.Left)
		}
	}
}

func (s *simulation) resetClock(l *lineage, n *node) {
	hers := s.now.UnixMilli()
	s.issue(l, n, order{op: string(wire.OpResetClock), perhaps: func() { l.closed, l.resets = false, l.resets+1 }, do: func(session *base.Session, _ int) error {
		before := s.ownersView(n)
		_, err := wire.OpResetClock.Do(impatient, session, hers)
		if after := s.ownersView(n); err == nil {
			s.checkNoMoreLeft("a reset of the clock", before, after)
		}
		return err
	}})
}

// savedSnapshot is a snapshot, with the calls that had been answered and not undone.
type savedSnapshot struct {
	snapshot
	has []*attempt
}

func (s *simulation) save(l *lineage, n *node) (savedSnapshot, error) {
	taken, err := n.snapshot()
	saved := savedSnapshot{taken, l.answered()}
	if err == nil {
		s.snapshots[n] = append(s.snapshots[n], saved)
	}
	return saved, err
}

func (l *lineage) answered() []*attempt {
	return slices.DeleteFunc(slices.Concat(l.inherited, l.calls), func(a *attempt) bool { return a.answer == "" })
}

// rewind goes back to a snapshot, while the hub may hide the newest state. Like
// the first release's client, she always sends her declaration.
func (s *simulation) rewind(l *lineage) {
	n := s.route(l)
	if len(s.snapshots[n]) == 0 || s.oneIn(4) {
		_, _ = s.save(l, n)
		return
	}
	old, hides := pick(s, s.snapshots[n]), s.oneIn(2)
	request := wire.Rewind{Head: old.head, Declaration: new(simulatedSettings(l.asked + 1).Declaration), AcceptLoss: s.oneIn(3)}
	if l.revoking {
		request.Revoked = []wire.Digest{s.passID()}
	}
	if hides {
		hidden := n.disk
		n.crash()
		n.disk = disk{}
		defer func() {
			all := maps.Clone(n.disk)
			maps.Copy(all, hidden)
			// What the guest has written since is longer than what was hidden.
			for id, blob := range n.disk {
				if len(blob) >= len(hidden[id]) {
					all[id] = blob
				}
			}
			n.disk = all
		}()
	}
	_, _ = n.restore(old.snapshot)
	s.issue(l, n, order{op: string(wire.OpRewind), do: func(session *base.Session, _ int) error {
		n.staged = old.blobs
		signed, err := wire.OpRewind.Do(impatient, session, request)
		s.note(err, "would lose", "loss refused")
		if receipt, _ := signed.Unverified(); len(receipt.Lost) > 0 {
			s.covered["loss accepted"]++
		}
		return err
	}, perhaps: func() {
		for _, a := range slices.Concat(l.inherited, l.calls) {
			if !slices.Contains(old.has, a) {
				a.undone, a.unlogged = true, a.unlogged || request.AcceptLoss
			}
		}
		if request.AcceptLoss {
			l.lossy = true
			// A client that knows no marks has no window across such a rewind.
			for _, a := range l.calls {
				a.place = -simulatedIDs
			}
		}
	}})
}

// export installs a new capsule from the owner's export.
func (s *simulation) export(l *lineage) {
	n := s.route(l)
	b := n.running()
	session, before := b.guest.Session(alice.key), s.ownersView(n)
	var pieces []wire.Piece
	for last := false; !last; {
		piece, err := wire.OpExport.Do(impatient, session, uint64(len(pieces)))
		if err != nil || b.dead {
			return
		}
		pieces, last = append(pieces, piece), piece.Last
	}
	rescued := &lineage{family: &family{}, inherited: l.answered(), knowledge: l.knowledge}
	rescued.revoking = l.revoking
	s.installUnderFaults(rescued, pieces)
	s.covered["export"]++
	arrived := rescued.nodes[len(rescued.nodes)-1]
	arrived.running()
	after := s.ownersView(arrived)
	if s.checkNoMoreLeft("an export", before, after); after.Phase == wire.PhaseServing && after.Time < before.Time {
		s.failf("an export took the time back")
	}
}

func (s *simulation) checkSettings(l *lineage, n *node) {
	egress := must(wire.OpStatus.Do(impatient, n.as(alice), wire.None{}))(s.t).Declaration.Egress
	if version := must(strconv.Atoi(egress[1]))(s.t); version < l.updated {
		s.failf("the settings of request %d are in force, and request %d has a receipt", version, l.updated)
	}
}
