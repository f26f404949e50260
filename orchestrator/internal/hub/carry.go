package hub

import (
	"context"
	"slices"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

func (t transfer) public() hubapi.Transfer {
	return hubapi.Transfer{ID: t.ID, Purpose: t.Purpose, To: t.Target.Host}
}

var errGivenUp = wire.Errorf(wire.Unavailable, "the transfer was interrupted and has been given up; the capsule is as it was").WithHint("run the command again")

// carry is only a courier: the capsule itself authorised the transfer, and will
// refuse one that it did not begin.
func (c *client) carry(ctx context.Context, carry hubapi.Carry) error {
	h, hello := c.hub, carry.Hello
	if err := c.vouch(ctx, hubapi.Vouch{Source: carry.Source, Transfer: hello.Transfer}); err != nil {
		return err
	}
	if hello.Capsule != carry.Source.ID || !slices.Contains([]wire.Purpose{wire.Migrate, wire.Share, wire.Upgrade, wire.Merge}, hello.Purpose) {
		return wire.Errorf(wire.Invalid, "the first message is not of a transfer of this capsule")
	}
	address := carry.Target.Host.Address
	if _, _, err := splitAddress(address); err != nil && (carry.Target.Host.Machine != h.machine || len(address) > maxAddress) {
		return err
	}
	putDown, err := h.takeInHand(ctx, hello.Transfer)
	if err != nil {
		return err
	}
	defer putDown()

	// A made-up transfer would keep the guest awake and stand in the way of its owner's.
	record, err := h.records.locate(carry.Source)
	believed := err == nil && (c.manages(record) || h.hasBegun(ctx, record.ID, hello.Transfer))

	t := transfer{ID: hello.Transfer, Purpose: hello.Purpose, Capsule: carry.Source, Target: carry.Target}
	var done, repeated bool
	if err := h.records.update(func(tx *txn) error {
		if earlier, found := transfers.get(tx, t.key()); found {
			t, repeated = earlier, true
			return nil
		}
		e, _ := capsules.get(tx, refKey(t.Capsule))
		source, found := instances.get(tx, e.Instance[:])
		done = t.ID != wire.ID{} && (e.Transfer == t.ID || source.Transfer == t.ID)
		switch {
		case done:
			return nil
		case e.MovedTo != nil:
			return &hubapi.MovedError{To: *e.MovedTo}
		case !found || source.Stage != held:
			return noCapsule(t.Capsule)
		case !believed:
			return wire.Errorf(wire.Unavailable, "the capsule has no such transfer under way: it has been finished or given up").WithHint("run the command again")
		case len(transfers.all(tx, refKey(t.Capsule))) >= maxPendingTransfers:
			return wire.Errorf(wire.Limit, "the capsule has %d unfinished transfers", maxPendingTransfers)
		}
		t.Source = source.ID
		transfers.put(tx, t.key(), t)
		return nil
	}); err != nil || done {
		return err
	}
	first := &hello
	if repeated {
		first = nil
	}
	committed, err := h.courier(ctx, t, first)
	if err == nil && !committed {
		return errGivenUp
	}
	return err
}

func (c *client) resume(ctx context.Context, ref hubapi.Ref) ([]hubapi.Transfer, error) {
	if !c.knows(ref) {
		return nil, c.denied(wire.RightMigrate)
	}
	return c.hub.finishAll(ctx, ref)
}

func (h *Hub) finishAll(ctx context.Context, ref hubapi.Ref) (finished []hubapi.Transfer, err error) {
	pending, err := h.records.pending(refKey(ref))
	for _, t := range pending {
		result := t.public()
		committed, failure := h.finish(ctx, t)
		if result.Committed = committed; failure == nil {
			finished = append(finished, result)
		} else if err == nil {
			err = failure
		}
	}
	return finished, err
}

// finish ends an interrupted transfer. It waits for one that is being carried.
func (h *Hub) finish(ctx context.Context, t transfer) (committed bool, err error) {
	putDown, err := h.takeInHand(ctx, t.ID)
	if err != nil {
		return false, err
	}
	defer putDown()
	var pending bool
	err = h.records.view(func(tx *txn) error {
		_, pending = transfers.get(tx, t.key())
		return nil
	})
	if err != nil || !pending {
		return h.committed.has(t.ID), err
	}
	return h.courier(ctx, t, nil)
}

func (h *Hub) inHand(transfer wire.ID) (held bool) {
	h.locked(func() { held = h.transfers[transfer] != nil })
	return held
}

func (h *Hub) takeInHand(ctx context.Context, transfer wire.ID) (putDown func(), err error) {
	mine := make(chan struct{})
	for {
		var theirs chan struct{}
		h.locked(func() {
			if theirs = h.transfers[transfer]; theirs == nil {
				h.transfers[transfer] = mine
			}
		})
		if theirs == nil {
			return func() {
				h.locked(func() { delete(h.transfers, transfer) })
				close(mine)
			}, nil
		}
		select {
		case <-theirs:
		case <-ctx.Done():
			return nil, errGaveUp
		}
	}
}

// courier carries a recorded transfer, or without hello finishes it. It deletes
// the record once the target has heard the decision, or has no need to.
func (h *Hub) courier(ctx context.Context, t transfer, hello *wire.Hello) (committed bool, err error) {
	source := &sender{guest: h.pin(t.Source)}
	defer source.unpin()
	defer source.decided()
	var target wire.Peer = receiver{hub: h, ticket: t.Target.Ticket}
	if t.Target.Host.Machine != h.machine {
		remote := &remoteTarget{hub: h, target: t.Target}
		defer remote.close()
		target = remote
	}

	var outcome hosting.Outcome
	if hello != nil {
		outcome, err = hosting.Carry(ctx, source, target, *hello)
	} else {
		outcome, err = hosting.Finish(ctx, source, target, t.ID)
	}
	// The caller has named the purpose and the target, so neither may end a capsule.
	if outcome.Link != nil {
		t.Purpose = outcome.Link.Purpose
	} else if t.Purpose == wire.Migrate || t.Purpose == wire.Upgrade {
		outcome.Committed = false // a tombstone forgets no commit
	}
	// A target that was sent nothing holds nothing, and one that is gone waits for
	// nothing. But that is only hearsay, so a capsule's one chance is not dropped for it.
	untouched := hello != nil && !source.accepted && !outcome.Committed
	gone := hello == nil && outcome.Decided && wire.CodeOf(err) == wire.NotFound && (!outcome.Committed || h.survives(t))
	if !outcome.Delivered && !untouched && !gone {
		if outcome.Committed {
			_, _ = source.refresh(ctx) // so that callers hear that it is moving
		}
		return false, unfinished(outcome, err)
	}
	if outcome.Committed || gone {
		err = nil
	}
	if failure := h.conclude(t, outcome.Link != nil); failure != nil {
		return false, unfinished(outcome, failure)
	}
	result := "given up"
	if outcome.Committed {
		result = "committed"
		h.committed.add(t.ID)
	}
	if !untouched {
		source.touch()
		h.metrics.transfers.WithLabelValues(result).Inc()
		h.log.Info("transfer ended", "capsule", t.Capsule.ID, "purpose", t.Purpose, "to", t.Target.Host.Address, "outcome", result)
	}
	return outcome.Committed, err
}

// survives reports whether the source's capsule lives on here, whatever became
// of a committed transfer: it was only copied, or has since come back.
func (h *Hub) survives(t transfer) bool {
	record, err := h.records.locate(t.Capsule)
	return err == nil && (record.ID != t.Source || !t.leaves(record))
}

// leaves reports whether a commit makes the source a tombstone.
func (t transfer) leaves(source instance) bool {
	return t.Purpose == wire.Migrate || t.Purpose == wire.Upgrade || source.Aggregate
}

func unfinished(outcome hosting.Outcome, cause error) error {
	state := "the transfer was interrupted"
	if outcome.Committed {
		state = "the capsule has committed to the transfer, and its target has not confirmed"
	} else if code := wire.CodeOf(cause); outcome.Decided && code != wire.Unavailable && code != wire.Failed {
		return cause
	}
	return wire.Errorf(wire.Unavailable, "%s: %v", state, cause).WithHint("the host keeps trying to finish it; running the command again does so too")
}

// conclude drops a transfer's record and, if the source has handed its capsule
// on, leaves a forwarding in its place. committed must be the source's own word.
func (h *Hub) conclude(t transfer, committed bool) error {
	return h.records.update(func(tx *txn) error {
		transfers.delete(tx, t.key())
		record, _ := instances.get(tx, t.Source[:])
		if !committed || !t.leaves(record) || record.Stage != held {
			return nil
		}
		record.Stage, record.Phase = retired, wire.PhaseMoved
		tx.save(record)
		if t.Purpose != wire.Merge && t.Target.Host.Machine != h.machine {
			capsules.put(tx, refKey(t.Capsule), entry{Name: record.Name, MovedTo: &t.Target.Host, Transfer: t.ID})
		} else {
			tx.unlist(t.Capsule)
		}
		return nil
	})
}
