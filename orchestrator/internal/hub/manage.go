package hub

import (
	"context"
	"errors"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

func (c *client) list(ctx context.Context, after *hubapi.Ref) (page hubapi.Page, err error) {
	if err := c.hub.awaitRebuild(ctx); err != nil {
		return page, err
	}
	var prefix, start []byte
	if !c.standing.Operator {
		prefix = c.key[:]
	}
	if after != nil {
		start = append(refKey(*after), 0)
	}
	err = c.hub.records.view(func(tx *txn) error {
		for key, e := range capsules.scan(tx, prefix, start) {
			if len(page.Capsules) == hubapi.MaxPage {
				page.Next = &page.Capsules[hubapi.MaxPage-1].Ref
				break
			}
			capsule := c.hub.summarise(tx, hubapi.Ref{Owner: wire.Key(key), ID: wire.ID(key[len(wire.Key{}):])}, e)
			capsule.Resources.Egress, capsule.Resources.Selector, capsule.ImageSignatures = nil, nil, nil
			page.Capsules = append(page.Capsules, capsule)
		}
		return nil
	})
	return page, err
}

func (h *Hub) summarise(tx *txn, ref hubapi.Ref, e entry) hubapi.Capsule {
	if e.MovedTo != nil {
		return hubapi.Capsule{Ref: ref, Name: e.Name, State: hubapi.Gone, Phase: wire.PhaseMoved, MovedTo: e.MovedTo}
	}
	r, _ := instances.get(tx, e.Instance[:])
	capsule := hubapi.Capsule{
		Ref: ref, Name: e.Name, Aggregate: r.Aggregate, Measurement: r.Measurement, Instance: r.ID,
		State: hubapi.Sleeping, Phase: r.Phase, Resources: r.Resources, ImageSignatures: r.ImageSignatures, Rebuilt: r.Rebuilt,
	}
	h.locked(func() {
		if g := h.guests[r.ID]; g != nil && g.cause != nil {
			capsule.State, capsule.Cause = hubapi.Failed, g.cause.Message
		} else if g != nil && g.run != nil {
			capsule.State = hubapi.Running
		}
	})
	return capsule
}

func (c *client) find(ctx context.Context, name hubapi.Name) (hubapi.Capsule, error) {
	ref := hubapi.Ref{Owner: name.Owner}
	var found bool
	if err := c.hub.records.view(func(tx *txn) error {
		ref.ID, found = names.get(tx, nameKey(name.Owner, name.Name))
		return nil
	}); err != nil {
		return hubapi.Capsule{}, err
	}
	if !found && c.knows(ref) {
		return hubapi.Capsule{}, lookupError{error: errNoCapsule, ref: ref, name: name.Name}
	}
	return c.describe(ctx, ref)
}

func (c *client) describe(_ context.Context, ref hubapi.Ref) (capsule hubapi.Capsule, err error) {
	h := c.hub
	if !c.knows(ref) {
		return capsule, c.denied(wire.RightRun)
	}
	err = h.records.view(func(tx *txn) error {
		e, found := capsules.get(tx, refKey(ref))
		if !found {
			return noCapsule(ref)
		}
		capsule = h.summarise(tx, ref, e)
		for _, t := range transfers.all(tx, refKey(ref)) {
			capsule.Pending = append(capsule.Pending, t.public())
		}
		return nil
	})
	if err == nil && capsule.MovedTo == nil {
		capsule.DiskBytes, err = newBlobs(h.config.Dir, capsule.Instance, 0).size()
	}
	return capsule, err
}

// checkResources also fills in the default memory.
func (h *Hub) checkResources(r *hubapi.Resources) error {
	if r.MemoryMiB == 0 {
		r.MemoryMiB = defaultGuestMiB
	}
	if most := min(h.config.Limits.GuestMiB, h.config.Limits.MemoryMiB); r.MemoryMiB < 0 || r.MemoryMiB > most {
		return wire.Errorf(wire.Limit, "this host gives a capsule up to %d MiB, not %d", most, r.MemoryMiB).WithHint("lower its memory")
	}
	if len(r.Egress) > maxEgress {
		return wire.Errorf(wire.Limit, "a capsule may declare %d addresses to dial, not %d", maxEgress, len(r.Egress))
	}
	for _, address := range r.Egress {
		if _, _, err := splitAddress(address); err != nil {
			return err
		}
	}
	return r.Selector.Check()
}

func (c *client) configure(ctx context.Context, configure hubapi.Configure) error {
	h, resources := c.hub, configure.Resources
	record, err := c.authorise(configure.Capsule, noRight)
	if err == nil {
		err = h.checkResources(&resources)
	}
	if err != nil {
		return err
	}
	g := h.hold(record.ID)
	defer g.release()
	if g.current() != nil {
		_, _ = g.refresh(ctx) // for a new expiry; the guest is asked again before it sleeps
	}
	if err := g.life.take(ctx); err != nil {
		return err
	}
	defer g.life.give()
	// After another connection's change, or a crash, the launcher's is not the record's.
	info, err := h.launcher.Info(ctx, g.id)
	if err != nil {
		return g.explainMissing(err)
	}
	if resources.MemoryMiB != record.Resources.MemoryMiB || resources.MemoryMiB != info.MemoryMiB {
		if err := h.launcher.Resize(ctx, g.id, resources.MemoryMiB); err != nil {
			return err
		}
		g.detach()
	}
	return h.records.change(g.id, func(_ *txn, r *instance) error {
		r.Resources, r.Rebuilt = resources, false
		return nil
	})
}

func (c *client) logs(ctx context.Context, ref hubapi.Ref) (string, error) {
	record, err := c.authorise(ref, wire.RightRun)
	if err != nil {
		return "", err
	}
	g := c.hub.hold(record.ID)
	defer g.release()
	text, err := c.hub.launcher.Logs(ctx, record.ID)
	return text, g.explainMissing(err)
}

func (c *client) stop(ctx context.Context, ref hubapi.Ref) error {
	record, err := c.authorise(ref, wire.RightRun)
	if err != nil {
		return err
	}
	g := c.hub.hold(record.ID)
	defer g.release()
	err = g.stop(ctx, "asked", func(*run) bool { return true })
	c.hub.locked(func() {
		if g.run == nil {
			g.cause, g.failures = nil, 0
		}
	})
	return err
}

func (c *client) start(ctx context.Context, ref hubapi.Ref) error {
	record, err := c.authorise(ref, wire.RightRun)
	if err != nil {
		return err
	}
	g := c.hub.pin(record.ID)
	defer g.unpin()
	defer g.touch()
	return g.wake(ctx, waker{})
}

// remove also drops the capsule's forwarding, and its unconcluded installs.
func (c *client) remove(ctx context.Context, ref hubapi.Ref) error {
	h := c.hub
	record, err := c.authorise(ref, noRight)
	if code := wire.CodeOf(err); code == wire.Moved || code == wire.NotFound {
		if record = (instance{Ref: ref}); !c.manages(record) {
			return c.denied(noRight)
		}
	} else if err != nil {
		return err
	}
	if _, err := h.finishAll(ctx, ref); err != nil && record.Phase == wire.PhaseMoved && !c.standing.Operator {
		return err // the decision in this guest is all that can bring the capsule to life
	}
	var doomed []instance
	if err := h.records.update(func(tx *txn) error {
		e, listed := capsules.get(tx, refKey(ref))
		if r, found := instances.get(tx, e.Instance[:]); r.Stage == claimed {
			return errRestoring
		} else if found {
			doomed = append(doomed, r)
		}
		for _, r := range tx.loose() {
			// One that serves is an orphan, which waits for the id that this frees.
			unconcluded := r.Stage == incoming && r.Purpose == wire.Install && (!listed || r.Phase != wire.PhaseServing)
			if r.Ref == ref && (r.Stage == retired || unconcluded) {
				doomed = append(doomed, r)
			}
		}
		if !listed && len(doomed) == 0 {
			return noCapsule(ref)
		}
		tx.unlist(ref)
		for _, t := range transfers.all(tx, refKey(ref)) {
			transfers.delete(tx, t.key())
		}
		for _, r := range doomed {
			r.Stage = retired
			tx.save(r)
		}
		return nil
	}); err != nil {
		return err
	}
	h.log.Info("capsule removed", "owner", ref.Owner, "capsule", ref.ID, "by", c.key)
	var errs []error
	for _, r := range doomed {
		errs = append(errs, h.withGuest(r.ID, (*guest).destroy)(ctx))
	}
	return errors.Join(errs...)
}
