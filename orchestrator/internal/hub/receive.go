package hub

import (
	"context"
	"errors"
	"net/netip"
	"unicode/utf8"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// create makes the target of a transfer, from a spare if there is one.
func (c *client) create(ctx context.Context, create hubapi.Create) (hubapi.Target, error) {
	h := c.hub
	if err := h.checkResources(&create.Resources); err != nil {
		return hubapi.Target{}, err
	}
	// An orphan may have the id or the name, and counts in a quota.
	if err := h.awaitRebuild(ctx); err != nil {
		return hubapi.Target{}, err
	}
	if err := h.records.view(func(tx *txn) error {
		_, err := c.mayCreate(tx, create)
		return err
	}); err != nil {
		return hubapi.Target{}, err
	}
	if err := h.checkSigners(&create); err != nil {
		return hubapi.Target{}, err
	}
	id, spare := h.takeSpare(poolKind{create.Measurement, create.Resources.MemoryMiB})
	if !spare {
		var err error
		if id, err = h.launcher.Create(ctx, create.Measurement, create.Resources.MemoryMiB); err != nil {
			return hubapi.Target{}, err
		}
	}
	g := h.pin(id)
	defer g.unpin()
	record := instance{
		ID: id, Stage: incoming, Measurement: create.Measurement, Resources: create.Resources, Creator: c.key,
		Ticket: wire.NewID(), Ref: create.Capsule, Name: create.Name, Purpose: create.Purpose, Phase: wire.PhaseBlank,
		ImageSignatures: create.ImageSignatures,
	}
	err := h.records.update(func(tx *txn) (err error) {
		record.MustReplace, err = c.mayCreate(tx, create) // again, since others may have taken the quota meanwhile
		tx.save(record)
		return err
	})
	if err == nil {
		err = g.wake(ctx, waker{})
	}
	if err != nil {
		_ = g.destroy(h.ctx) // if this fails too, the instance is collected later
		return hubapi.Target{}, err
	}
	return hubapi.Target{Host: hubapi.Location{Machine: h.machine}, Ticket: record.Ticket}, nil
}

// mayCreate also reports whether it would refuse an instance that replaced none.
func (c *client) mayCreate(tx *txn, create hubapi.Create) (mustReplace bool, err error) {
	// replacements is how far upgrades may pass a quota, since each frees an instance.
	const replacements = 4
	ref := create.Capsule
	e, listed := capsules.get(tx, refKey(ref))
	here := listed && e.MovedTo == nil
	replaces := create.Purpose == wire.Upgrade && here
	source, _ := instances.get(tx, e.Instance[:])
	// An aggregate is named by its first member, who does not own it.
	ownUpgrade := replaces && c.key == ref.Owner && c.manages(source)
	if !c.standing.Installer && !ownUpgrade {
		return false, c.notInstaller()
	}
	if len(create.Name) > maxName || !utf8.ValidString(create.Name) {
		return false, wire.Errorf(wire.Invalid, "a capsule's name is text of at most %d bytes", maxName)
	}
	switch create.Purpose {
	case wire.Install:
		if here {
			return false, errIDTaken
		}
	case wire.Upgrade:
	case wire.Share, wire.Merge:
		ref.ID = wire.ID{} // the copy's is not known yet
		fallthrough
	case wire.Migrate:
		if tx.nameTaken(ref, create.Name) {
			return false, wire.Errorf(wire.Invalid, "its owner already has a capsule named %q at that host", create.Name).
				WithHint("choose another name, or destroy that capsule")
		}
	default:
		return false, wire.Errorf(wire.Invalid, "unknown purpose %.20q", create.Purpose)
	}
	noRoom := c.hub.checkRoom(tx)
	if noRoom != nil && !replaces {
		return false, noRoom
	}
	unfinished := 0
	for _, r := range tx.loose() {
		if r.Stage == incoming && r.Creator == c.key {
			unfinished++
		}
	}
	used, _ := usage.get(tx, c.key[:])
	overQuota := !c.standing.Installer || c.standing.Capsules > 0 && used >= c.standing.Capsules
	switch {
	case unfinished >= maxUnfinished, overQuota && ownUpgrade && unfinished >= replacements:
		return false, wire.Errorf(wire.Limit, "%s has %d unfinished transfers at this host", c.key, unfinished).WithHint("finish them, or wait for them to be collected")
	case overQuota && !ownUpgrade:
		return false, wire.Errorf(wire.Limit, "%s has used its quota of %d capsules at this host", c.key, c.standing.Capsules).
			WithHint("destroy one, or ask the host's operator for more")
	}
	return overQuota || noRoom != nil, nil
}

// admit gives the ticket of an aggregate, or of the client's own capsule or install.
func (c *client) admit(_ context.Context, ref hubapi.Ref) (hubapi.Target, error) {
	record, err := c.hub.records.locate(ref)
	if errors.Is(err, errNoCapsule) {
		err = c.hub.records.view(func(tx *txn) error {
			for _, r := range tx.loose() {
				// Anyone may announce an install in her name, so only her own count.
				if r.Stage == incoming && r.Purpose == wire.Install && r.Ref == ref && r.Creator == c.key && r.Since >= record.Since {
					record = r
				}
			}
			if record.Stage == "" {
				return noCapsule(ref)
			}
			return nil
		})
	}
	if errors.Is(err, errNoCapsule) && c.standing.Installer && c.hub.hasUnnamedTarget() {
		// Any ticket will do to deliver a decision; see findByDecision.
		return hubapi.Target{Host: hubapi.Location{Machine: c.hub.machine}, Ticket: wire.NewID()}, nil
	}
	if err != nil {
		return hubapi.Target{}, err
	}
	if allowed := c.manages(record) || c.key == record.Creator || record.Aggregate && c.standing.Installer; !allowed {
		return hubapi.Target{}, c.denied(noRight)
	}
	return hubapi.Target{Host: hubapi.Location{Machine: c.hub.machine}, Ticket: record.Ticket}, nil
}

func (h *Hub) serveTicket(c *caller, ticket wire.ID) error {
	target := receiver{hub: h, ticket: ticket, source: c.source}
	if _, err := target.find(); err != nil && !h.orphans.hasTransfers() {
		return err
	}
	if err := h.strangers.join(c); err != nil {
		return err
	}
	defer h.strangers.leave(c)
	if c.welcome(hubapi.Welcome{}) == nil {
		h.answer(c, c, target)
	}
	return nil
}

// receiver is the wire.Peer that a ticket opens: a target's three operations.
type receiver struct {
	hub    *Hub
	ticket wire.ID
	// source is set where the ticket may have been overheard.
	source netip.Prefix
}

var errNoTarget = wire.Errorf(wire.NotFound, "the target host has no instance for this transfer")

func (r receiver) find() (record instance, err error) {
	err = r.hub.records.view(func(tx *txn) error {
		id, found := tickets.get(tx, r.ticket[:])
		if found {
			record, found = instances.get(tx, id[:])
		}
		if !found {
			return errNoTarget
		}
		return nil
	})
	return record, err
}

func (r receiver) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	record, err := r.find()
	if errors.Is(err, errNoTarget) {
		record, err = r.findByDecision(op, body)
	}
	if err != nil {
		return nil, err
	}
	if err := checkTransferOp(record, op, body); err != nil {
		return nil, err
	}
	g := r.hub.pin(record.ID)
	defer g.unpin()
	if err := g.wake(ctx, waker{source: r.source}); err != nil {
		return nil, err
	}
	answer, err := woken{g}.Do(ctx, op, body)
	if err != nil {
		return nil, err
	}
	if record.Stage == incoming {
		g.touch()
	}
	if op != string(wire.OpConclude) {
		return answer, nil
	}
	// The source is told only when the capsule can be found here.
	state, err := g.refresh(ctx)
	if err == nil && (state.Phase == wire.PhaseBlank || state.Phase == wire.PhaseAborted) {
		err = r.hub.records.change(g.id, func(_ *txn, r *instance) error {
			if r.Stage == incoming {
				r.Stage = retired
			}
			return nil
		})
	}
	return answer, err
}

func checkTransferOp(record instance, op string, body []byte) error {
	switch op {
	case string(wire.OpReceive), string(wire.OpConclude):
		return nil
	case string(wire.OpOffer):
		hello, err := wire.Decode[wire.Hello](body)
		if err != nil {
			return err
		}
		if record.Stage == incoming && hello.Purpose == record.Purpose && hello.Capsule == record.Ref.ID || record.Aggregate && hello.Purpose == wire.Merge {
			return nil
		}
		return wire.Errorf(wire.Invalid, "the target was not made for this transfer")
	}
	return wire.Errorf(wire.Denied, "a ticket does not allow the operation %.40q", op)
}
