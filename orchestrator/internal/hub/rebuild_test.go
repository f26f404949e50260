package hub

import (
	"errors"
	"testing"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// reopenWith restarts the hub with these records, or none, and no mirror.
func (s *site) reopenWith(records []byte) {
	dir := s.config.Dir
	check(s, errors.Join(s.hub.Close(), dir.Remove(recordsFile), dir.Remove(mirrorFile)))
	if records != nil {
		check(s, dir.WriteFile(recordsFile, records, 0o600))
	}
	s.open()
}

// copyRecords waits out a commit.
func (s *site) copyRecords() []byte {
	s.hub.records.writing.Lock()
	defer s.hub.records.writing.Unlock()
	return must(s.config.Dir.ReadFile(recordsFile))
}

// beginUpgrade is begin for an upgrade, which keeps the capsule's id.
func (s *site) beginUpgrade(c capsule, name string) hubapi.Carry {
	carry := s.begin(c, wire.Upgrade, name, s)
	check(s, s.fake.with(c.instance, func(g *fakeGuest) {
		g.begun[carry.Hello.Transfer] = wire.Link{Purpose: wire.Upgrade, Transfer: carry.Hello.Transfer, Capsule: c.ID, Name: name}
	}))
	return carry
}

func (s *site) eventuallyAnswers(c capsule) {
	s.Helper()
	eventually(s, "the capsule answers", func() bool { return s.call(c, "!") == nil })
}

func TestRecordsAreRebuiltFromTheGuests(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	card, conclude := s.prepare(bob, hubapi.Create{Name: "card", Resources: hubapi.Resources{MemoryMiB: 48}})
	check(t, conclude())
	other := s.install(bob, "other")
	unused := s.instanceOf(must(s.as(alice).Create(ctx, hubapi.Create{Purpose: wire.Install})))

	s.reopenWith([]byte("garbage"))
	check(t, s.call(card, "!"))
	found := must(s.as(bob).Find(ctx, card.Owner, "card"))
	if found.Ref != card.Ref || found.Resources.MemoryMiB != 48 || !found.Rebuilt {
		t.Errorf("the name finds %+v", found)
	}
	if listed := must(s.as(bob).List(ctx)); len(listed) != 2 || s.exists(unused) {
		t.Errorf("listed %+v; the blank instance is kept: %v", listed, s.exists(unused))
	}
	eventually(t, "a guest that was only asked sleeps", func() bool { return !s.guest(other).running })
	wantError(t, errOf(s.as(bob).Create(ctx, hubapi.Create{Purpose: wire.Install})), wire.Limit, "quota")
	wantError(t, s.call(capsule{}, "!"), wire.NotFound, "no such capsule")
	check(t, s.as(bob).Configure(ctx, card.Ref, found.Resources))
	if must(s.as(bob).Describe(ctx, card.Ref)).Rebuilt {
		t.Error("it still counts as lacking its egress")
	}
}

func TestAnInstanceThatCannotBeAskedIsNoMissingCapsule(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	card := s.install(alice, "card")
	refuse := func(refusal error) { check(t, s.fake.with(card.instance, func(g *fakeGuest) { g.refusal = refusal })) }
	refuse(wire.Errorf(wire.Failed, "no image"))
	s.reopenWith(nil)
	wantError(t, s.call(card, "!"), wire.Failed, "no image")
	wantError(t, errOf(s.as(alice).Describe(ctx, card.Ref)), wire.Failed, "cannot tell")
	refuse(nil)
	s.eventuallyAnswers(card)
}

func TestAMissingInstanceIsNoMissingCapsule(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	card := s.install(alice, "card")
	check(t, s.as(alice).Stop(ctx, card.Ref))
	state := newBlobs(s.config.Dir, card.instance, 100)
	check(t, errors.Join(state.write(wire.Write{Data: []byte("sealed")}), s.fake.Destroy(ctx, card.instance)))
	s.restart()
	wantError(t, s.call(card, "!"), wire.Untrusted, "vTPM")
	wantError(t, errOf(s.as(alice).Logs(ctx, card.Ref)), wire.Untrusted, "vTPM")
	recorded := s.copyRecords()

	s.reopenWith(nil)
	wantError(t, s.call(card, "!"), wire.Failed, "vTPM")
	if must(state.size()) == 0 {
		t.Fatal("the sealed state was deleted")
	}

	check(t, state.destroy())
	s.reopenWith(recorded)
	wantError(t, s.call(card, "!"), wire.Failed, "neither its vTPM nor its sealed state")
}

func TestAnOldCopyOfTheRecordsDeletesNoCapsule(t *testing.T) {
	s, ctx := newSite(t, func(s *site) { s.config.Limits.Pool = 1 }), t.Context()
	upgraded, removed := s.install(bob, "upgraded"), s.install(bob, "removed")
	// Past bob's quota, it may only replace its source.
	carry := s.beginUpgrade(upgraded, "upgraded")
	carry.Target = must(s.as(bob).Create(ctx, hubapi.Create{Purpose: wire.Upgrade, Capsule: upgraded.Ref}))
	prepared, conclude := s.prepare(alice, hubapi.Create{Name: "prepared"})
	var spare wire.ID
	eventually(t, "there is a spare", func() bool {
		s.hub.locked(func() {
			for _, p := range s.hub.pools {
				if len(p.spares) > 0 {
					spare = p.spares[0]
				}
			}
		})
		return spare != wire.ID{}
	})
	old := s.copyRecords()

	pooled, unknown := s.install(alice, "pooled"), s.install(alice, "unknown")
	if pooled.instance != spare {
		t.Fatal("the spare was not used")
	}
	check(t, errors.Join(conclude(), s.as(bob).Carry(ctx, carry), s.as(bob).Remove(ctx, removed.Ref)))
	eventually(t, "the upgrade's source goes", func() bool { return !s.exists(upgraded.instance) })

	s.pace.unused = time.Nanosecond
	s.reopenWith(old)
	eventually(t, "nothing is left to collect", func() (done bool) {
		check(t, s.hub.records.view(func(tx *txn) error {
			done = len(tx.loose()) == 0
			return nil
		}))
		return done
	})
	for _, c := range []capsule{upgraded, prepared, pooled, unknown} {
		check(t, s.call(c, "!"))
	}
	wantError(t, s.call(removed, "!"), wire.Failed, "neither its vTPM nor its sealed state")
}

// stall takes a transfer as far as its source's commit.
func (s *site) stall(carry hubapi.Carry, to *site) (resume func()) {
	target := to.instanceOf(carry.Target)
	to.deafen(target, true)
	wantError(s, s.as(alice).Carry(s.Context(), carry), wire.Unavailable, "has committed")
	return func() { to.deafen(target, false) }
}

func TestAMoveEndsThoughItsTargetLostItsRecords(t *testing.T) {
	a, b := newSite(t), newSite(t)
	card := a.install(alice, "card")
	resume := a.stall(a.begin(card, wire.Migrate, "card", b), b)
	b.reopenWith(nil)
	guessed := must(hubapi.OpenTarget(t.Context(), nil, hubapi.Target{Host: hubapi.Location{Address: b.address}}))
	defer guessed.Close()
	wantError(t, errOf(wire.OpConclude.Do(t.Context(), guessed, wire.Sign(stranger, wire.Decision{}))), wire.NotFound, "no instance")
	resume()
	b.eventuallyAnswers(card)
	eventually(t, "the tombstone goes", func() bool { return !a.exists(card.instance) })
}

func TestAMoveEndsThoughItsSourceLostItsRecords(t *testing.T) {
	a, b, ctx := newSite(t), newSite(t), t.Context()
	card := a.install(alice, "card")
	carry := a.begin(card, wire.Migrate, "card", b)
	resume := a.stall(carry, b)
	a.reopenWith(nil)
	resume()
	wantError(t, a.call(card, "!"), wire.Unavailable, "is moving")

	if told := must(b.as(bob).Awaited(ctx, card.Ref)); len(told) > 0 {
		t.Errorf("another installer gets %+v", told)
	}
	awaited := must(b.as(alice).Awaited(ctx, card.Ref))[0]
	carry.Hello.Transfer, carry.Target.Ticket = awaited.Transfer, awaited.Ticket
	check(t, a.as(alice).Carry(ctx, carry))
	check(t, b.call(card, "!"))
	wantError(t, a.call(card, "!"), wire.Moved, b.address)
}

func TestAnUpgradeEndsThoughTheRecordsWereLost(t *testing.T) {
	s := newSite(t)
	card := s.install(alice, "card")
	resume := s.stall(s.beginUpgrade(card, "card"), s)
	s.reopenWith(nil)
	resume()
	s.eventuallyAnswers(card)
	eventually(t, "the tombstone goes", func() bool { return !s.exists(card.instance) })
}

func TestAnInstallEndsThoughTheRecordsWereLost(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	card, _ := s.prepare(alice, hubapi.Create{Name: "card"})
	s.reopenWith(nil)
	c := s.as(alice)
	link := wire.Sign(alice, wire.Link{Purpose: wire.Install, Capsule: card.ID, Name: "card", Machine: s.fake.machine})
	must(wire.OpConclude.Do(ctx, c.Peer(must(c.Admit(ctx, card.Ref))), wire.Sign(alice, wire.Decision{Link: &link})))
	check(t, s.call(card, "!"))
}
