package hub

import (
	"context"
	"time"

	"capsule.example/capsule/runtime/wire"
)

// lull is how long a guest with open sessions must be unused to be evicted.
const lull = 3 * time.Second

// reserve counts the memory of a boot, and evicts others for it if it may.
func (h *Hub) reserve(ctx context.Context, memoryMiB int, evict bool) error {
	limit := h.config.Limits.MemoryMiB
	full := wire.Errorf(wire.Limit, "the host has no room for %d MiB more among its %d MiB of busy guests", memoryMiB, limit).
		WithHint("try again, or have its operator raise its memory limit")
	ctx, cancel := context.WithTimeout(ctx, roomTimeout)
	defer cancel()
	for {
		var fits bool
		var victim *guest
		var leaving *run
		h.locked(func() {
			if fits = h.memoryMiB+memoryMiB <= limit; fits {
				h.memoryMiB += memoryMiB
				h.booting++
			} else if victim = h.leastRecentlyUsed(); victim != nil && evict && memoryMiB <= limit {
				leaving = victim.run
				leaving.leaving = true
				victim.refs++
			}
		})
		switch {
		case fits:
			return nil
		case !evict || memoryMiB > limit:
			return full
		case victim != nil:
			err := victim.stop(ctx, "evicted", func(r *run) bool { return r == leaving && victim.evictable() })
			h.locked(func() { leaving.leaving = false })
			victim.release()
			if err == nil {
				continue
			}
		}
		if pause(ctx, h.pace.tick/10) != nil {
			return full
		}
	}
}

// leastRecentlyUsed prefers spares, and then guests that were woken for nothing.
func (h *Hub) leastRecentlyUsed() (oldest *guest) {
	worth := func(g *guest) int64 {
		switch r := g.run; {
		case r.spare:
			return 0
		case g.traffic.Load() > r.polled.UnixNano():
			return max(g.traffic.Load(), r.used.UnixNano()) // until stop has asked whether it was allowed
		case r.waker.limited():
			return r.used.Unix()
		default:
			return r.used.UnixNano()
		}
	}
	for _, g := range h.guests {
		if g.run != nil && !g.run.leaving && g.evictable() && (oldest == nil || worth(g) < worth(oldest)) {
			oldest = g
		}
	}
	return oldest
}

// evictable is called under Hub.mu, for a guest that runs.
func (g *guest) evictable() bool {
	r, unused := g.run, time.Since(g.run.used)
	switch {
	case g.pins > 0:
		return false
	case r.spare:
		return true
	case r.blank, g.egress.Load() > 0, r.waker.limited() && g.sessions.size() > 0:
		return unused > g.hub.pace.probation
	}
	return g.sessions.size() == 0 || unused > lull
}

// idle is called under Hub.mu.
func (g *guest) idle(r *run) bool {
	h := g.hub
	patience := h.config.Limits.Idle
	switch busy := r.blank || g.sessions.size() > 0 || g.egress.Load() > 0; {
	case g.pins > 0 || r.spare || r.examined():
		return false
	case r.waker.limited() && busy:
		patience = h.pace.probation
	case r.waker.limited():
		patience = min(patience, h.pace.probation)
	case busy:
		patience = max(patience, h.pace.probation)
	}
	return time.Since(r.used) > patience
}
