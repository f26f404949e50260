package hub

import (
	"context"
	"errors"
	"slices"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// poolKind is what makes one blank guest as good as another.
type poolKind struct {
	measurement wire.Digest
	memoryMiB   int
}

// pool holds booted guests that nobody has been given. None ever comes back.
type pool struct {
	wanted time.Time
	spares []wire.ID
}

// takeSpare also notes that the kind is in demand.
func (h *Hub) takeSpare(kind poolKind) (id wire.ID, found bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	p := h.pools[kind]
	if p == nil {
		p = &pool{}
		h.pools[kind] = p
	}
	p.wanted = time.Now()
	for len(p.spares) > 0 {
		id, p.spares = p.spares[0], p.spares[1:]
		if g := h.guests[id]; g != nil && g.run != nil && !g.run.leaving {
			g.run.spare, g.run.used = false, time.Now()
			return id, true
		}
	}
	return id, false
}

// inPool is also true of a spare that is on its way in.
func (h *Hub) inPool(id wire.ID) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, p := range h.pools {
		if slices.Contains(p.spares, id) {
			return true
		}
	}
	return h.running[jobFill] > 0
}

// sweepPools boots one spare at a time, and only when it is in nobody's way.
func (h *Hub) sweepPools() {
	var short *poolKind
	h.locked(func() {
		var oldest poolKind
		for kind, p := range h.pools {
			p.spares = slices.DeleteFunc(p.spares, func(id wire.ID) bool { return h.guests[id] == nil || h.guests[id].run == nil })
			if time.Since(p.wanted) > h.pace.unused {
				delete(h.pools, kind)
				continue
			}
			if other := h.pools[oldest]; other == nil || p.wanted.Before(other.wanted) {
				oldest = kind
			}
			quiet := h.booting == 0 && len(h.transfers) == 0 && h.running[jobFill] == 0
			if quiet && len(p.spares) < h.config.Limits.Pool && h.memoryMiB+kind.memoryMiB <= h.config.Limits.MemoryMiB {
				short = &kind
			}
		}
		if len(h.pools) > maxPoolKinds {
			delete(h.pools, oldest)
			short = nil
		}
	})
	if short != nil {
		h.start(jobFill, wire.ID{}, func(ctx context.Context) error { return h.fill(ctx, *short) })
	}
}

func (h *Hub) fill(ctx context.Context, kind poolKind) error {
	id, err := h.launcher.Create(ctx, kind.measurement, kind.memoryMiB)
	if err != nil {
		h.locked(func() { delete(h.pools, kind) })
		return err
	}
	if err := h.records.update(func(tx *txn) error {
		tx.save(instance{ID: id, Stage: pooled, Measurement: kind.measurement, Resources: hubapi.Resources{MemoryMiB: kind.memoryMiB}, Phase: wire.PhaseBlank})
		return nil
	}); err != nil {
		return errors.Join(err, h.launcher.Destroy(ctx, id))
	}
	g := h.hold(id)
	defer g.release()
	if err = g.wake(ctx, waker{}); err == nil && h.config.Driver == "qemu" {
		// A spare that has not rehearsed is only slower.
		_, _ = wire.OpRehearse.Do(ctx, g, wire.None{})
	}
	h.locked(func() {
		if p := h.pools[kind]; p != nil && err == nil {
			p.spares = append(p.spares, id)
		} else {
			delete(h.pools, kind)
		}
	})
	return err
}
