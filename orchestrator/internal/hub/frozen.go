package hub

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// Examiner is what a hub's watchdogs ask of its launcher. control.Client is the real one.
type Examiner interface {
	Sample(ctx context.Context, id wire.ID) (watchdog.Sample, error)
	EndFrozen(ctx context.Context, id wire.ID, symptom watchdog.Symptom) error
	Health(ctx context.Context) (control.Health, error)
}

// Watchdog configures how a hub finds frozen processes.
type Watchdog struct {
	// Examiner is nil to look for none.
	Examiner    Examiner
	Patience    watchdog.Patience
	LauncherPID watchdog.PID
}

const (
	// A guest is probed often while it is in use, and ever more rarely after that.
	// The gaps are in units of the watchdog's patience.
	shortestProbeGap, longestProbeGap = 0.1, 6
	// relapseWithin is how soon a replacement must get stuck for a call to get the blame.
	relapseWithin = time.Minute
	// abandonTimeout is how long a frozen guest gets to tell its callers.
	abandonTimeout = 5 * time.Second
)

// owed is the work that a hub does for a guest, which the guest may wait for.
type owed struct {
	underWay atomic.Int64
	done     atomic.Uint64
	// lacksPing is set for an image of the first release.
	lacksPing atomic.Bool
}

// serve performs a guest's request.
func (o *owed) serve(ctx context.Context, handlers wire.Handlers, request wire.Request) ([]byte, error) {
	o.underWay.Add(1)
	defer o.underWay.Add(-1)
	defer o.done.Add(1)
	return handlers.Do(ctx, request.Op, request.Body)
}

// sample adds to the launcher's view whether the guest waits for this hub.
func (g *guest) sample(ctx context.Context) (watchdog.Sample, error) {
	sample, err := g.hub.config.Watchdog.Examiner.Sample(ctx, g.id)
	// Such an image answers nothing while it asks its time source.
	mayAskTime := g.owed.lacksPing.Load() && g.egress.Load() > 0
	// Until this hub serves guests, their requests wait unseen in its socket.
	sample.Waiting = sample.Waiting || g.owed.underWay.Load() > 0 || mayAskTime || !g.hub.servesGuests.Load()
	sample.Progress += g.owed.done.Load()
	return sample, err
}

// guard has a run ended if it is frozen, until stop.
func (g *guest) guard(r *run) (stop func()) {
	ctx, cancel := context.WithCancel(g.hub.ctx)
	var probing sync.WaitGroup
	if g.hub.config.Watchdog.Examiner != nil {
		probing.Go(func() { g.keepProbing(ctx, r) })
	}
	return func() {
		cancel()
		probing.Wait()
	}
}

func (g *guest) keepProbing(ctx context.Context, r *run) {
	patience := g.hub.config.Watchdog.Patience
	probe := &prober{guest: g}
	defer probe.hangUp()
	for used, probed := time.Now(), time.Now(); watchdog.Tick(ctx, patience.Times(shortestProbeGap)); {
		now := time.Now()
		if g.inUseSince(probed) {
			used = now
		}
		// A call may get stuck long after it was sent, behind others.
		if now.Sub(probed) < min(now.Sub(used)/2, patience.Times(longestProbeGap)) {
			continue
		}
		probed = now
		g.hub.locked(func() { r.probedAt = now })
		err := patience.Ask(ctx, watchdog.Guest, g.sample, probe.await)
		if frozen, ok := errors.AsType[*watchdog.Frozen](err); ok {
			g.endFrozen(ctx, r, frozen.Symptom, probed)
		}
		g.hub.locked(func() { r.probedAt = time.Time{} })
	}
}

// examined reports, under Hub.mu, whether the watchdog waits for a run. It cannot
// tell of its allowed calls then, and must not pass for idle because it is slow.
func (r *run) examined() bool { return time.Since(r.probedAt) < quietTimeout }

func (g *guest) inUseSince(t time.Time) (inUse bool) {
	g.hub.locked(func() { inUse = g.pins > 0 })
	return inUse || len(g.asking) > 0 || g.traffic.Load() > t.UnixNano()
}

// endFrozen leaves the restart to watch, as after a crash. Callers repeat their
// calls in the next guest. If that freezes too, the calls that are stuck are
// answered first, or they would freeze one guest after another.
func (g *guest) endFrozen(ctx context.Context, r *run, symptom watchdog.Symptom, since time.Time) {
	h := g.hub
	if g.life.take(ctx) != nil {
		return
	}
	defer g.life.give()
	if g.current() != r {
		return
	}
	stuck := symptom != watchdog.Stopped
	if stuck && since.Sub(g.stuckAt) < relapseWithin {
		ctx, cancel := context.WithTimeout(ctx, abandonTimeout)
		probe := &prober{guest: g}
		_, _ = wire.OpAbandon.Do(ctx, probe, wire.None{}) // it is ended all the same
		probe.hangUp()
		cancel()
	}
	if err := h.config.Watchdog.Examiner.EndFrozen(ctx, g.id, symptom); err != nil && ctx.Err() == nil {
		h.log.Error("could not end a frozen guest", "instance", g.id, "cause", err)
	}
	if stuck {
		g.stuckAt = time.Now()
	}
}

// prober asks a guest on a stream of its own, behind no other request.
type prober struct {
	guest  *guest
	stream *hosting.Stream
}

// await returns when the guest has answered, whatever it says, or ctx has ended.
func (p *prober) await(ctx context.Context) error {
	for {
		_, err := wire.OpPing.Do(ctx, p, wire.None{})
		if wire.CodeOf(err) == wire.Invalid {
			// An image of the first release. To wake, it needs the lock that methods hold.
			p.guest.owed.lacksPing.Store(true)
			_, err = wire.OpWake.Do(ctx, p, wire.None{})
		}
		if err == nil || p.stream != nil {
			return nil
		}
		if err := pause(ctx, p.guest.hub.pace.tick); err != nil {
			return err
		}
	}
}

// Do keeps the stream only if the guest has answered.
func (p *prober) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	if p.stream == nil {
		conn, err := p.guest.hub.launcher.Dial(ctx, p.guest.id, wire.PortHost)
		if err != nil {
			return nil, err
		}
		p.stream = hosting.NewStream(conn)
	}
	answer, err := p.stream.Do(ctx, op, body)
	if _, refused := errors.AsType[*wire.Error](err); err != nil && !refused {
		p.hangUp()
	}
	return answer, err
}

func (p *prober) hangUp() {
	if p.stream != nil {
		p.stream.Close()
		p.stream = nil
	}
}
