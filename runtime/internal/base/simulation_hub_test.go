package base_test

import (
	"context"
	"slices"
	"time"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// This file is what the simulation's hub carries, replays and restores.

type carried struct {
	from           *lineage
	source, target *node
	hello          wire.Hello
	// copy is the lineage that a share starts.
	copy *lineage
}

type message struct {
	op   string
	body []byte
	to   *node
}

// link is a courier's way to a guest. A hostile hub records what passes, slips
// other things in between, and cuts it.
type link struct {
	s   *simulation
	l   *lineage
	to  *node
	cut *bool
}

func (k link) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	if s := k.s; s.hostile {
		s.messages = append(s.messages, message{op, body, k.to})
		switch s.random.IntN(40) {
		case 0:
			*k.cut = true
		case 1, 2, 3:
			s.callSome(k.l)
		case 4, 5:
			s.replay()
		case 6:
			s.now = s.now.Add(11 * time.Second)
			s.callSome(k.l)
		case 7:
			s.change(k.l)
		case 8:
			s.deliverHeld(k.l)
		}
	}
	if *k.cut {
		return nil, errLost
	}
	answer, err := k.to.Do(ctx, op, body)
	if parcel, _ := wire.Decode[wire.Parcel](answer); err == nil && op == string(wire.OpPull) && parcel.Sealed == nil {
		// The source waits for another transfer, which nothing would end meanwhile.
		return nil, errLost
	}
	return answer, err
}

func (s *simulation) transfer(l *lineage) {
	source := s.route(l)
	request := wire.Begin{Purpose: pick(s, []wire.Purpose{wire.Migrate, wire.Share, wire.Upgrade}), Name: "copy"}
	measurement := source.tpm.Measurement()
	if request.Purpose == wire.Upgrade {
		measurement[1]++
		request.Measurement, request.Settings = &measurement, new(simulatedSettings(l.asked+1))
	}
	machine := pick(s, []principal{east, west})
	request.Machine = machine.key
	b := source.running()
	session, _ := s.greeted(b, alice)
	if session == nil {
		return
	}
	l.asked++
	s.send(b, func() {
		hello, err := wire.OpBegin.Do(impatient, session, request)
		if err != nil || b.dead {
			return
		}
		c := carried{from: l, source: source, target: s.newNode(machine, measurement), hello: hello}
		if request.Purpose == wire.Share {
			c.copy = &lineage{family: l.family, nodes: []*node{c.target}, inherited: l.answered(), knowledge: l.knowledge}
			c.copy.revoking, c.copy.asked = l.revoking, l.asked
		} else {
			l.nodes = append(l.nodes, c.target)
		}
		s.carry(c)
	})
}

// merge has a capsule join an aggregate that another member has begun, or begin one.
func (s *simulation) merge(l *lineage) {
	source := s.route(l)
	target := s.newNode(east, source.tpm.Measurement())
	s.aggregates = append(s.aggregates, target)
	if target.tpm.Measurement() == image && s.oneIn(2) {
		s.quietly(func() { check(s.t, s.member(terms{owner: "bob"}).transfer(operator, merge, target)) })
		s.merges++
		s.covered["join"]++
	}
	b, request := source.running(), merge
	request.Machine = east.key
	if hello, err := wire.OpBegin.Do(impatient, b.guest.Session(operator.key), request); err == nil && !b.dead {
		s.carry(carried{from: l, source: source, target: target, hello: hello})
	}
}

func (s *simulation) carry(c carried) {
	cut := new(bool)
	outcome, _ := hosting.Carry(context.Background(), link{s, c.from, c.source, cut}, link{s, c.from, c.target, cut}, c.hello)
	if !s.ended(c, outcome) {
		s.pending = append(s.pending, c)
	} else if outcome.Committed {
		s.covered[string(c.hello.Purpose)]++
	}
}

func (s *simulation) ended(c carried, outcome hosting.Outcome) bool {
	switch {
	case !outcome.Delivered:
	case !outcome.Committed:
		s.covered["aborted"]++
	case c.copy != nil:
		s.lineages = append(s.lineages, c.copy)
	case c.hello.Purpose == wire.Merge:
		if s.merges, c.from.merges = s.merges+1, c.from.merges+1; c.from.merges > 1 {
			s.failf("a capsule and its copies contributed twice")
		}
	}
	return outcome.Delivered
}

func (s *simulation) finish() {
	s.pending = slices.DeleteFunc(s.pending, func(c carried) bool {
		outcome, _ := hosting.Finish(context.Background(), c.source, c.target, c.hello.Transfer)
		if outcome.Delivered && outcome.Committed {
			s.covered["finished later"]++
		}
		return s.ended(c, outcome)
	})
}

// replay sends an old message again, to its guest or to another.
func (s *simulation) replay() {
	if len(s.messages) == 0 {
		return
	}
	m := pick(s, s.messages)
	if s.random.IntN(3) == 0 {
		m.to = pick(s, s.nodes)
	}
	_, _ = m.to.Do(context.Background(), m.op, m.body)
}

// serveOldState boots a guest from something that its hub once held. If the guest
// takes it, it stays, and the checks at the end show what that cost.
func (s *simulation) serveOldState(l *lineage) {
	n := pick(s, l.nodes)
	if len(n.past) == 0 {
		return
	}
	newest := n.disk
	n.crash()
	n.disk = pick(s, n.past[max(0, len(n.past)-4):])
	s.quietly(func() {
		if _, err := wire.OpWake.Do(context.Background(), n, wire.None{}); err != nil {
			if wire.CodeOf(err) != wire.Untrusted {
				s.failf("old state was refused as %s: %v", wire.CodeOf(err), err)
			}
			s.covered["old state refused"]++
			n.disk = newest
		}
	})
}

func (s *simulation) restoreSnapshot(l *lineage) {
	n := s.route(l)
	saved, err := s.save(l, n)
	if err != nil {
		return
	}
	taken, before := saved.snapshot, n.anchors
	if s.random.IntN(2) == 0 {
		s.callSome(l)
	}
	if n.anchors != before {
		if verdict, err := n.restore(taken); err == nil && !verdict.Stale {
			s.failf("a stale snapshot was restored")
		}
		s.covered["stale snapshot"]++
		return
	}
	n.crash()
	n.disk = disk{}
	for tries := 0; errOf(n.restore(taken)) != nil && !s.destroyed; tries++ {
		if tries == 100 {
			s.failf("the newest snapshot does not restore")
		}
	}
	s.covered["restored"]++
}
