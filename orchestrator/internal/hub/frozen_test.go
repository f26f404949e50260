package hub

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/runtime/wire"
)

// examiner sees guests asleep. The fake ones are of the first release, in that
// they do not know wire.OpPing.
type examiner struct {
	*fakeLauncher
	// stuck makes guests leave wire.OpWake unanswered, and relapsing their replacements too.
	stuck, relapsing atomic.Bool
	probes, samples  atomic.Int64
	ended            atomic.Int64
	problem          atomic.Pointer[string]
}

func newExaminedSite(t *testing.T) (*site, *examiner) {
	e := &examiner{}
	s := newSite(t, func(s *site) {
		e.fakeLauncher = s.fake
		s.config.Launcher, s.config.Watchdog = e, Watchdog{Examiner: e, Patience: watchdog.Patience(time.Second)}
	})
	s.hub.servesGuests.Store(true)
	return s, e
}

func TestAGuestWaitsForAHubThatIsStartingAndAnOldOneForItsTimeSource(t *testing.T) {
	s, _ := newExaminedSite(t)
	g := s.hub.hold(wire.NewID())
	defer g.release()
	for _, c := range []struct {
		starting, old bool
		connections   int64
		waits         bool
	}{{starting: true, waits: true}, {old: true, connections: 1, waits: true}, {old: true}, {connections: 1}} {
		s.hub.servesGuests.Store(!c.starting)
		g.owed.lacksPing.Store(c.old)
		g.egress.Store(c.connections)
		if must(g.sample(t.Context())).Waiting != c.waits {
			t.Errorf("%+v", c)
		}
	}
}

func (e *examiner) Dial(ctx context.Context, id wire.ID, port uint32) (net.Conn, error) {
	conn, err := e.fakeLauncher.Dial(ctx, id, port)
	if err != nil || port != wire.PortHost {
		return conn, err
	}
	return examinedConn{conn, e}, nil
}

type examinedConn struct {
	net.Conn
	examiner *examiner
}

func (c examinedConn) Write(frame []byte) (int, error) {
	if strings.Contains(string(frame), string(wire.OpPing)) {
		c.examiner.probes.Add(1)
	}
	if c.examiner.stuck.Load() && strings.Contains(string(frame), string(wire.OpWake)) {
		return len(frame), nil
	}
	return c.Conn.Write(frame)
}

func (e *examiner) Sample(context.Context, wire.ID) (watchdog.Sample, error) {
	e.samples.Add(1)
	return watchdog.Sample{State: watchdog.Asleep}, nil
}

func (e *examiner) EndFrozen(ctx context.Context, id wire.ID, _ watchdog.Symptom) error {
	e.stuck.Store(e.relapsing.Load())
	e.ended.Add(1)
	return e.Stop(ctx, id)
}

func (e *examiner) Health(context.Context) (health control.Health, err error) {
	if problem := e.problem.Load(); problem != nil {
		health.Problems = []string{*problem}
	}
	return health, nil
}

func TestAStuckGuestIsReplacedUnlessItWaitsForTheHub(t *testing.T) {
	t.Parallel()
	s, e := newExaminedSite(t)
	c := s.install(alice, "old")
	g := s.hub.hold(c.instance)
	defer g.release()

	// The disk stalls.
	stalled, written := make(chan struct{}), make(chan struct{})
	go func() {
		_, _ = g.owed.serve(t.Context(), wire.Handlers{"write": func(context.Context, []byte) ([]byte, error) {
			close(stalled)
			<-written
			return nil, nil
		}}, wire.Request{Op: "write"})
	}()
	<-stalled
	e.stuck.Store(true)
	const samplesToAVerdict = 21
	eventually(t, "the guest was examined for long", func() bool { return e.samples.Load() > 2*samplesToAVerdict || e.ended.Load() > 0 })
	if e.ended.Load() > 0 {
		t.Error("a guest was ended while it waited for the hub")
	}
	close(written)
	eventually(t, "the guest was replaced", func() bool { return s.guest(c).boots == 2 })
	check(t, s.call(c, "!hello"))
}

func TestAGuestThatFreezesAsItLoadsIsNotForgiven(t *testing.T) {
	t.Parallel()
	s, e := newExaminedSite(t)
	c := s.install(alice, "old")
	g := s.hub.hold(c.instance)
	defer g.release()
	e.relapsing.Store(true)
	e.stuck.Store(true)
	eventually(t, "failures added up", func() (many bool) {
		s.hub.locked(func() {
			if many = g.failures >= 2; g.run != nil {
				g.run.started = time.Now().Add(-2 * stableAfter)
			}
		})
		return many
	})
}

func TestAnIdleGuestIsProbedEverMoreRarely(t *testing.T) {
	t.Parallel()
	s, e := newExaminedSite(t)
	s.install(alice, "idle")
	began, before := time.Now(), e.probes.Load()
	eventually(t, "it was probed", func() bool { return e.probes.Load() >= before+7 })
	// At the shortest gap they would take 0.7 s.
	if took := time.Since(began); took < time.Second {
		t.Errorf("7 probes came in %v", took)
	}
}

func TestHealthHasTheLaunchersProblems(t *testing.T) {
	t.Parallel()
	s, e := newExaminedSite(t)
	for _, want := range []struct {
		problem *string
		code    int
		text    string
	}{{nil, http.StatusOK, "ok\n"}, {new("libvirtd is frozen"), http.StatusServiceUnavailable, "libvirtd is frozen\n"}} {
		e.problem.Store(want.problem)
		got := httptest.NewRecorder()
		s.hub.Monitor().ServeHTTP(got, httptest.NewRequest(http.MethodGet, "/healthz", nil))
		if got.Code != want.code || got.Body.String() != want.text {
			t.Errorf("got %d %q, want %d %q", got.Code, got.Body, want.code, want.text)
		}
	}
}

func TestAGuestThatIsSlowToAnswerIsNotIdle(t *testing.T) {
	t.Parallel()
	s, e := newExaminedSite(t)
	g := s.hub.hold(s.install(alice, "slow").instance)
	defer g.release()
	g.owed.underWay.Add(1) // so that it is never found frozen
	e.stuck.Store(true)
	eventually(t, "a probe is overdue", func() bool { return e.samples.Load() > 2 })
	s.hub.locked(func() {
		used := g.run.used
		if g.run.used = used.Add(-24 * time.Hour); g.idle(g.run) {
			t.Error("it would be put to sleep in the middle of its call")
		}
		g.run.used = used
	})
}
