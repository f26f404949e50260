package hub

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

const (
	probeTimeout = 5 * time.Second
	maxSightings = 1 << 14
	// A sweep asks every host, and anyone can cause one, so they are rationed.
	sweepsPerSecond, sweepBurst = 20, 100
)

// router is what a hub remembers of capsules at other hosts.
type router struct {
	sweeps *rate.Limiter

	mu        sync.Mutex
	sightings map[hubapi.Ref]wire.Key
}

func newRouter() *router {
	return &router{sweeps: rate.NewLimiter(sweepsPerSecond, sweepBurst), sightings: map[hubapi.Ref]wire.Key{}}
}

func (r *router) lastSeen(ref hubapi.Ref) wire.Key {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.sightings[ref]
}

func (r *router) saw(ref hubapi.Ref, machine wire.Key) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for other := range r.sightings {
		if len(r.sightings) < maxSightings {
			break
		}
		delete(r.sightings, other) // any one: map order is random
	}
	r.sightings[ref] = machine
}

// serveRouted serves a session here or, in a fleet, has it reach another host.
// What one hub asks of another is never passed on, so there is no loop.
func (h *Hub) serveRouted(c *caller, opening hubapi.Opening) error {
	ref, route := *opening.Session, opening.Route
	switch route {
	case hubapi.Probe:
		record, err := h.route(h.ctx, ref)
		// An old record must not draw callers away from the host that has the capsule.
		if err == nil && h.hasVanished(record.ID) {
			err = errVanished
		}
		if err == nil {
			_ = c.welcome(hubapi.Welcome{})
		}
		return err
	case hubapi.Redirect, hubapi.Through, hubapi.Direct:
	default:
		return wire.Errorf(wire.Invalid, "unknown route %.20q", route)
	}
	err := h.serveSession(c, opening)
	forwarding, moved := errors.AsType[*hubapi.MovedError](err)
	if h.config.Directory == nil || route == hubapi.Direct || !moved && !errors.Is(err, errNoCapsule) && !errors.Is(err, errVanished) {
		return err
	}
	s := &search{hub: h, ref: ref, forwarding: forwarding, unasked: h.config.Directory.View(hubapi.Load{}).Members[1:]}
	home, searchErr := s.run(h.ctx)
	switch {
	case errors.Is(searchErr, errNotInFleet) && errors.Is(err, errVanished):
		return err
	case searchErr != nil:
		return searchErr
	case route == hubapi.Redirect:
		return &hubapi.MovedError{To: home, Relays: true}
	}
	return h.relayTo(c, opening, home)
}

func (h *Hub) dialPeer(ctx context.Context, network, address string) (net.Conn, error) {
	if network != "tcp" {
		return nil, wire.Errorf(wire.Denied, "hosts reach each other only over TCP")
	}
	return h.dialGuarded(ctx, address, isPeer)
}

func (h *Hub) relayTo(c *caller, opening hubapi.Opening, home hubapi.Location) error {
	inner, err := hubapi.PassOn(h.ctx, h.dialPeer, home.Address, opening)
	if code := wire.CodeOf(err); code == wire.Moved || code == wire.NotFound {
		return wire.Errorf(wire.Unavailable, "the capsule has just left its host").WithHint("try again")
	} else if err != nil {
		return err
	}
	defer inner.Close()
	defer context.AfterFunc(h.ctx, func() { inner.Close() })()
	c.stir()
	c.waiting.Store(false)
	if c.welcome(hubapi.Welcome{}) == nil {
		relay(c.Conn, inner, func() {
			c.stir()
			c.spoke.Store(true)
		})
	}
	return nil
}

// search looks for a capsule among the other members, and asks each at most once.
// Only a member's own answer counts; the directory says whom to ask first.
type search struct {
	hub     *Hub
	ref     hubapi.Ref
	unasked []hubapi.Member
	// forwarding is this host's own, if it has one.
	forwarding *hubapi.MovedError

	// forwardings are those that the others told of.
	forwardings []hubapi.Location
	// silent are the members that gave no answer.
	silent []silence
}

type silence struct {
	hubapi.Member
	cause error
}

func (s *search) run(ctx context.Context) (hubapi.Location, error) {
	members, router := slices.Clone(s.unasked), s.hub.router
	if s.forwarding != nil {
		s.forwardings = append(s.forwardings, s.forwarding.To)
	}
	claimants, lookupErr := s.hub.config.Directory.Lookup(ctx, s.ref)
	lastSeen := router.lastSeen(s.ref)
	claims := func(m hubapi.Member) bool {
		return slices.ContainsFunc(claimants, func(c hubapi.Member) bool { return c.Machine == m.Machine })
	}
	likely := func(m hubapi.Member) bool {
		return claims(m) || m.Machine == lastSeen || slices.ContainsFunc(s.forwardings, func(to hubapi.Location) bool { return to.Machine == m.Machine })
	}
	home, found := s.ask(ctx, likely)
	rationed := !found && len(s.unasked) > 0 && !router.sweeps.Allow()
	if !found && !rationed {
		home, found = s.ask(ctx, func(m hubapi.Member) bool { return m.Alive || lookupErr != nil || likely(m) })
	}
	if found {
		router.saw(s.ref, home.Machine)
		return home, nil
	}

	// The caller may reach a host that this hub cannot.
	for _, quiet := range s.silent {
		if s.forwarding != nil && quiet.Machine == s.forwarding.To.Machine && quiet.Alive {
			return home, s.forwarding
		}
	}
	for _, suspect := range []func(hubapi.Member) bool{claims, likely} {
		if i := slices.IndexFunc(s.silent, func(q silence) bool { return suspect(q.Member) }); i >= 0 {
			return home, s.silent[i].explain()
		}
	}
	for _, to := range s.forwardings {
		if to.Machine != s.hub.machine && !slices.ContainsFunc(members, func(m hubapi.Member) bool { return m.Machine == to.Machine }) {
			return home, &hubapi.MovedError{To: to}
		}
	}
	switch {
	case rationed:
		return home, errGaveUp
	case len(s.silent) > 0 || lookupErr != nil && len(members) == 0:
		return home, wire.Errorf(wire.Unavailable, "no host that answers has the capsule, but a part of the fleet does not answer").WithHint("see `capsule fleet`")
	}
	return home, errNotInFleet
}

var errNotInFleet = wire.Errorf(wire.NotFound, "no live host of this fleet has such a capsule")

func (s silence) explain() error {
	return wire.Errorf(wire.Unavailable, "the capsule is unreachable at its host %s: %v", s.Address, s.cause).
		WithHint("it answers again when that host does, and is never started elsewhere; see `capsule fleet`")
}

// ask probes the chosen members side by side, until one has the capsule.
func (s *search) ask(ctx context.Context, chosen func(hubapi.Member) bool) (home hubapi.Location, found bool) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	var probes sync.WaitGroup
	defer probes.Wait()
	defer cancel()
	answers, count := make(chan silence, len(s.unasked)), 0
	s.unasked = slices.DeleteFunc(s.unasked, func(m hubapi.Member) bool {
		if !chosen(m) {
			return false
		}
		count++
		probes.Go(func() {
			conn, err := hubapi.OpenRoute(ctx, s.hub.dialPeer, m.Address, s.ref, hubapi.Probe)
			if err == nil {
				conn.Close()
			}
			answers <- silence{m, err}
		})
		return true
	})
	for range count {
		answer := <-answers
		if answer.cause == nil {
			return answer.Location, true
		} else if moved, ok := errors.AsType[*hubapi.MovedError](answer.cause); ok {
			s.forwardings = append(s.forwardings, moved.To)
		} else if wire.CodeOf(answer.cause) != wire.NotFound {
			s.silent = append(s.silent, answer)
		}
	}
	return home, false
}
