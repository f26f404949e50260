package hub

import (
	"context"
	"slices"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// The two guests of a transfer still know it when a hub has lost its record: the
// target knows its id, and the source its decision.

// findByDecision finds the target whose ticket was lost, for the one operation
// that it still needs. The guest checks who signed the decision.
func (r receiver) findByDecision(op string, body []byte) (instance, error) {
	signed, err := wire.Decode[wire.Signed[wire.Decision]](body)
	if err != nil || op != string(wire.OpConclude) {
		return instance{}, errNoTarget
	}
	decision, err := signed.Unverified()
	id, found := r.hub.orphans.targetOf(decision.Transfer)
	if err != nil || !found {
		return instance{}, errNoTarget
	}
	return r.hub.records.instance(id)
}

// hasUnnamedTarget reports whether a prepared guest waits whose capsule is not known.
func (h *Hub) hasUnnamedTarget() (has bool) {
	_ = h.records.view(func(tx *txn) error { // the caller has just read them
		has = slices.ContainsFunc(tx.loose(), func(r instance) bool { return r.Stage == incoming && r.Rebuilt })
		return nil
	})
	return has
}

// rejoinHere records anew the upgrade of a capsule that has left its guest for
// another on this host. The sweep then finishes it.
func (g *guest) rejoinHere(ctx context.Context) error {
	h := g.hub
	source, err := h.records.instance(g.id)
	if err != nil {
		return err
	}
	if pending, err := h.records.pending(refKey(source.Ref)); err != nil || len(pending) > 0 {
		return err
	}
	for id, instance := range h.orphans.allTransfers() {
		target, err := h.records.instance(instance)
		if err != nil || target.Stage != incoming {
			continue
		}
		signed, err := wire.OpDecide.Do(ctx, woken{g}, wire.Decide{Transfer: id})
		if err != nil {
			return err
		}
		if decision, err := signed.Unverified(); err != nil || decision.Link == nil {
			continue // it is another capsule's
		}
		t := transfer{
			ID: id, Purpose: wire.Upgrade, Capsule: source.Ref, Source: source.ID,
			Target: hubapi.Target{Host: hubapi.Location{Machine: h.machine}, Ticket: target.Ticket},
		}
		if err := h.records.update(func(tx *txn) error {
			transfers.put(tx, t.key(), t)
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}

// awaited lists the moves and upgrades of a capsule that guests here have
// prepared, so that the client can name them to a source that has lost them.
func (c *client) awaited(ctx context.Context, ref hubapi.Ref) (all []hubapi.Awaited, err error) {
	h := c.hub
	var targets []instance
	if err := h.records.view(func(tx *txn) error {
		targets = tx.loose()
		return nil
	}); err != nil {
		return nil, err
	}
	for _, r := range targets {
		leaves := r.Purpose == wire.Migrate || r.Purpose == wire.Upgrade
		if r.Stage != incoming || r.Ref != ref || !leaves || !c.manages(r) && c.key != r.Creator {
			continue
		}
		if err := h.withGuest(r.ID, func(g *guest, ctx context.Context) error {
			if err := g.wake(ctx, waker{}); err != nil {
				return err
			}
			state, err := g.refresh(ctx)
			if state.Awaits != nil {
				all = append(all, hubapi.Awaited{Transfer: *state.Awaits, Purpose: r.Purpose, Ticket: r.Ticket})
			}
			return err
		})(ctx); err != nil {
			return nil, err
		}
	}
	return all, nil
}
