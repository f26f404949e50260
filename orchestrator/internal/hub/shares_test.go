package hub

import (
	"crypto/ed25519"
	"io"
	"net/netip"
	"testing"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// announceImage begins an upload on a new connection, and leaves it idle.
func (s *site) announceImage(key ed25519.PrivateKey, size int) (*hubapi.Control, error) {
	c := s.as(key)
	return c, errOf(hubapi.OpPutImage.Do(s.Context(), c, hubapi.ImagePart{Size: size}))
}

func TestOneKeyCannotHoldAllImageBuffers(t *testing.T) {
	const parallel = 16
	s, ctx := newSite(t), t.Context()
	var last *hubapi.Control
	for range parallel {
		last = must(s.announceImage(alice, image.MaxSize/parallel))
	}
	wantError(t, errOf(s.announceImage(alice, 1)), wire.Unavailable, "other images of")
	must(s.announceImage(bob, image.MaxSize))
	wantError(t, errOf(s.announceImage(operator, 1)), wire.Unavailable, "busy")
	check(t, last.Close())
	eventually(t, "a retry is let in", func() bool { return errOf(s.as(alice).PutImage(ctx, []byte("image"))) == nil })
}

func TestAPermitGainsNoImageBuffer(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	card, c := s.install(alice, "card"), s.as(stranger)
	fetch := func() error { return errOf(hubapi.OpGetImage.Do(ctx, c, hubapi.ImagePart{})) }
	wantError(t, fetch(), wire.Denied, "does not let")
	permit := wire.Permit{Holder: policies.KeyOf(stranger), Right: wire.RightRun, Nonce: c.Info().Nonce}
	check(t, c.Permit(ctx, card.Ref, wire.Sign(s.guest(card).key, permit)))
	check(t, fetch())
	must(s.announceImage(alice, image.MaxSize))
	wantError(t, fetch(), wire.Unavailable, "other images of")
}

func TestAnUpgradeWhoseSourceHasLeftNeedsAPlaceOfItsOwn(t *testing.T) {
	for name, test := range map[string]struct {
		owner              ed25519.PrivateKey
		drain, move, taken bool
	}{
		"no installer":        {owner: stranger},
		"no installer, moved": {owner: stranger, move: true},
		"at the quota":        {owner: bob},
		"drained":             {owner: alice, drain: true},
		"with room":           {owner: alice, taken: true},
	} {
		t.Run(name, func(t *testing.T) {
			s, ctx := newSite(t, unswept), t.Context()
			ref := hubapi.Ref{Owner: policies.KeyOf(test.owner), ID: wire.NewID()}
			must(s.arrive(bob, hubapi.Create{Purpose: wire.Install, Capsule: ref}, s.chainOf(test.owner, ref.ID, 0)))
			s.install(bob, "second")
			must(hubapi.OpDrain.Do(ctx, s.as(operator), test.drain))
			next := s.instanceOf(must(s.as(test.owner).Create(ctx, hubapi.Create{Purpose: wire.Upgrade, Capsule: ref})))
			if test.move {
				move := transfer{Purpose: wire.Migrate, Capsule: ref, Source: must(s.hub.records.locate(ref)).ID}
				check(t, s.hub.conclude(move, true))
			} else {
				check(t, s.as(test.owner).Remove(ctx, ref))
			}
			s.restart()
			err := s.hub.learn(next, wire.GuestState{Phase: wire.PhaseServing, Chain: new(s.chainOf(test.owner, ref.ID, 1))})
			if must(s.hub.Holds(ref)) != test.taken {
				t.Fatalf("taken is not %t: %v", test.taken, err)
			}
			if !test.taken {
				wantError(t, err, wire.Limit, "has since left")
			}
		})
	}
}

func TestAFirstMemberMakesNoGuestBesideAnAggregate(t *testing.T) {
	s, owner, member := newSite(t, unswept), policies.KeyOf(stranger), wire.NewID()
	chain := s.chainOf(stranger, member, 0)
	merge := wire.Link{Purpose: wire.Merge, Capsule: wire.DeriveID(member, wire.ID{}), Machine: s.fake.machine}
	chain.Links = append(chain.Links, wire.Sign(stranger, merge))
	must(s.arrive(bob, hubapi.Create{Purpose: wire.Merge, Capsule: hubapi.Ref{Owner: owner, ID: member}}, chain))
	upgrade := hubapi.Create{Purpose: wire.Upgrade, Capsule: hubapi.Ref{Owner: owner, ID: merge.Capsule}}
	wantError(t, errOf(s.as(stranger).Create(t.Context(), upgrade)), wire.Denied, "does not let")
}

func TestAnOverheardTicketIsRationedOnAControlConnectionToo(t *testing.T) {
	s, ctx := newSite(t, unswept), t.Context()
	card := s.install(alice, "card")
	target := must(s.as(alice).Admit(ctx, card.Ref))
	check(t, s.as(alice).Stop(ctx, card.Ref))
	for range wastedPerCapsule {
		s.hub.wakes.wasted(waker{source: netip.MustParsePrefix("127.0.0.1/32")}, card.instance)
	}
	wantError(t, errOf(wire.OpReceive.Do(ctx, s.as(stranger).Peer(target), wire.Parcel{})), wire.Limit, "woke a capsule")
	must(wire.OpReceive.Do(ctx, s.as(alice).Peer(target), wire.Parcel{}))
}

func TestUnfetchedSnapshotsDoNotPileUp(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	hers, his := s.install(alice, "card"), s.install(bob, "card")
	var last *hubapi.Control
	for range maxDownloads {
		last = s.as(alice)
		must(hubapi.OpSnapshot.Do(ctx, last, hers.Ref))
	}
	wantError(t, s.as(alice).Snapshot(ctx, hers.Ref, io.Discard), wire.Unavailable, "being fetched")
	check(t, s.as(bob).Snapshot(ctx, his.Ref, io.Discard))
	check(t, last.Snapshot(ctx, hers.Ref, io.Discard))
}
