package hub

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// testFleet is hubs on loopback, with a directory that says what the test wants.
type testFleet struct {
	sites []*site
	// dials counts the connections between hubs.
	dials atomic.Int64

	mu      sync.Mutex
	claims  []*site
	trouble error
	dead    *site
	changed []hubapi.Ref
}

type testDirectory struct {
	*testFleet
	self *site
}

const testCapacity = 2

func (f *testFleet) member(s *site) hubapi.Member {
	return hubapi.Member{Location: hubapi.Location{Address: s.address, Machine: s.fake.machine}, Alive: s != f.dead, Labels: hubapi.Labels{"zone": "eu"}}
}

func (d testDirectory) View(load hubapi.Load) hubapi.Fleet {
	d.mu.Lock()
	defer d.mu.Unlock()
	members := []hubapi.Member{d.member(d.self)}
	members[0].Load = load
	for _, s := range d.sites {
		if s != d.self {
			members = append(members, d.member(s))
		}
	}
	return hubapi.Fleet{Members: members}
}

func (d testDirectory) Lookup(context.Context, hubapi.Ref) (claimants []hubapi.Member, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, s := range d.claims {
		claimants = append(claimants, d.member(s))
	}
	return claimants, d.trouble
}

func (testDirectory) Capacity() int { return testCapacity }

func (d testDirectory) Changed(ref hubapi.Ref) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.changed = append(d.changed, ref)
}

func (f *testFleet) say(trouble error, dead *site, claims ...*site) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.trouble, f.dead, f.claims = trouble, dead, claims
}

func newTestFleet(t *testing.T) (f *testFleet, a, b, c *site) {
	f = &testFleet{}
	for range 3 {
		s := newSite(t, func(s *site) {
			s.config.Directory = testDirectory{f, s}
			s.config.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
				f.dials.Add(1)
				f.mu.Lock()
				dead := f.dead
				f.mu.Unlock()
				if dead != nil && address == dead.address {
					return nil, errors.New("no route")
				}
				return new(net.Dialer).DialContext(ctx, network, address)
			}
		})
		f.mu.Lock()
		f.sites = append(f.sites, s)
		f.mu.Unlock()
	}
	return f, f.sites[0], f.sites[1], f.sites[2]
}

func TestAnyHubFindsACapsuleWhateverTheDirectorySays(t *testing.T) {
	t.Parallel()
	f, a, b, c := newTestFleet(t)
	card := c.install(alice, "card")
	for name, say := range map[string]func(){
		"the truth":        func() { f.say(nil, nil, c) },
		"nothing":          func() { f.say(nil, nil) },
		"another host":     func() { f.say(nil, nil, b) },
		"also a dead host": func() { f.say(nil, b, b, c) },
		"no answer":        func() { f.say(errors.New("down"), nil) },
	} {
		say()
		a.hub.router.saw(card.Ref, wire.Key{})
		_, err := hubapi.OpenSession(t.Context(), nil, a.address, card.Ref)
		if moved, _ := errors.AsType[*hubapi.MovedError](err); moved == nil || moved.To.Address != c.address || !moved.Relays {
			t.Errorf("%s: %v", name, err)
		}
		conn := must(hubapi.OpenRoute(t.Context(), nil, a.address, card.Ref, hubapi.Through))
		must(io.WriteString(conn, name))
		check(t, conn.(*net.TCPConn).CloseWrite())
		if echo := string(must(io.ReadAll(conn))); echo != name {
			t.Errorf("%s: the relay gave %q", name, echo)
		}
		conn.Close()
	}
	f.say(nil, c, c)
	wantError(t, a.call(card, "hi"), wire.Unavailable, "unreachable at its host "+c.address)
}

func TestClaimsThatFormACircleAreFollowedOnce(t *testing.T) {
	t.Parallel()
	f, a, b, c := newTestFleet(t)
	f.say(nil, nil, a, b, c)
	for route, dials := range map[hubapi.Route]int64{hubapi.Redirect: 2, hubapi.Through: 2, hubapi.Direct: 0, hubapi.Probe: 0} {
		f.dials.Store(0)
		_, err := hubapi.OpenRoute(t.Context(), nil, a.address, hubapi.Ref{ID: wire.NewID()}, route)
		if wantError(t, err, wire.NotFound, "such"); f.dials.Load() != dials {
			t.Errorf("the route %q cost %d connections, want %d", route, f.dials.Load(), dials)
		}
	}
	// While a part of the fleet is silent, a capsule must not be taken for gone.
	f.say(errors.New("down"), b)
	wantError(t, a.call(capsule{}, "hi"), wire.Unavailable, "does not answer")
}

func TestAProbeWakesNothing(t *testing.T) {
	t.Parallel()
	_, a, _, c := newTestFleet(t)
	card, control := c.install(alice, "card"), c.as(alice)
	check(t, control.Stop(t.Context(), card.Ref))
	wantError(t, a.call(card, "hi"), wire.Moved, c.address)
	if state := must(control.Describe(t.Context(), card.Ref)).State; state != hubapi.Sleeping {
		t.Errorf("it is %s", state)
	}
}

func TestAFullOrDrainingHostTakesNothing(t *testing.T) {
	t.Parallel()
	f, a, _, _ := newTestFleet(t)
	ctx, card := t.Context(), a.install(alice, "card")
	create := func(purpose wire.Purpose, ref hubapi.Ref) error {
		return errOf(a.as(alice).Create(ctx, hubapi.Create{Purpose: purpose, Capsule: ref, Name: "new"}))
	}
	fresh := hubapi.Ref{Owner: policies.KeyOf(alice), ID: wire.NewID()}
	wantError(t, a.as(alice).SetDraining(ctx, true), wire.Denied, "not an operator")
	check(t, a.as(operator).SetDraining(ctx, true))
	a.restart()
	for _, purpose := range []wire.Purpose{wire.Install, wire.Migrate, wire.Share, wire.Merge, wire.Upgrade} {
		wantError(t, create(purpose, fresh), wire.Limit, "being drained")
	}
	check(t, a.as(operator).SetDraining(ctx, false))
	second := a.install(alice, "second")
	wantError(t, create(wire.Install, fresh), wire.Limit, "capacity of 2")
	check(t, create(wire.Upgrade, card.Ref))

	f.mu.Lock()
	arrived := slices.Contains(f.changed, second.Ref)
	f.changed = nil
	f.mu.Unlock()
	check(t, a.as(alice).Remove(ctx, second.Ref))
	f.mu.Lock()
	defer f.mu.Unlock()
	if held := must(a.hub.Held()); !arrived || !slices.Contains(f.changed, second.Ref) || !slices.Equal(held, []hubapi.Ref{card.Ref}) {
		t.Errorf("the directory heard of an arrival: %v, then of %v, and is to list %v", arrived, f.changed, held)
	}
}

func TestAStrangerSeesOnlyAddresses(t *testing.T) {
	t.Parallel()
	_, a, _, _ := newTestFleet(t)
	a.install(alice, "card")
	if self := must(a.as(alice).Fleet(t.Context())).Members[0]; self.Capsules != 1 || self.Labels == nil {
		t.Errorf("an installer sees %+v", self)
	}
	if self := must(a.as(stranger).Fleet(t.Context())).Members[0]; self.Capsules != 0 || self.Labels != nil || self.Address != a.address {
		t.Errorf("a stranger sees %+v", self)
	}
}
