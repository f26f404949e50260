package hub

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"slices"
	"time"

	"capsule.example/capsule/runtime/wire"
)

const (
	firstRestart   = 100 * time.Millisecond
	longestRestart = time.Minute
	// longestWait is the part of a back-off that a waiting caller sits out.
	longestWait = 3 * time.Second
	// stableAfter is how long a guest must run for its crashes to be forgiven.
	stableAfter = 10 * time.Second
)

func (g *guest) marker() string { return path.Join(awakeDir, g.id.String()) }

// boot starts a guest unless it runs. Callers who come meanwhile wait for it.
func (g *guest) boot(ctx context.Context, by waker) error {
	h, asked := g.hub, time.Now()
	if err := g.life.take(ctx); err != nil {
		return err
	}
	defer g.life.give()
	var running bool
	var failure *wire.Error
	var wait time.Duration
	h.locked(func() {
		if running = g.run != nil; g.failures > 0 {
			wait = time.Until(g.failedAt.Add(backOff(g.failures, firstRestart, longestWait)))
		}
		if g.refusedAt.After(asked) {
			failure = g.cause
		}
	})
	switch {
	case running:
		return nil
	case failure != nil:
		return failure // of the boot that this caller waited for
	}
	if err := h.wakes.admit(by, g.id); err != nil {
		h.metrics.refusals.WithLabelValues("wakes").Inc()
		return err
	}
	if err := pause(ctx, wait); err != nil {
		return err
	}
	record, err := h.records.instance(g.id)
	if err != nil {
		return err
	}
	if err := h.reserve(ctx, record.Resources.MemoryMiB, record.Stage != pooled); err != nil {
		return err
	}
	began := time.Now()
	// The marker only spares a later hub a search, so a full disk must not stop a boot.
	_ = h.config.Dir.WriteFile(g.marker(), nil, 0o600)
	if err = g.launch(record); err != nil {
		h.locked(func() {
			h.booting--
			h.memoryMiB -= record.Resources.MemoryMiB
			g.fail(err)
			g.refusedAt = g.failedAt
		})
		if h.ctx.Err() == nil {
			_ = h.config.Dir.Remove(g.marker())
			h.log.Warn("a guest did not start", "instance", g.id, "cause", err)
		}
		return err
	}
	h.locked(func() { h.booting-- })
	h.metrics.boots.Observe(time.Since(began).Seconds())
	h.log.Info("guest started", "instance", g.id, "stage", record.Stage, "name", record.Name)
	g.attach(record, by)
	return nil
}

// fail is called under Hub.mu.
func (g *guest) fail(cause error) {
	g.cause, g.failedAt = public(cause), time.Now()
	g.failures++
}

// attach takes charge of a running guest whose memory has been counted.
func (g *guest) attach(record instance, by waker) {
	h, now := g.hub, time.Now()
	r := &run{memoryMiB: record.Resources.MemoryMiB, started: now, used: now, waker: by, blank: record.Stage != held, spare: record.Stage == pooled}
	h.locked(func() {
		g.run, g.cause = r, nil
		g.refs++
	})
	h.spawn(func() {
		defer g.release()
		defer g.guard(r)()
		g.watch(r)
	})
}

// watch notices the end of a run by a stream on which nothing is ever said.
func (g *guest) watch(r *run) {
	h := g.hub
	for {
		if conn, err := h.launcher.Dial(h.ctx, g.id, wire.PortHost); err == nil {
			stop := context.AfterFunc(h.ctx, func() { conn.Close() })
			_, _ = conn.Read(make([]byte, 1))
			stop()
			conn.Close()
		}
		if !g.checkPulse(h.ctx, r) || pause(h.ctx, h.pace.tick) != nil {
			return
		}
	}
}

// checkPulse reports whether a run may still go on, and records a crash.
func (g *guest) checkPulse(ctx context.Context, r *run) bool {
	h := g.hub
	if r == nil || g.life.take(ctx) != nil {
		return false
	}
	defer g.life.give()
	if g.current() != r {
		return false
	}
	info, err := h.launcher.Info(ctx, g.id)
	if info.Running || wire.CodeOf(err) == wire.Unavailable {
		return true
	}
	if err == nil {
		err = wire.Errorf(wire.Unavailable, "the guest ended: %s", info.LastExit).WithHint("see its console with `capsule logs`")
	}
	h.log.Warn("a guest crashed", "instance", g.id, "cause", err)
	h.metrics.ends.WithLabelValues("crash").Inc()
	g.detach()
	h.locked(func() {
		// One that freezes while it loads would otherwise be restarted for ever.
		if r.everLoaded && time.Since(r.started) > stableAfter {
			g.failures = 0
		}
		g.fail(err)
	})
	return false
}

// detach is called with life held, once the guest has ended.
func (g *guest) detach() {
	h := g.hub
	_ = h.config.Dir.Remove(g.marker()) // a stale one costs the next hub one question
	h.locked(func() {
		if g.run != nil {
			h.memoryMiB -= g.run.memoryMiB
		}
		g.run, g.cause = nil, nil
	})
}

// stop puts a guest to sleep, if still, which is called under Hub.mu, agrees.
func (g *guest) stop(ctx context.Context, reason string, still func(*run) bool) error {
	// A guest gets no say in being stopped, and so little time for its last answer.
	const lastWords = 5 * time.Second
	h := g.hub
	if g.current() != nil {
		ctx, cancel := context.WithTimeout(ctx, lastWords)
		_, _ = g.refresh(ctx)
		cancel()
	}
	if err := g.life.take(ctx); err != nil {
		return err
	}
	defer g.life.give()
	var r *run
	var by waker
	h.locked(func() {
		if g.run != nil && still(g.run) {
			r, by = g.run, g.run.waker
		}
	})
	if r == nil {
		return nil
	}
	if err := h.launcher.Stop(ctx, g.id); err != nil && wire.CodeOf(err) != wire.NotFound {
		return err
	}
	g.detach()
	h.locked(func() { g.failures = 0 })
	if reason != "asked" {
		h.wakes.wasted(by, g.id)
	}
	h.metrics.ends.WithLabelValues(reason).Inc()
	h.log.Info("guest stopped", "instance", g.id, "reason", reason)
	return nil
}

// destroy removes a retired instance for good.
func (g *guest) destroy(ctx context.Context) error {
	h := g.hub
	if err := g.life.take(ctx); err != nil {
		return err
	}
	defer g.life.give()
	if err := h.launcher.Destroy(ctx, g.id); err != nil {
		return err
	}
	g.detach()
	if err := g.blobs.destroy(); err != nil {
		return err
	}
	h.orphans.settle(g.id)
	h.log.Info("instance destroyed", "instance", g.id)
	return h.records.update(func(tx *txn) error {
		tx.forget(g.id)
		return nil
	})
}

// recover finds the guests of the hub before this one, and reads no other record.
func (h *Hub) recover() error {
	marked, err := listIDs(h.config.Dir, awakeDir)
	if err != nil {
		return err
	}
	for id := range marked {
		if err := h.recoverGuest(id); err != nil {
			return err
		}
	}
	var claims []instance
	if err := h.records.view(func(tx *txn) error {
		claims = slices.DeleteFunc(tx.loose(), func(r instance) bool { return r.Stage != claimed })
		return nil
	}); err != nil || len(claims) == 0 {
		return err
	}
	return h.records.update(func(tx *txn) error {
		for _, record := range claims {
			tx.disown(record)
		}
		return nil
	})
}

func (h *Hub) recoverGuest(id wire.ID) error {
	g := h.hold(id)
	defer g.release()
	info, err := h.launcher.Info(h.ctx, id)
	if err == nil && !info.Running {
		// A boot outlives the hub that asked for it, and would then run uncounted.
		err = h.launcher.Stop(h.ctx, id)
	}
	if wire.CodeOf(err) == wire.Unavailable {
		return err
	}
	record, err := h.records.instance(id)
	if info.Running && err == nil {
		h.locked(func() { h.memoryMiB += record.Resources.MemoryMiB })
		g.attach(record, waker{})
		return nil
	}
	if info.Running {
		return h.launcher.Stop(h.ctx, id)
	}
	if record.Stage == incoming {
		// It may have concluded unseen. Counted as a crash, it is started and asked.
		h.locked(func() { g.fail(errGaveUp) })
	}
	if err := h.config.Dir.Remove(g.marker()); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
