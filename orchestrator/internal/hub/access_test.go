package hub

import (
	"bytes"
	"crypto/ed25519"
	"io"
	"testing"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

func TestNobodyManagesAnothersCapsule(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	card := s.install(alice, "card")
	for _, key := range []ed25519.PrivateKey{bob, stranger} {
		c := s.as(key)
		for _, err := range []error{
			c.Stop(ctx, card.Ref), c.Start(ctx, card.Ref), c.Remove(ctx, card.Ref), errOf(c.Logs(ctx, card.Ref)),
			c.Configure(ctx, card.Ref, hubapi.Resources{}), c.Snapshot(ctx, card.Ref, io.Discard), errOf(c.Admit(ctx, card.Ref)),
			errOf(c.Restore(ctx, hubapi.Restore{Capsule: card.Ref}, bytes.NewReader(nil))),
			errOf(c.Restore(ctx, hubapi.Restore{Capsule: hubapi.Ref{Owner: card.Owner}}, bytes.NewReader(nil))),
		} {
			wantError(t, err, wire.Denied, "neither the capsule's owner")
		}
		if listed := must(c.List(ctx)); len(listed) > 0 {
			t.Errorf("another key lists %+v", listed)
		}
	}
	c := s.as(stranger)
	wantError(t, errOf(c.Describe(ctx, card.Ref)), wire.Denied, "neither")
	wantError(t, errOf(c.Find(ctx, card.Owner, "none")), wire.Denied, "neither")
	wantError(t, c.Carry(ctx, hubapi.Carry{Source: card.Ref}), wire.Denied, "neither")
	wantError(t, errOf(c.PutImage(ctx, []byte("image"))), wire.Denied, "does not let")
	wantError(t, errOf(c.Create(ctx, hubapi.Create{Purpose: wire.Upgrade, Capsule: card.Ref})), wire.Denied, "does not let")

	// Bob uses her name and even her id, and gets a capsule of his own.
	his, conclude := s.prepare(bob, hubapi.Create{Name: "card", Capsule: hubapi.Ref{Owner: policies.KeyOf(bob), ID: card.ID}})
	check(t, conclude())
	root := s.as(operator)
	if must(root.Find(ctx, card.Owner, "card")).Instance != card.instance || must(root.Find(ctx, his.Owner, "card")).Instance != his.instance {
		t.Error("names are not scoped by owner")
	}
	wantError(t, errOf(s.as(bob).Create(ctx, hubapi.Create{Purpose: wire.Share, Capsule: card.Ref, Name: "card"})), wire.Invalid, "already has")
	check(t, root.Remove(ctx, card.Ref))
	wantError(t, s.call(card, "!"), wire.NotFound, "no such capsule")
	check(t, s.call(his, "!"))
}

func TestGuestCannotShowAnothersChain(t *testing.T) {
	s := newSite(t)
	card := s.install(alice, "card")
	// A longer chain than the one at this host would replace it.
	link := wire.Link{Purpose: wire.Migrate, Capsule: card.ID, Name: "card", Machine: s.fake.machine}
	chain := *s.guest(card).state.Chain
	chain.Links = append(chain.Links[:1:1], wire.Sign(s.guest(card).key, link))

	hostile, conclude := s.prepare(bob, hubapi.Create{Measurement: wire.Digest{1}})
	check(t, s.fake.with(hostile.instance, func(g *fakeGuest) { g.state = wire.GuestState{Phase: wire.PhaseServing, Chain: &chain} }))
	wantError(t, conclude(), wire.Untrusted, "another guest")
	if must(s.hub.records.locate(card.Ref)).ID != card.instance {
		t.Error("the capsule was taken over")
	}
}

// arrive has a new instance show a chain, as a guest of the key's own making could.
func (s *site) arrive(key ed25519.PrivateKey, create hubapi.Create, chain wire.Chain) (wire.ID, error) {
	id := s.instanceOf(must(s.as(key).Create(s.Context(), create)))
	check(s, s.fake.with(id, func(g *fakeGuest) { g.state = wire.GuestState{Phase: wire.PhaseServing, Chain: &chain} }))
	g := s.hub.hold(id)
	defer g.release()
	return id, errOf(g.refresh(s.Context()))
}

// chainOf returns a chain in which the owner signs every link.
func (s *site) chainOf(owner ed25519.PrivateKey, id wire.ID, moves int) wire.Chain {
	chain := wire.Chain{Owner: policies.KeyOf(owner)}
	link := wire.Link{Purpose: wire.Install, Capsule: id, Guest: chain.Owner, Machine: s.fake.machine}
	for range 1 + moves {
		chain.Links = append(chain.Links, wire.Sign(owner, link))
		link.Purpose = wire.Migrate
	}
	return chain
}

func TestNoChainButItsOwnReplacesAnAggregate(t *testing.T) {
	a, b := newSite(t), newSite(t, unswept)
	hers := a.install(bob, "clicks")
	merge := a.begin(hers, wire.Merge, "crowd", b)
	check(t, a.as(bob).Carry(t.Context(), merge))
	aggregate := hubapi.Ref{Owner: hers.Owner, ID: wire.DeriveID(hers.ID, merge.Hello.Transfer)}
	home := must(b.hub.records.locate(aggregate)).ID
	_, err := b.arrive(bob, hubapi.Create{Purpose: wire.Upgrade, Capsule: aggregate}, b.chainOf(bob, aggregate.ID, 2))
	wantError(t, err, wire.Invalid, "already has")
	if must(b.hub.records.locate(aggregate)).ID != home {
		t.Error("its first member has replaced the aggregate")
	}
}

func TestAnUpgradeGainsNoCapsule(t *testing.T) {
	s := newSite(t, unswept)
	// Bob installs for an owner who may not.
	ref := hubapi.Ref{Owner: policies.KeyOf(stranger), ID: wire.NewID()}
	must(s.arrive(bob, hubapi.Create{Purpose: wire.Install, Capsule: ref}, s.chainOf(stranger, ref.ID, 0)))
	s.install(bob, "second")
	upgrade := hubapi.Create{Purpose: wire.Upgrade, Capsule: ref}
	wantError(t, errOf(s.arrive(stranger, upgrade, s.chainOf(stranger, wire.NewID(), 0))), wire.Untrusted, "another capsule")
	if next := must(s.arrive(stranger, upgrade, s.chainOf(stranger, ref.ID, 1))); must(s.hub.records.locate(ref)).ID != next {
		t.Error("the upgrade has not replaced its source")
	}
	wantError(t, errOf(s.as(bob).Create(s.Context(), hubapi.Create{Purpose: wire.Install})), wire.Limit, "quota of 2")
}

func TestAClaimGivesNoPowerOverAnInstance(t *testing.T) {
	s, ctx := newSite(t, unswept), t.Context()
	// The records have lost Alice's capsule, and a snapshot of Bob's names its instance.
	card, his := s.install(alice, "card"), hubapi.Ref{Owner: policies.KeyOf(bob), ID: wire.NewID()}
	check(t, s.hub.records.update(func(tx *txn) error {
		tx.unlist(card.Ref)
		tx.save(instance{ID: card.instance, Stage: claimed, Creator: his.Owner, Ref: his})
		capsules.put(tx, refKey(his), entry{Instance: card.instance})
		return nil
	}))
	for _, err := range []error{
		s.as(bob).Remove(ctx, his),
		errOf(s.arrive(bob, hubapi.Create{Purpose: wire.Migrate, Capsule: his}, s.chainOf(bob, his.ID, 1))),
		s.as(stranger).Permit(ctx, his, wire.Signed[wire.Permit]{}),
	} {
		wantError(t, err, wire.Unavailable, "being restored")
	}
	if stage := must(s.hub.records.instance(card.instance)).Stage; stage != claimed {
		t.Errorf("the instance is %s", stage)
	}
}

func TestPermits(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	card, c := s.install(alice, "card"), s.as(stranger)
	guest, permit := s.guest(card).key, wire.Permit{Holder: policies.KeyOf(stranger), Right: wire.RightRun, Nonce: c.Info().Nonce}
	wantError(t, c.Permit(ctx, card.Ref, wire.Sign(stranger, permit)), wire.Untrusted, "not signed")
	wantError(t, s.as(stranger).Permit(ctx, card.Ref, wire.Sign(guest, permit)), wire.Untrusted, "another key or connection")
	check(t, c.Permit(ctx, card.Ref, wire.Sign(guest, permit)))
	check(t, c.Stop(ctx, card.Ref))
	wantError(t, c.Snapshot(ctx, card.Ref, io.Discard), wire.Denied, "neither")
	wantError(t, c.Remove(ctx, card.Ref), wire.Denied, "neither")
}

func TestQuotas(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	first, c := s.install(bob, "first"), s.as(bob)
	must(c.Create(ctx, hubapi.Create{Purpose: wire.Install}))
	wantError(t, errOf(c.Create(ctx, hubapi.Create{Purpose: wire.Install})), wire.Limit, "quota of 2")
	wantError(t, c.Configure(ctx, first.Ref, hubapi.Resources{MemoryMiB: 65}), wire.Limit, "up to 64 MiB")
	wantError(t, c.Configure(ctx, first.Ref, hubapi.Resources{Egress: []string{"no port"}}), wire.Invalid, "HOST:PORT")
	check(t, c.Remove(ctx, first.Ref))
	s.install(bob, "second")
	must(c.PutImage(ctx, []byte("unused"))) // which stops counting
	for i := range maxImagesPerKey {
		must(c.PutImage(ctx, []byte{byte(i)}))
	}
	wantError(t, errOf(c.PutImage(ctx, []byte("one more"))), wire.Limit, "images")
}

func TestTicketReachesOnlyItsTransfer(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	target := must(s.as(alice).Create(ctx, hubapi.Create{Purpose: wire.Migrate}))
	peer := must(hubapi.OpenTarget(ctx, nil, target))
	defer peer.Close()
	wantError(t, errOf(wire.OpDecide.Do(ctx, peer, wire.Decide{})), wire.Denied, "does not allow")
	wantError(t, errOf(wire.OpOffer.Do(ctx, peer, wire.Hello{Purpose: wire.Install})), wire.Invalid, "not made for")
	target.Ticket = wire.NewID()
	wantError(t, errOf(hubapi.OpenTarget(ctx, nil, target)), wire.NotFound, "no instance")
}

func TestHubNeedsItsMachinesWord(t *testing.T) {
	s := newSite(t, func(s *site) { s.config.Key = newKey() })
	wantError(t, errOf(hubapi.Connect(t.Context(), nil, s.address, &s.fake.machine, alice)), wire.Untrusted, "lacks the key")
	s.config.Certificate = wire.Sign(s.config.Key, hubapi.HubCertificate{Machine: s.fake.machine, Hub: policies.KeyOf(s.config.Key)})
	s.restart()
	wantError(t, errOf(hubapi.Connect(t.Context(), nil, s.address, &s.fake.machine, alice)), wire.Untrusted, "not signed")
}
