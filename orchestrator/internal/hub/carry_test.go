package hub

import (
	"errors"
	"strings"
	"testing"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// begin has a capsule begin a transfer to a new instance at another site.
func (s *site) begin(c capsule, purpose wire.Purpose, name string, to *site) hubapi.Carry {
	link := wire.Link{Purpose: purpose, Transfer: wire.NewID(), Capsule: c.ID, Name: name}
	if purpose != wire.Migrate {
		link.Capsule = wire.DeriveID(c.ID, link.Transfer)
	}
	check(s, s.fake.with(c.instance, func(g *fakeGuest) { g.begun[link.Transfer] = link }))
	return hubapi.Carry{
		Source: c.Ref, Hello: wire.Hello{Transfer: link.Transfer, Capsule: c.ID, Purpose: purpose},
		Target: must(to.as(alice).Create(s.Context(), hubapi.Create{Purpose: purpose, Capsule: c.Ref})),
	}
}

func (s *site) deafen(instance wire.ID, deaf bool) {
	check(s, s.fake.with(instance, func(g *fakeGuest) { g.deaf = deaf }))
}

func TestRestartFinishesACommittedMove(t *testing.T) {
	a, b, ctx := newSite(t), newSite(t), t.Context()
	card := a.install(alice, "card")
	carry := a.begin(card, wire.Migrate, "card", b)
	b.deafen(b.instanceOf(carry.Target), true)
	wantError(t, a.as(alice).Carry(ctx, carry), wire.Unavailable, "has committed")
	wantError(t, a.call(card, "!"), wire.Unavailable, "is moving")
	wantError(t, b.call(card, "!"), wire.NotFound, "no such capsule")
	wantError(t, a.as(alice).Remove(ctx, card.Ref), wire.Unavailable, "has committed")
	if pending := must(a.as(alice).Describe(ctx, card.Ref)).Pending; len(pending) != 1 {
		t.Errorf("pending: %+v", pending)
	}

	check(t, a.hub.Close())
	check(t, a.fake.Stop(ctx, card.instance))
	b.deafen(b.instanceOf(carry.Target), false)
	a.open()
	eventually(t, "the tombstone goes", func() bool { return !a.exists(card.instance) })
	if moved, ok := errors.AsType[*hubapi.MovedError](a.call(card, "!")); !ok || moved.To != carry.Target.Host {
		t.Errorf("forwarded to %+v", moved)
	}
	check(t, b.call(card, "!"))
	check(t, a.as(alice).Carry(ctx, carry))
}

func TestInterruptedMoveIsGivenUp(t *testing.T) {
	a, b, ctx := newSite(t), newSite(t), t.Context()
	card := a.install(alice, "card")
	carry := a.begin(card, wire.Migrate, "card", b)
	target := b.instanceOf(carry.Target)
	check(t, b.fake.with(target, func(g *fakeGuest) { g.state.Phase = wire.PhasePrepared }))
	check(t, a.hub.records.update(func(tx *txn) error {
		recorded := transfer{ID: carry.Hello.Transfer, Purpose: wire.Migrate, Capsule: card.Ref, Source: card.instance, Target: carry.Target}
		transfers.put(tx, recorded.key(), recorded)
		return nil
	}))
	must(a.as(alice).Resume(ctx, card.Ref))
	if pending := must(a.hub.records.pending(nil)); len(pending) > 0 {
		t.Errorf("pending: %+v", pending)
	}
	check(t, a.call(card, "!"))
	eventually(t, "the target goes", func() bool { return !b.exists(target) })
}

func TestTransferThatWasNeverBegunLeavesNothing(t *testing.T) {
	a, b := newSite(t), newSite(t)
	card := a.install(alice, "card")
	carry := a.begin(card, wire.Migrate, "card", b)
	carry.Hello.Transfer = wire.NewID()
	b.deafen(b.instanceOf(carry.Target), true)
	wantError(t, a.as(alice).Carry(t.Context(), carry), wire.Unavailable, "given up")
	if pending := must(a.hub.records.pending(nil)); len(pending) > 0 {
		t.Errorf("pending: %+v", pending)
	}
}

func TestOthersCarryOnlyWhatTheCapsuleHasBegun(t *testing.T) {
	a, b, ctx := newSite(t), newSite(t), t.Context()
	card := a.install(alice, "card")
	carry := a.begin(card, wire.Migrate, "card", b)
	madeUp, long := carry, carry
	madeUp.Hello.Transfer = wire.NewID()
	wantError(t, a.as(bob).Carry(ctx, madeUp), wire.Unavailable, "no such transfer")
	long.Target.Host = hubapi.Location{Machine: a.fake.machine, Address: strings.Repeat("a", maxAddress+1)}
	wantError(t, a.as(bob).Carry(ctx, long), wire.Invalid, "HOST:PORT")
	check(t, a.as(stranger).Carry(ctx, carry))
	check(t, a.as(bob).Carry(ctx, carry))
	check(t, b.call(card, "!"))
}

func (s *site) answerFor(target hubapi.Target, answer func(wire.Decision) *wire.Signed[wire.Concluded]) {
	check(s, s.fake.with(s.instanceOf(target), func(g *fakeGuest) { g.answer = answer }))
}

func falselyConcluded(decision wire.Decision) *wire.Signed[wire.Concluded] {
	return new(wire.Sign(stranger, wire.Concluded{Transfer: decision.Transfer}))
}

func TestATargetsWordEndsNoCapsule(t *testing.T) {
	a, b := newSite(t), newSite(t)
	card := a.install(alice, "card")
	carry := a.begin(card, wire.Migrate, "card", b)
	carry.Hello.Transfer = wire.NewID()
	b.answerFor(carry.Target, falselyConcluded)
	err := a.as(alice).Carry(t.Context(), carry)
	check(t, a.call(card, "!"))
	wantError(t, err, wire.Unavailable, "given up")
}

func TestAShareThatIsCalledAMoveKeepsItsSource(t *testing.T) {
	a, b, ctx := newSite(t), newSite(t), t.Context()
	card := a.install(alice, "card")
	carry := a.begin(card, wire.Share, "copy", b)
	carry.Hello.Purpose = wire.Migrate
	carry.Target = must(b.as(bob).Create(ctx, hubapi.Create{Purpose: wire.Migrate, Capsule: card.Ref}))
	check(t, a.as(bob).Carry(ctx, carry))
	check(t, a.call(card, "!"))
}

func TestACommitIsKeptUntilItsTargetSigns(t *testing.T) {
	for name, answer := range map[string]func(wire.Decision) *wire.Signed[wire.Concluded]{
		"another key": falselyConcluded,
		"null":        func(wire.Decision) *wire.Signed[wire.Concluded] { return nil },
	} {
		t.Run(name, func(t *testing.T) {
			a, b, ctx := newSite(t), newSite(t), t.Context()
			card := a.install(alice, "card")
			carry := a.begin(card, wire.Migrate, "card", b)
			b.answerFor(carry.Target, answer)
			wantError(t, a.as(alice).Carry(ctx, carry), wire.Unavailable, "has committed")
			b.answerFor(carry.Target, nil)
			// An attempt in the background may have had the false answer, and Resume waits it out.
			must(a.as(alice).Resume(ctx, card.Ref))
			check(t, b.call(card, "!"))
		})
	}
}

func TestCopyTakesNoName(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	card := s.install(alice, "card")
	check(t, s.as(bob).Carry(ctx, s.begin(card, wire.Share, "card", s)))
	if c := s.as(alice); must(c.Find(ctx, card.Owner, "card")).Ref != card.Ref || len(must(c.List(ctx))) != 2 {
		t.Error("the copy took its source's name, or is not listed")
	}
}

func TestMergeIntoAnAggregate(t *testing.T) {
	a, b, ctx := newSite(t), newSite(t), t.Context()
	hers, his := a.install(alice, "clicks"), a.install(bob, "clicks")
	first := a.begin(hers, wire.Merge, "crowd", b)
	check(t, a.as(alice).Carry(ctx, first))
	aggregate := hubapi.Ref{Owner: hers.Owner, ID: wire.DeriveID(hers.ID, first.Hello.Transfer)}
	second := a.begin(his, wire.Merge, "crowd", b)
	second.Target = must(b.as(bob).Admit(ctx, aggregate))
	check(t, a.as(bob).Carry(ctx, second))
	if g, _ := b.fake.peek(b.instanceOf(first.Target)); len(g.joined) != 2 {
		t.Errorf("the aggregate concluded %d merges", len(g.joined))
	}
	check(t, errors.Join(a.call(hers, "!"), a.call(his, "!")))
	wantError(t, b.as(bob).Remove(ctx, aggregate), wire.Denied, "neither")
}
