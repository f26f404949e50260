package hub

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"capsule.example/capsule/runtime/wire"
)

// job is a kind of background work.
type job string

const (
	jobTend    job = "tend"
	jobRestart job = "restart"
	jobExpire  job = "expire"
	jobCollect job = "collect"
	jobFinish  job = "finish"
	jobFill    job = "fill pool"
	jobClear   job = "clear leftovers"
	jobRejoin  job = "rejoin"
	jobMirror  job = "mirror the records"
)

// maxChores bounds the jobs of one kind that run at once.
const maxChores = 32

type choreKey struct {
	job job
	id  wire.ID
}

// chore is a job that runs, or has failed and waits for its next try.
type chore struct {
	running  bool
	failures int
	next     time.Time
}

// sweep looks, each tick, at the running guests and at what the indexes say is
// due. It never walks the capsules.
func (h *Hub) sweep() {
	for pause(h.ctx, h.pace.tick) == nil {
		h.sweepGuests()
		if err := h.records.view(func(tx *txn) error {
			h.sweepRecords(tx)
			return nil
		}); err != nil {
			h.log.Error("could not read the records", "cause", err)
		}
		h.sweepPools()
		h.start(jobMirror, wire.ID{}, func(context.Context) error { return h.records.renewMirror() })
		h.locked(func() {
			for key, c := range h.chores {
				if !c.running && time.Since(c.next) > time.Hour {
					delete(h.chores, key)
				}
			}
		})
	}
}

// start runs a job in the background, unless it runs or is backing off.
func (h *Hub) start(job job, id wire.ID, do func(context.Context) error) {
	const longestRetry = 5 * time.Minute
	h.mu.Lock()
	defer h.mu.Unlock()
	key := choreKey{job, id}
	c := h.chores[key]
	if c == nil {
		c = &chore{}
	}
	if c.running || time.Now().Before(c.next) || h.ctx.Err() != nil || h.running[job] >= maxChores {
		return
	}
	c.running, h.chores[key] = true, c
	h.running[job]++
	h.work.Go(func() {
		ctx, cancel := context.WithTimeout(h.ctx, wakeTimeout)
		defer cancel()
		err := do(ctx)
		if err != nil && h.ctx.Err() == nil {
			h.log.Warn("background work will be tried again", "job", job, "id", id, "cause", err)
		}
		h.locked(func() {
			h.running[job]--
			c.running = false
			c.failures++
			c.next = time.Now().Add(backOff(c.failures, h.pace.tick, longestRetry))
			if err == nil {
				delete(h.chores, key)
			}
		})
	})
}

// withGuest makes a job of something to do to an instance.
func (h *Hub) withGuest(id wire.ID, do func(*guest, context.Context) error) func(context.Context) error {
	return func(ctx context.Context) error {
		g := h.hold(id)
		defer g.release()
		return do(g, ctx)
	}
}

func (h *Hub) sweepGuests() {
	var tended, restarted []wire.ID
	h.locked(func() {
		for id, g := range h.guests {
			if r := g.run; r != nil && (g.unpolled(r) || g.idle(r)) {
				tended = append(tended, id)
			} else if g.restartDue() {
				restarted = append(restarted, id)
			}
		}
	})
	for _, id := range tended {
		h.start(jobTend, id, h.withGuest(id, (*guest).tend))
	}
	for _, id := range restarted {
		h.start(jobRestart, id, h.withGuest(id, (*guest).restart))
	}
}

// unpolled reports, under Hub.mu, whether a guest may have news.
func (g *guest) unpolled(r *run) bool {
	return r.polled.IsZero() && g.pins == 0 || g.traffic.Load() > r.polled.UnixNano()
}

// tend asks a guest for its news, and puts it to sleep if it has none.
func (g *guest) tend(ctx context.Context) error {
	// A guest that cannot answer is stopped all the same.
	asking, cancel := context.WithTimeout(ctx, g.hub.pace.probation)
	_, _ = g.refresh(asking)
	cancel()
	var idle bool
	g.hub.locked(func() { idle = g.run != nil && g.idle(g.run) })
	if !idle {
		return nil
	}
	return g.stop(ctx, "idle", g.idle)
}

// restartDue is called under Hub.mu.
func (g *guest) restartDue() bool {
	return g.run == nil && g.cause != nil && g.failures <= maxRestarts &&
		time.Since(g.failedAt) > backOff(g.failures, 5*firstRestart, longestRestart)
}

// restart makes one attempt, where wake would go on with a caller's short back-off.
func (g *guest) restart(ctx context.Context) error {
	var due bool
	g.hub.locked(func() { due = g.restartDue() })
	if !due {
		return nil // since the sweep, it has been stopped or has failed again
	}
	if record, err := g.hub.records.instance(g.id); err != nil || record.Stage != held && record.Stage != incoming {
		g.hub.locked(func() { g.cause = nil })
		return nil
	}
	if err := g.boot(ctx, waker{}); err != nil {
		return err
	}
	return g.load(ctx)
}

func (h *Hub) sweepRecords(tx *txn) {
	pending := transfers.all(tx, nil)
	for _, t := range pending {
		if !h.inHand(t.ID) {
			h.start(jobFinish, t.ID, func(ctx context.Context) error {
				_, err := h.finish(ctx, t)
				return err
			})
		}
	}
	for _, record := range tx.loose() {
		age := time.Since(time.UnixMilli(record.Since))
		needed := slices.ContainsFunc(pending, func(t transfer) bool { return t.Source == record.ID })
		switch {
		case record.Stage == retired && age > h.pace.grace && !needed:
			h.start(jobCollect, record.ID, h.withGuest(record.ID, (*guest).destroy))
		case record.Stage == pooled && !h.inPool(record.ID),
			record.Stage == incoming && age > h.pace.unused && record.Phase != wire.PhasePrepared:
			h.start(jobCollect, record.ID, h.withGuest(record.ID, (*guest).collect))
		}
	}
	for key, id := range expiries.scan(tx, nil, nil) {
		if int64(binary.BigEndian.Uint64(key)) > time.Now().Unix() {
			break
		}
		h.start(jobExpire, id, h.withGuest(id, (*guest).expire))
	}
}

// collect retires an instance that nobody has used, and keeps a prepared one:
// its source may have committed.
func (g *guest) collect(ctx context.Context) error {
	h := g.hub
	before, err := h.records.instance(g.id)
	if err != nil {
		return err
	}
	var inUse bool
	h.locked(func() { inUse = g.pins > 0 || g.run != nil && !g.run.spare && time.Since(g.run.used) < h.pace.unused })
	if inUse {
		return nil
	}
	// Neither the record nor the lack of blobs shows that it holds nothing: the one
	// may be an old copy, and the others lost.
	info, err := h.launcher.Info(ctx, g.id)
	if err != nil && !errors.Is(g.explainMissing(err), errVanished) {
		return err
	}
	if err == nil && !info.Blank {
		if before.Stage == pooled {
			return wire.Errorf(wire.Unavailable, "a spare holds state, and is kept")
		}
		if err := g.wake(ctx, waker{}); err != nil {
			return err
		}
		if _, err := g.refresh(ctx); err != nil {
			return err
		}
	}
	return h.records.change(g.id, func(_ *txn, r *instance) error {
		if r.Stage == before.Stage && (r.Stage == pooled || r.Stage == incoming && r.Phase != wire.PhasePrepared) {
			r.Stage = retired
		}
		return nil
	})
}

// expire wakes a guest so that it can erase itself.
func (g *guest) expire(ctx context.Context) error {
	if err := g.wake(ctx, waker{}); err != nil {
		return err
	}
	state, err := g.refresh(ctx)
	if err == nil && state.Phase == wire.PhaseServing && state.Expires > 0 && state.Expires <= time.Now().Unix() {
		return wire.Errorf(wire.Unavailable, "by its own clock the capsule has not expired yet")
	}
	return err
}
