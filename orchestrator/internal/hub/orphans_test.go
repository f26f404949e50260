package hub

import (
	"context"
	"crypto/ed25519"
	"errors"
	"testing"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// breakGuest stops a guest, and refuses its boots until fix is called.
func (s *site) breakGuest(instance wire.ID) (fix func()) {
	check(s, s.fake.with(instance, func(g *fakeGuest) {
		g.refusal = wire.Errorf(wire.Failed, "no image")
		g.end()
	}))
	return func() { check(s, s.fake.with(instance, func(g *fakeGuest) { g.refusal = nil })) }
}

// takeAway moves a sleeping capsule's folders out of the host.
func (s *site) takeAway(c capsule) (putBack func()) {
	check(s, s.as(operator).Stop(s.Context(), c.Ref))
	s.fake.mu.Lock()
	defer s.fake.mu.Unlock()
	g := s.fake.guests[c.instance]
	delete(s.fake.guests, c.instance)
	return func() {
		s.fake.mu.Lock()
		defer s.fake.mu.Unlock()
		s.fake.guests[c.instance] = g
	}
}

func (s *site) installAs(owner ed25519.PrivateKey, ref hubapi.Ref) capsule {
	s.Helper()
	c, conclude := s.prepare(owner, hubapi.Create{Capsule: ref, Name: "usurper"})
	check(s, conclude())
	return c
}

func (s *site) copyOf(c capsule, carry hubapi.Carry) capsule {
	return capsule{hubapi.Ref{Owner: c.Owner, ID: wire.DeriveID(c.ID, carry.Hello.Transfer)}, s.instanceOf(carry.Target)}
}

func (s *site) isAt(c capsule) bool {
	record, _ := s.hub.records.locate(c.Ref)
	return record.ID == c.instance
}

func (s *site) eventuallyForgets(instance wire.ID) {
	s.Helper()
	eventually(s, "the record goes", func() bool { return errors.Is(errOf(s.hub.records.instance(instance)), errNoInstance) })
}

func TestAnOrphanWhoseIDWasTakenIsKept(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	card, conclude := s.prepare(alice, hubapi.Create{Name: "card"})
	old := s.copyRecords()
	check(t, conclude())
	fix := s.breakGuest(card.instance)
	s.reopenWith(old)
	usurper := s.installAs(alice, card.Ref)
	fix()
	eventually(t, "the orphan is asked", func() bool {
		record, _ := s.hub.records.instance(card.instance)
		return record.Stage != incoming || record.Phase == wire.PhaseServing
	})
	if record, _ := s.hub.records.instance(card.instance); record.Stage != incoming {
		t.Fatalf("the orphan's stage is %q", record.Stage)
	}
	check(t, s.as(alice).Remove(ctx, usurper.Ref))
	if !s.exists(card.instance) {
		t.Fatal("the orphan was removed with the capsule that had its id")
	}
	eventually(t, "the orphan has its id back", func() bool { return s.isAt(card) })
}

func TestAnAggregateTakesItsIDBackFromAnInstall(t *testing.T) {
	for _, lost := range []bool{false, true} {
		s := newSite(t)
		hers := s.install(alice, "clicks")
		merge := s.begin(hers, wire.Merge, "crowd", s)
		aggregate, old := s.copyOf(hers, merge), s.copyRecords()
		check(t, s.as(alice).Carry(t.Context(), merge))
		fix := s.breakGuest(aggregate.instance)
		if lost {
			old = nil
		}
		s.reopenWith(old)
		s.installAs(alice, aggregate.Ref)
		fix()
		eventually(t, "the aggregate has its id back", func() bool { return s.isAt(aggregate) && s.hub.orphans.count() == 0 })
		wantError(t, errOf(s.as(alice).Find(t.Context(), hers.Owner, "usurper")), wire.NotFound, "no such capsule")
	}
}

func TestAnAggregateDisplacesNoShare(t *testing.T) {
	s, parent := newSite(t, unswept), hubapi.Ref{Owner: policies.KeyOf(alice), ID: wire.NewID()}
	arrive := func(purpose wire.Purpose) error {
		chain := s.chainOf(alice, parent.ID, 0)
		link := wire.Link{Purpose: purpose, Capsule: wire.DeriveID(parent.ID, wire.ID{}), Machine: s.fake.machine}
		chain.Links = append(chain.Links, wire.Sign(alice, link))
		return errOf(s.arrive(bob, hubapi.Create{Purpose: purpose, Capsule: parent, Name: "copy"}, chain))
	}
	check(t, arrive(wire.Share))
	wantError(t, arrive(wire.Merge), wire.Invalid, "that owner and id")
}

// slowStarts is a launcher whose boots begin late.
type slowStarts struct{ *fakeLauncher }

func (l slowStarts) Start(ctx context.Context, id wire.ID) error {
	if g, _ := l.peek(id); g.state.Phase != wire.PhaseBlank {
		time.Sleep(300 * time.Millisecond)
	}
	return l.fakeLauncher.Start(ctx, id)
}

func TestAnInstallWaitsForTheRebuild(t *testing.T) {
	s := newSite(t)
	card := s.install(alice, "card")
	s.config.Launcher = slowStarts{s.fake}
	s.reopenWith(nil)
	wantError(t, errOf(s.as(alice).Create(t.Context(), hubapi.Create{Purpose: wire.Install, Capsule: card.Ref})), wire.Invalid, "that owner and id")
}

func TestACapsuleWhoseFoldersAreAwayKeepsItsRecord(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	card, gone := s.install(alice, "card", "gateway.example:443"), s.install(alice, "gone")
	s.install(alice, "other")
	unconcluded, _ := s.prepare(alice, hubapi.Create{Name: "unconcluded"})
	putBack := s.takeAway(card)
	s.takeAway(gone)
	check(t, s.fake.Destroy(ctx, unconcluded.instance))
	s.restart()
	s.eventuallyForgets(unconcluded.instance)
	wantError(t, s.call(card, "!"), wire.Failed, "neither its vTPM nor its sealed state")
	putBack()
	check(t, s.call(card, "!"))
	if egress := must(s.as(alice).Describe(ctx, card.Ref)).Resources.Egress; len(egress) != 1 {
		t.Errorf("its egress is %q", egress)
	}
	check(t, s.as(alice).Remove(ctx, gone.Ref))
	wantError(t, s.call(gone, "!"), wire.NotFound, "no such capsule")
}

func TestARecordIsKeptIfItsFoldersAreBack(t *testing.T) {
	s := newSite(t)
	card, conclude := s.prepare(alice, hubapi.Create{Name: "card"})
	check(t, errors.Join(s.hub.forgetVanished([]wire.ID{card.instance}), conclude()))
}

func TestAnOldCopyOfTheRecordsLetsANameBeInstalledAgain(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	first := s.install(alice, "card")
	old := s.copyRecords()
	check(t, s.as(alice).Remove(ctx, first.Ref))
	s.reopenWith(old)
	second := s.install(alice, "card")
	if found := must(s.as(alice).Find(ctx, second.Owner, "card")); found.Ref != second.Ref {
		t.Errorf("the name finds %+v", found)
	}
	s.restart()
	s.eventuallyForgets(first.instance)
	must(s.as(alice).Find(ctx, second.Owner, "card"))
}

func TestAnOldRecordDrawsNoCallerOfAFleet(t *testing.T) {
	t.Parallel()
	f, a, b, c := newTestFleet(t)
	card := b.install(alice, "card")
	old := b.copyRecords()
	check(t, b.as(alice).Carry(t.Context(), b.begin(card, wire.Migrate, "card", c)))
	eventually(t, "the tombstone goes", func() bool { return !b.exists(card.instance) })
	b.reopenWith(old)
	f.say(nil, nil, b)
	_, err := hubapi.OpenSession(t.Context(), nil, a.address, card.Ref)
	if moved, _ := errors.AsType[*hubapi.MovedError](err); moved == nil || moved.To.Address != c.address {
		t.Errorf("the caller is told: %v", err)
	}
}

func TestABrokenTargetCastsDoubtOnlyOnItsOwnCapsule(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	broken, _ := s.prepare(bob, hubapi.Create{Name: "broken"})
	s.breakGuest(broken.instance)
	s.restart()
	c := s.as(operator)
	for _, ref := range []hubapi.Ref{{Owner: broken.Owner, ID: wire.NewID()}, {Owner: policies.KeyOf(alice), ID: broken.ID}} {
		wantError(t, s.call(capsule{Ref: ref}, "!"), wire.NotFound, "no such capsule")
		wantError(t, errOf(c.Describe(ctx, ref)), wire.NotFound, "no such capsule")
		wantError(t, errOf(c.Find(ctx, ref.Owner, "other")), wire.NotFound, "no such capsule")
		wantError(t, c.Remove(ctx, ref), wire.NotFound, "no such capsule")
	}
	wantError(t, s.call(broken, "!"), wire.Failed, "cannot tell")
	wantError(t, errOf(c.Describe(ctx, broken.Ref)), wire.Failed, "cannot tell")
	wantError(t, errOf(c.Find(ctx, broken.Owner, "broken")), wire.Failed, "cannot tell")
	wantError(t, errOf(c.Logs(ctx, broken.Ref)), wire.Failed, "cannot tell")
	check(t, c.Remove(ctx, broken.Ref))
	wantError(t, s.call(broken, "!"), wire.NotFound, "no such capsule")
}

func TestABrokenTargetOfAShareMayBeTheCopy(t *testing.T) {
	s := newSite(t)
	card := s.install(alice, "card")
	share := s.begin(card, wire.Share, "copy", s)
	copied, old := s.copyOf(card, share), s.copyRecords()
	check(t, s.as(alice).Carry(t.Context(), share))
	s.breakGuest(copied.instance)
	s.reopenWith(old)
	wantError(t, s.call(copied, "!"), wire.Failed, "cannot tell")
	wantError(t, s.call(capsule{}, "!"), wire.NotFound, "no such capsule")
}

func TestARebuildGivesANameToTheOriginal(t *testing.T) {
	s := newSite(t)
	card := s.install(alice, "card")
	share := s.begin(card, wire.Share, "card", s)
	copied := s.copyOf(card, share)
	check(t, s.as(alice).Carry(t.Context(), share))
	for _, late := range []capsule{card, copied} {
		fix := s.breakGuest(late.instance)
		s.reopenWith(nil)
		check(t, s.hub.awaitRebuild(t.Context()))
		fix()
		s.eventuallyAnswers(late)
		if found := must(s.as(alice).Find(t.Context(), card.Owner, "card")); found.Ref != card.Ref {
			t.Errorf("the name finds %+v", found)
		}
	}
}
