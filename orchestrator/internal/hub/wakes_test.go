package hub

import (
	"context"
	"crypto/ed25519"
	"errors"
	"net"
	"net/netip"
	"testing"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

var loopbackSource = netip.MustParsePrefix("127.0.0.1/32")

// lockedOut installs a capsule of an owner who may not install, puts it to
// sleep, and uses up all the wakes of the loopback address.
func (s *site) lockedOut(owner ed25519.PrivateKey) capsule {
	ref := hubapi.Ref{Owner: policies.KeyOf(owner), ID: wire.NewID()}
	ctx, c := s.Context(), s.as(alice)
	target := must(c.Create(ctx, hubapi.Create{Purpose: wire.Install, Capsule: ref, Name: ref.ID.String()}))
	offer := must(wire.OpOffer.Do(ctx, c.Peer(target), wire.Hello{Purpose: wire.Install, Capsule: ref.ID}))
	must(wire.OpReceive.Do(ctx, c.Peer(target), wire.Parcel{Sealed: wire.Encode(wire.Chain{Owner: ref.Owner})}))
	link := wire.Sign(owner, wire.Link{Purpose: wire.Install, Capsule: ref.ID, Name: ref.ID.String(), Guest: offer.Guest, Machine: s.fake.machine})
	must(wire.OpConclude.Do(ctx, c.Peer(target), wire.Sign(owner, wire.Decision{Link: &link})))
	card := capsule{ref, s.instanceOf(target)}
	s.sleep(card)
	for range 2 * wastedPerSource {
		s.hub.wakes.wasted(waker{source: loopbackSource}, card.instance)
	}
	wantError(s, s.call(card, "!"), wire.Limit, "from your address")
	return card
}

// sleep stops a guest as if it had been idle.
func (s *site) sleep(c capsule) {
	g := s.hub.hold(c.instance)
	defer g.release()
	check(s, g.stop(s.Context(), "idle", func(*run) bool { return true }))
}

// wakeAs wakes a capsule through the hub at address, makes no call, and has it sleep.
func (s *site) wakeAs(key ed25519.PrivateKey, c capsule, address string) error {
	conn, err := hubapi.OpenAs(s.Context(), nil, address, c.Ref, hubapi.Through, key)
	if err == nil {
		conn.Close()
		s.sleep(c)
	}
	return err
}

// wakesOf counts the wakes that are wasted until the hub refuses one, up to a hundred.
func (s *site) wakesOf(key func() ed25519.PrivateKey, c capsule) (wakes int) {
	for ; wakes < 100; wakes++ {
		if err := s.wakeAs(key(), c, s.address); err != nil {
			wantError(s, err, wire.Limit, "made no allowed call")
			break
		}
	}
	return wakes
}

func always(key ed25519.PrivateKey) func() ed25519.PrivateKey {
	return func() ed25519.PrivateKey { return key }
}

func TestOwnerAndOperatorWakeWhateverTheirAddressHasWasted(t *testing.T) {
	t.Parallel()
	s, owner := newSite(t), newKey()
	card := s.lockedOut(owner)
	s.wakesOf(newKey, card)
	for range wastedPerCapsule + 1 {
		check(t, s.wakeAs(owner, card, s.address))
		check(t, s.wakeAs(operator, card, s.address))
	}
}

func TestOwnerWakesThroughARelayingHub(t *testing.T) {
	t.Parallel()
	_, a, _, c := newTestFleet(t)
	owner := newKey()
	check(t, c.wakeAs(owner, c.lockedOut(owner), a.address))
}

func TestDeniedServiceLeavesItsNeighbourWakes(t *testing.T) {
	t.Parallel()
	s, shop := newSite(t), newKey()
	card := s.lockedOut(newKey())
	if wakes := s.wakesOf(always(stranger), card); wakes != wastedPerKeyCapsule {
		t.Errorf("the denied service got %d wakes", wakes)
	}
	for range 2 * wastedPerSource { // as if it had woken that many at once
		s.hub.wakes.wasted(waker{loopbackSource, new(policies.KeyOf(stranger))}, wire.NewID())
	}
	for range wastedPerCapsule + 1 {
		conn := must(hubapi.OpenAs(t.Context(), nil, s.address, card.Ref, hubapi.Redirect, shop))
		check(t, s.call(card, "!"))
		conn.Close()
		s.sleep(card)
	}
}

func TestNewKeysGiveNoFreeWakes(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	card := s.lockedOut(newKey())
	if wakes := s.wakesOf(newKey, card); wakes != wastedPerCapsule {
		t.Errorf("a new key each time got %d wakes", wakes)
	}
	if wakes := s.wakesOf(always(bob), card); wakes != wastedPerKeyCapsule {
		t.Errorf("an installer at that address then got %d wakes", wakes)
	}
}

func TestWakeRequestMustBeTheOwnersAndFresh(t *testing.T) {
	t.Parallel()
	s, owner := newSite(t), newKey()
	card := s.lockedOut(owner)
	limited, _ := errors.AsType[*hubapi.WakeLimitError](s.call(card, "!"))
	request := hubapi.WakeRequest{Key: policies.KeyOf(owner), Capsule: card.Ref, Challenge: limited.Challenge}
	send := func(key ed25519.PrivateKey, request hubapi.WakeRequest) error {
		conn, err := hubapi.PassOn(t.Context(), nil, s.address, hubapi.Opening{Session: &card.Ref, Wake: new(wire.Sign(key, request))})
		if err == nil {
			conn.Close()
		}
		return err
	}
	forAnother := request
	forAnother.Capsule.ID = wire.NewID()
	wantError(t, send(owner, forAnother), wire.Limit, "from your address")
	wantError(t, send(stranger, request), wire.Limit, "from your address")
	check(t, send(owner, request))
	s.sleep(card)
	for range 2 { // the first refusal makes a new challenge
		wantError(t, send(owner, request), wire.Limit, "from your address")
	}
}

func TestOwnerWakesAtAHubThatSendsNoChallenge(t *testing.T) {
	t.Parallel()
	s, owner := newSite(t), newKey()
	card := s.lockedOut(owner)
	open := func(key ed25519.PrivateKey) error {
		refused := false
		conn, err := hubapi.OpenAs(t.Context(), func(ctx context.Context, network, address string) (net.Conn, error) {
			if refused {
				return hubapi.DialSystem(ctx, network, address)
			}
			refused = true
			near, far := net.Pipe()
			go func() {
				defer far.Close()
				must(wire.ReadFrame[hubapi.Opening](far, hubapi.MaxOpening))
				_ = wire.WriteFrame(far, hubapi.Welcome{Error: wire.Errorf(wire.Limit, "too many connections from your address woke a capsule and made no allowed call")})
			}()
			return near, nil
		}, s.address, card.Ref, hubapi.Redirect, key)
		if err == nil {
			conn.Close()
		}
		return err
	}
	wantError(t, open(stranger), wire.Limit, "from your address")
	check(t, open(owner))
}
