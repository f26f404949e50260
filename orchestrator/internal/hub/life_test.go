package hub

import (
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

func TestCallersShareOneWake(t *testing.T) {
	s := newSite(t)
	card := s.install(alice, "card")
	check(t, s.as(alice).Stop(t.Context(), card.Ref))
	var callers sync.WaitGroup
	for i := range 20 {
		callers.Go(func() {
			if err := s.call(card, strings.Repeat("!", 1<<i+1)); err != nil {
				t.Error(err)
			}
		})
	}
	callers.Wait()
	s.restart()
	check(t, s.call(card, "!"))
	if boots := s.guest(card).boots; boots != 2 {
		t.Errorf("%d boots, want one to install and one to wake", boots)
	}
}

func TestLeastRecentlyUsedIsEvicted(t *testing.T) {
	s := newSite(t, func(s *site) { s.config.Limits.MemoryMiB = 2 * defaultGuestMiB })
	first, second := s.install(alice, "first"), s.install(alice, "second")
	// The hub may ask just before a call is allowed, and then learns of it with the next.
	check(t, s.call(first, "!"))
	check(t, s.call(first, "!"))
	eventually(t, "the session has ended", func() bool { return s.hub.withSessions(first) == 0 })
	third := s.install(alice, "third")
	if !s.guest(first).running || s.guest(second).running || !s.guest(third).running {
		t.Error("another guest was evicted")
	}
	check(t, s.call(second, "!"))
}

func (h *Hub) withSessions(c capsule) int {
	g := h.hold(c.instance)
	defer g.release()
	return g.sessions.size()
}

func TestStrangersNeitherKeepAwakeNorKeepWaking(t *testing.T) {
	s := newSite(t, func(s *site) { s.pace.probation = 50 * time.Millisecond })
	card := s.install(alice, "card")
	check(t, s.as(alice).Stop(t.Context(), card.Ref))
	for range wastedPerCapsule {
		conn := must(hubapi.OpenSession(t.Context(), nil, s.address, card.Ref))
		eventually(t, "the guest sleeps in spite of traffic", func() bool {
			_, _ = io.WriteString(conn, "chatter")
			return !s.guest(card).running
		})
		conn.Close()
	}
	wantError(t, s.call(card, "chatter"), wire.Limit, "made no allowed call")
	if s.hub.wakes.admit(waker{source: netip.MustParsePrefix("192.0.2.1/32")}, card.instance) != nil {
		t.Error("one source has locked out another")
	}
	check(t, s.as(alice).Start(t.Context(), card.Ref))
	check(t, s.call(card, "!"))
}

func TestAllowedCallsWakeWithoutLimit(t *testing.T) {
	s := newSite(t, func(s *site) { s.config.Limits.Idle = 30 * time.Millisecond })
	card := s.install(alice, "card")
	for range wastedPerCapsule + 3 {
		eventually(t, "the guest sleeps", func() bool { return !s.guest(card).running })
		check(t, s.call(card, "!"))
	}
}

func TestCrashesAreReportedAndMended(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	card, c := s.install(alice, "card"), s.as(alice)
	check(t, s.fake.with(card.instance, func(g *fakeGuest) { g.refusal = wire.Errorf(wire.Failed, "out of \x1b[31mmemory") }))
	check(t, s.fake.Stop(ctx, card.instance))
	eventually(t, "the cause shows, as plain text", func() bool {
		described := must(c.Describe(ctx, card.Ref))
		return described.State == hubapi.Failed && described.Cause == "out of  [31mmemory"
	})
	wantError(t, s.call(card, "!"), wire.Failed, "out of")
	check(t, s.fake.with(card.instance, func(g *fakeGuest) { g.refusal = nil }))
	eventually(t, "it restarts unasked", func() bool { return must(c.Describe(ctx, card.Ref)).State == hubapi.Running })
	if backOff(1, time.Second, time.Minute) != time.Second || backOff(3, time.Second, time.Minute) != 4*time.Second || backOff(999, time.Second, time.Minute) != time.Minute {
		t.Error("the back-off does not double up to its limit")
	}
}

// unswept leaves all background work to the test.
func unswept(s *site) { s.pace.tick = time.Hour }

// crash ends a guest, and waits until the hub knows.
func (s *site) crash(g *guest) {
	check(s, s.fake.Stop(s.Context(), g.id))
	eventually(s, "the crash is noticed", g.hasFailed)
}

func (g *guest) hasFailed() (failed bool) {
	g.hub.locked(func() { failed = g.run == nil && g.cause != nil })
	return failed
}

func TestARestartMakesOneAttemptWhenItIsDue(t *testing.T) {
	s := newSite(t, unswept)
	card := s.install(alice, "card")
	g := s.hub.hold(card.instance)
	defer g.release()
	check(t, s.fake.with(card.instance, func(g *fakeGuest) { g.fragile = true }))
	s.crash(g)
	s.hub.locked(func() { g.failures, g.failedAt = maxRestarts+1, time.Now().Add(-time.Hour) })
	check(t, g.restart(t.Context()))
	s.hub.locked(func() { g.failures = 1 })
	wantError(t, g.restart(t.Context()), wire.Unavailable, "ended")
	if boots := s.guest(card).boots; boots != 2 {
		t.Errorf("%d boots, want one to install and one to restart", boots)
	}
}

func TestALastAnswerHidesNoCrash(t *testing.T) {
	s, ctx := newSite(t, unswept), t.Context()
	card := s.install(alice, "card")
	g, wakes := s.hub.hold(card.instance), s.guest(card).wakes
	defer g.release()
	// The guest has news, which waits for the records while the guest dies.
	check(t, s.fake.with(card.instance, func(g *fakeGuest) { g.state.Expires = 1 << 40 }))
	refreshed := make(chan error, 1)
	check(t, s.hub.records.update(func(*txn) error {
		go func() { refreshed <- errOf(g.refresh(ctx)) }()
		eventually(t, "the guest is asked", func() bool { return s.guest(card).wakes > wakes })
		check(t, g.asking.take(ctx))
		g.asking.give()
		s.crash(g)
		return nil
	}))
	check(t, <-refreshed)
	if !g.hasFailed() {
		t.Error("the crash is forgotten, so the guest is never restarted")
	}
}

func TestNoBootOutlivesItsHubUncounted(t *testing.T) {
	s := newSite(t, unswept)
	card := s.install(alice, "card")
	check(t, s.hub.Close())
	check(t, s.fake.with(card.instance, func(g *fakeGuest) { g.booting = true }))
	s.open()
	if s.guest(card).running {
		t.Error("a guest runs that the hub does not know of")
	}
}

func TestAGuestHasTheMemoryThatIsCounted(t *testing.T) {
	s := newSite(t, unswept)
	card := s.install(alice, "card")
	check(t, s.fake.with(card.instance, func(g *fakeGuest) { g.memoryMiB = 2 * defaultGuestMiB }))
	check(t, s.as(alice).Configure(t.Context(), card.Ref, hubapi.Resources{}))
	if got := s.guest(card).memoryMiB; got != defaultGuestMiB {
		t.Errorf("it has %d MiB", got)
	}
}

func (s *site) spares() (ids []wire.ID) {
	s.hub.locked(func() {
		for _, p := range s.hub.pools {
			ids = append(ids, p.spares...)
		}
	})
	return ids
}

func TestSparesAreUsedOnce(t *testing.T) {
	s := newSite(t, func(s *site) { s.config.Limits.Pool = 1 })
	s.install(alice, "first")
	eventually(t, "there is a spare", func() bool { return len(s.spares()) == 1 })
	spare := s.spares()[0]
	second := s.install(alice, "second")
	if second.instance != spare || s.guest(second).boots != 1 {
		t.Error("the spare was not used")
	}
	check(t, s.as(alice).Remove(t.Context(), second.Ref))
	eventually(t, "there is another spare", func() bool { return len(s.spares()) == 1 })
	next := s.spares()[0]
	if s.exists(spare) || next == spare {
		t.Error("a used guest was kept")
	}
	s.restart()
	eventually(t, "an earlier hub's spare goes", func() bool { return !s.exists(next) })
}

func TestBlankInstancesAreCollectedAndPreparedOnesKept(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	prepared, _ := s.prepare(alice, hubapi.Create{})
	check(t, newBlobs(s.config.Dir, prepared.instance, 10).write(wire.Write{Data: []byte("sealed")}))
	blank := s.instanceOf(must(s.as(alice).Create(ctx, hubapi.Create{Purpose: wire.Install})))
	check(t, s.fake.Stop(ctx, prepared.instance))
	s.pace.unused = time.Millisecond
	s.restart()
	eventually(t, "both have been looked at", func() bool {
		record, err := s.hub.records.instance(prepared.instance)
		return !s.exists(blank) && (err != nil || record.Phase == wire.PhasePrepared)
	})
	check(t, s.hub.withGuest(prepared.instance, (*guest).collect)(ctx))
	if target, err := s.as(alice).Admit(ctx, prepared.Ref); err != nil || s.instanceOf(target) != prepared.instance {
		t.Errorf("the prepared instance is gone: %v", err)
	}
}

func TestSilentCallersMakeRoom(t *testing.T) {
	s := newSite(t)
	card := s.install(alice, "card")
	for range maxSessions {
		conn := must(hubapi.OpenSession(t.Context(), nil, s.address, card.Ref))
		defer conn.Close()
	}
	eventually(t, "a call gets through", func() bool { return s.call(card, "!") == nil })
	if open := s.hub.withSessions(card); open > maxSessions {
		t.Errorf("%d sessions are open", open)
	}

	conn := must(net.Dial("tcp", s.address))
	defer conn.Close()
	must(conn.Write([]byte("GET ")))
	wantError(t, must(wire.ReadFrame[hubapi.Welcome](conn, hubapi.MaxOpening)).Error, wire.Limit, "over the limit")
}

func TestOneSourceCannotFillACrowd(t *testing.T) {
	c := newCrowd(3)
	join := func(source string) error {
		near, _ := net.Pipe()
		member := &caller{Conn: near, source: netip.MustParsePrefix(source)}
		member.waiting.Store(true)
		return c.join(member)
	}
	for range 3 {
		check(t, join("192.0.2.1/32"))
	}
	wantError(t, join("192.0.2.1/32"), wire.Unavailable, "too many")
	check(t, join("192.0.2.2/32"))
	if c.size() != 3 {
		t.Errorf("the crowd has %d members", c.size())
	}
}
