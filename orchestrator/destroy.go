package orchestrator

import (
	"cmp"
	"context"
	"slices"

	"capsule.example/capsule/hcl"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/runtime/wire"
)

// PlanDestroy lists the installed capsules of some declarations or, if names are
// given, just those: copies and undeclared ones too. It holds off other applies
// until Close.
func (o *Orchestrator) PlanDestroy(ctx context.Context, source Source, names []string) (*Plan, error) {
	p, dir := &Plan{Capsules: []*Change{}}, source.Path
	var targets []records.Record
	source.Options.NamesOnly = true
	config, err := hcl.Load(source.Path, source.Options)
	if config != nil {
		dir = config.Dir
	}
	if len(names) == 0 {
		if err == nil {
			targets, err = o.declaredNames(config)
		}
		if err != nil {
			return nil, err
		}
	}
	for _, name := range names {
		record, err := o.findHosted(ctx, name)
		if err != nil {
			return nil, err
		}
		targets = append(targets, record)
	}
	// Naming a capsule does not bring a lockfile to a folder that has none.
	if existing, release, err := o.openLockfile(ctx, dir, false); err != nil {
		return nil, err
	} else if p.lockfile, p.release = existing, release; len(existing.Capsules) > 0 {
		if p.lockfile, p.release, err = o.openLockfile(ctx, dir, true); err != nil {
			return nil, err
		}
	}
	for _, target := range targets {
		c := &Change{Owner: target.OwnerName, Name: target.Name, Actions: []Action{Destroy}, record: target, ID: target.ID}
		if target.ID == (wire.ID{}) {
			c.Error = wire.AsError(o.installed(c, target.Owner, p.lockfile))
		}
		if c.ID != (wire.ID{}) || c.Error != nil {
			p.Capsules = append(p.Capsules, c)
		}
	}
	p.count()
	return p, nil
}

func (o *Orchestrator) declaredNames(config *hcl.Config) (names []records.Record, err error) {
	for _, c := range config.Capsules {
		record := records.Record{OwnerName: c.Owner, Name: c.Name}
		if i := slices.IndexFunc(config.Principals, func(p hcl.Principal) bool { return p.Name == c.Owner }); i >= 0 {
			record.Owner = config.Principals[i].Key
		} else if record.Owner, err = o.Keys.Public(c.Owner); err != nil {
			return nil, usage(err)
		}
		names = append(names, record)
	}
	return names, nil
}

// Destroy has each capsule erase itself, and checks its receipt. With force, one
// that gives none is removed from its host, if that will, and forgotten.
func (o *Orchestrator) Destroy(ctx context.Context, p *Plan, force bool) error {
	return o.carryOut(ctx, p, func(c *Change) (err error) {
		if c.actor, _, err = o.asOwner(c.record.Owner, c.Owner); err != nil && !force {
			return err
		}
		if c.entry != nil && c.entry.Commit != nil {
			// If this fails, so does what follows.
			_ = o.deliverCommit(ctx, c)
			o.destroyReplaced(ctx, c, c.entry.Replaces)
		}
		o.Progress(c.String(), "destroying")
		if err := o.destroy(ctx, c.record, c.actor, force); err != nil {
			return errNoReceipt(wire.AsError(err))
		}
		if err := p.lockfile.remove(c.record.Owner, c.Name, c.ID); err != nil {
			return err
		}
		o.Progress(c.String(), "done")
		if stored, err := o.Records.Get(c.record.Owner, c.Name); err != nil || stored.ID != c.ID {
			return nil
		}
		return o.Records.Remove(c.record.Owner, c.Name)
	})
}

// errNoReceipt advises --force only where the host denies having the capsule.
// Elsewhere it would forget a capsule whose secret is still there.
func errNoReceipt(cause *wire.Error) error {
	const noReceipt = "no receipt that it is destroyed: %s"
	if cause.Code == wire.NotFound {
		return wire.Errorf(wire.Untrusted, noReceipt, cause.Message).WithHint("try again, or add --force to remove it from its host and forget it without proof")
	}
	return wire.Errorf(cause.Code, noReceipt, cause.Message).WithHint("%s", cmp.Or(cause.Hint, "try again once it answers; see docs/recovery.md"))
}

func (o *Orchestrator) destroy(ctx context.Context, record records.Record, actor Actor, force bool) error {
	actor.Statements = nil
	g, err := o.open(ctx, record, actor)
	if mayLackImage(err) && o.repairImage(ctx, record, actor) == nil {
		g, err = o.open(ctx, record, actor)
	}
	if err == nil {
		defer g.close()
		record.Address, record.Machine = g.Address(), g.Identity().Machine
		_, err = receiptOf(ctx, g, wire.OpDestroy, wire.None{})
	}
	if err != nil && (!force || ctx.Err() != nil) {
		return err
	}
	if err != nil {
		o.Progress(record.String(), "warning: no receipt that it is destroyed: "+err.Error())
	}
	if err := o.removeFromHost(ctx, record, actor); err != nil && wire.CodeOf(err) != wire.NotFound {
		o.Progress(record.String(), "warning: its host has not removed what is left of it: "+err.Error())
	}
	_ = o.appliedImages().release(record.ID, wire.Digest{}) // one that stays only takes room
	return nil
}

func (o *Orchestrator) removeFromHost(ctx context.Context, record records.Record, actor Actor) error {
	control, err := o.control(ctx, locationOf(record), actor, record.Owner)
	if err != nil {
		return err
	}
	defer control.Close()
	return control.Remove(ctx, refOf(record))
}
