package hub

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// guest is what a hub keeps in memory about an instance that is in use.
type guest struct {
	hub      *Hub
	id       wire.ID
	blobs    *blobs
	sessions *crowd
	// traffic is when a caller last sent a byte, in Unix nanoseconds.
	traffic atomic.Int64
	egress  atomic.Int64 // open connections
	// downloads counts the snapshots that are being fetched.
	downloads atomic.Int64
	owed      owed

	// life is held over a boot, a stop or a destruction.
	life turn
	// stuckAt, under life, is when a run was last ended because it did not answer.
	stuckAt time.Time
	// asking guards stream.
	asking turn
	stream *hosting.Stream
	// learning makes the records follow the guest's answers in their order.
	learning turn

	// The rest is under Hub.mu.

	refs int
	// pins counts the operations that need the guest to keep running.
	pins int
	// run is nil while the guest sleeps.
	run *run
	// staging is set while a restore uses the staged blobs, and rewindable
	// while they are a stale snapshot that the owner may ask for.
	staging, rewindable bool
	// deciding counts the transfers between their decision and its record.
	deciding int

	// cause is why it last crashed or did not start, until it runs again.
	cause    *wire.Error
	failures int
	failedAt time.Time
	// refusedAt is when it last did not start.
	refusedAt time.Time
}

// run is one boot of a guest. Its fields are under Hub.mu.
type run struct {
	memoryMiB int
	started   time.Time
	// blank is set until the guest is seen to hold a capsule, and spare while it is in a pool.
	blank, spare       bool
	loaded, everLoaded bool
	leaving            bool
	// used is the last use that the hub or the guest allowed. Mere traffic is none.
	used   time.Time
	polled time.Time
	// probedAt is when the probe that it has yet to answer began, or zero.
	probedAt time.Time
	served   uint64
	// waker is the unknown caller who caused the boot, until a call is allowed.
	waker waker
}

// hold returns the guest of an instance. Each call needs a release.
func (h *Hub) hold(id wire.ID) *guest {
	h.mu.Lock()
	defer h.mu.Unlock()
	g := h.guests[id]
	if g == nil {
		g = &guest{
			hub: h, id: id, blobs: newBlobs(h.config.Dir, id, h.config.Limits.DiskBytes), sessions: newCrowd(maxSessions),
			life: newTurn(), asking: newTurn(), learning: newTurn(),
		}
		h.guests[id] = g
	}
	g.refs++
	return g
}

func (g *guest) release() {
	h := g.hub
	h.mu.Lock()
	g.refs--
	unused := g.refs == 0 && g.run == nil && g.cause == nil
	if unused {
		delete(h.guests, g.id)
	}
	h.mu.Unlock()
	if unused {
		g.hangUp()
	}
}

// pin holds a guest, and keeps it from being put to sleep until unpin.
func (h *Hub) pin(id wire.ID) *guest {
	g := h.hold(id)
	h.locked(func() { g.pins++ })
	return g
}

func (g *guest) unpin() {
	g.hub.locked(func() { g.pins-- })
	g.release()
}

// touch records a use that the hub itself has authorised.
func (g *guest) touch() {
	g.hub.locked(func() {
		if g.run != nil {
			g.run.used, g.run.waker = time.Now(), waker{}
		}
	})
}

func (h *Hub) locked(do func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	do()
}

func (g *guest) current() (r *run) {
	g.hub.locked(func() { r = g.run })
	return r
}

// hangUp is for when nobody can be asking.
func (g *guest) hangUp() {
	if g.stream != nil {
		g.stream.Close()
		g.stream = nil
	}
}

// Do asks a running guest on wire.PortHost.
func (g *guest) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	if err := g.asking.take(ctx); err != nil {
		return nil, err
	}
	defer g.asking.give()
	for {
		// A kept stream may be to an earlier boot, which then never saw the request.
		kept := g.stream != nil
		if !kept {
			conn, err := g.hub.launcher.Dial(ctx, g.id, wire.PortHost)
			if err != nil {
				return nil, err
			}
			g.stream = hosting.NewStream(conn)
		}
		answer, err := g.stream.Do(ctx, op, body)
		if _, refused := errors.AsType[*wire.Error](err); refused {
			return nil, public(err)
		} else if err == nil {
			return answer, nil
		}
		g.hangUp()
		if !kept || ctx.Err() != nil {
			return nil, wire.Errorf(wire.Unavailable, "the guest ended or does not answer").WithHint("see its console with `capsule logs`")
		}
	}
}

// woken is a guest as a wire.Peer that boots it when it is asked.
type woken struct{ *guest }

func (w woken) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	if err := w.wake(ctx, waker{}); err != nil {
		return nil, err
	}
	answer, err := w.guest.Do(ctx, op, body)
	if wire.CodeOf(err) == wire.Unavailable {
		w.checkPulse(ctx, w.current())
	}
	return answer, err
}

// wake boots a guest and has it load its state, unless it has.
func (g *guest) wake(ctx context.Context, by waker) error {
	return g.persist(ctx, func() error {
		if err := g.boot(ctx, by); err != nil {
			return err
		}
		return g.load(ctx)
	})
}

// persist repeats an attempt that failed because the guest had died unnoticed.
func (g *guest) persist(ctx context.Context, attempt func() error) error {
	const attempts = 3
	for i := 1; ; i++ {
		err := attempt()
		if wire.CodeOf(err) != wire.Unavailable || i == attempts || ctx.Err() != nil || g.checkPulse(ctx, g.current()) {
			return err
		}
	}
}

func (g *guest) load(ctx context.Context) error {
	if err := g.learning.take(ctx); err != nil {
		return err
	}
	defer g.learning.give()
	var loaded bool
	g.hub.locked(func() { loaded = g.run != nil && g.run.loaded })
	if loaded {
		return nil
	}
	_, err := g.ask(ctx)
	return err
}

// refresh brings the records up to date with a running guest.
func (g *guest) refresh(ctx context.Context) (wire.GuestState, error) {
	if err := g.learning.take(ctx); err != nil {
		return wire.GuestState{}, err
	}
	defer g.learning.give()
	return g.ask(ctx)
}

func (g *guest) ask(ctx context.Context) (wire.GuestState, error) {
	r, asked, traffic := g.current(), time.Now(), time.Unix(0, g.traffic.Load())
	state, err := wire.OpWake.Do(ctx, g, wire.None{})
	if err == nil {
		err = g.hub.learn(g.id, state)
	}
	g.hub.locked(func() {
		// The answer of a run that has ended must not wipe out the cause of its end.
		if r == nil || r != g.run {
			return
		}
		r.loaded, r.polled = err == nil, asked
		if err != nil {
			if wire.CodeOf(err) != wire.Unavailable {
				g.cause = public(err)
			}
			return
		}
		r.everLoaded = true
		g.cause, r.blank = nil, state.Phase == wire.PhaseBlank || state.Phase == wire.PhasePrepared
		if state.Served != r.served {
			r.served, r.waker = state.Served, waker{}
			if traffic.After(r.used) {
				r.used = traffic
			}
		}
	})
	return state, err
}

// dialSession wakes a guest and opens a stream to its wire.PortSession.
func (g *guest) dialSession(ctx context.Context, by waker) (conn net.Conn, err error) {
	err = g.persist(ctx, func() error {
		if err := g.boot(ctx, by); err != nil {
			return err
		}
		var rewindable bool
		g.hub.locked(func() { rewindable = g.rewindable })
		if !rewindable {
			if err := g.load(ctx); err != nil {
				return err
			}
		}
		conn, err = g.hub.launcher.Dial(ctx, g.id, wire.PortSession)
		return err
	})
	return conn, err
}
