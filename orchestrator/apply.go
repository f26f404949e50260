package orchestrator

import (
	"context"
	"fmt"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// Apply carries a plan out, capsules side by side. One that fails does not stop
// the others, and leaves a state from which the next apply goes on.
func (o *Orchestrator) Apply(ctx context.Context, p *Plan) error {
	for _, block := range p.config.Hosts {
		if location := p.hosts[block.Name]; location.Address != "" {
			if err := o.AddHost(ctx, block.Name, location); err != nil {
				return err
			}
		}
	}
	return o.carryOut(ctx, p, func(c *Change) error { return o.applyOne(ctx, c, p.lockfile) })
}

func (o *Orchestrator) carryOut(ctx context.Context, p *Plan, do func(*Change) error) error {
	errs := each(ctx, len(p.Capsules), func(i int) error {
		if c := p.Capsules[i]; c.Error == nil {
			return do(c)
		}
		return nil
	})
	for i, c := range p.Capsules {
		if c.Error == nil {
			c.Error = wire.AsError(errs[i])
		}
	}
	p.count()
	return p.Err()
}

func (o *Orchestrator) applyOne(ctx context.Context, c *Change, l *lockfile) error {
	var err error
	switch {
	case c.entry == nil || c.does(Replace):
		err = o.install(ctx, c, l)
	case c.entry.Commit != nil:
		err = o.finishInstall(ctx, c)
	default:
		err = o.reconcile(ctx, c)
	}
	if err != nil {
		return err
	}
	if err := o.appliedImages().keep(c.record.ID, c.image); err != nil {
		o.Progress(c.String(), "warning: this home has no copy of its image: "+err.Error())
	}
	if len(c.Actions) > 0 {
		o.Progress(c.String(), "done")
	}
	return o.remember(c, l, nil, nil)
}

// remember writes the lockfile first: it is what keeps a capsule from being
// installed twice.
func (o *Orchestrator) remember(c *Change, l *lockfile, commit *wire.Signed[wire.Decision], old *replaced) error {
	r := c.record
	entry := lockEntry{c.Owner, r.Owner, r.Name, r.ID, r.Address, r.Machine, o.Records.PinsOf(r).Longest(r.ID), c.declared.Machine, commit, old}
	if err := l.put(entry); err != nil {
		return err
	}
	return o.keepRecord(c, c.capsule.Settings.Declaration)
}

// keepRecord stores where a capsule is, and the declaration that a rewind would use.
func (o *Orchestrator) keepRecord(c *Change, declaration wire.Declaration) error {
	r := c.record
	r.Declaration = &declaration
	if stored, err := o.Records.Get(r.Owner, r.Name); err == nil && stored.ID == r.ID {
		if locationOf(stored) == locationOf(r) && stored.Declaration != nil && sameDeclaration(*stored.Declaration, *r.Declaration) && stored.Chain.Links >= r.Chain.Links {
			return nil
		}
		r.Revoked = stored.Revoked
	}
	return o.Records.Put(r)
}

func (o *Orchestrator) declaredHost(ctx context.Context, c *Change) (hubapi.Location, error) {
	location, err := o.ready(ctx, c.declared)
	if err == nil && location.Address == "" {
		err = wire.Errorf(wire.Invalid, "the host %s has no address", c.Host).WithHint("give it one in its host block")
	}
	return location, err
}

func (o *Orchestrator) install(ctx context.Context, c *Change, l *lockfile) error {
	installer, err := c.installer()
	if err != nil {
		return err
	}
	location, err := o.declaredHost(ctx, c)
	if err != nil {
		return err
	}
	control, err := o.control(ctx, location, c.actor, wire.Key{})
	if err != nil {
		return err
	}
	defer control.Close()
	if _, err := control.PutImage(ctx, c.image.File); err != nil {
		return err
	}
	o.Progress(c.String(), "booting on "+c.Host)
	record := records.Record{Owner: c.capsule.OwnerKey, OwnerName: c.Owner, Name: c.Name, ID: installer.Capsule, Address: location.Address, Machine: location.Machine}
	target, err := o.create(ctx, control, nil, hubapi.Create{
		Purpose: wire.Install, Capsule: refOf(record), Name: c.Name, Measurement: c.Measurement, Resources: resourcesOf(c.capsule),
	})
	if err != nil {
		return err
	}
	o.Progress(c.String(), "attesting and installing")
	commit, err := installer.Prepare(ctx, control.Peer(target))
	if err != nil {
		// It can never serve, and what this cannot remove the host's operator can.
		_ = control.Remove(ctx, refOf(record))
		return err
	}
	var old *replaced
	if c.entry != nil {
		old = &replaced{c.record.ID, c.record.Address, c.record.Machine}
		// A replacement that was itself interrupted has not destroyed its forerunner.
		o.destroyReplaced(ctx, c, c.entry.Replaces)
	}
	c.record, c.ID = record, record.ID
	if err := o.remember(c, l, &commit, old); err != nil {
		return err
	}
	if err := o.conclude(ctx, c, control, target, commit); err != nil {
		return err
	}
	o.destroyReplaced(ctx, c, old)
	return ctx.Err()
}

func (o *Orchestrator) destroyReplaced(ctx context.Context, c *Change, old *replaced) {
	if old == nil {
		return
	}
	record := c.record
	record.ID, record.Address, record.Machine = old.ID, old.Address, old.Machine
	if err := o.destroy(ctx, record, c.actor, false); err != nil {
		o.Progress(c.String(), fmt.Sprintf("warning: no receipt that the replaced capsule %s is destroyed: %v", old.ID, err))
		_ = o.removeFromHost(ctx, record, c.actor)
	}
}

func (c *Change) installer() (hosting.Installer, error) {
	settings, id := c.capsule.Settings, wire.NewID()
	var state []wire.Piece
	if c.capsule.FromExport != "" {
		export, err := readExport(c.capsule.FromExport, c.key)
		if err != nil {
			return hosting.Installer{}, err
		}
		if export.Layer != c.image.Manifest.Layer {
			return hosting.Installer{}, wire.Errorf(wire.Invalid, "the export is of a %s capsule, and the image is %s", export.Layer, c.image.Manifest.Layer)
		}
		if state = export.pieces(); settings.Data == nil {
			settings.Data = export.Data
		}
	}
	presented, err := c.hostStatements(id)
	if err != nil {
		return hosting.Installer{}, err
	}
	allow := hosting.AllowHost(c.capsule.OwnerKey, settings.Declaration, presented, time.Now())
	return hosting.Installer{
		Owner: c.key, Capsule: id, Name: c.Name, Measurement: c.Measurement,
		Pieces: append([]wire.Piece{{Settings: &settings}}, state...),
		Allow: func(host attest.Certificate) error {
			if host.Machine != c.declared.Machine {
				return wire.Errorf(wire.Untrusted, "the guest is on the machine %s, which is not the host %s", host.Machine, c.Host)
			}
			return allow(host)
		},
	}, nil
}

func (o *Orchestrator) conclude(ctx context.Context, c *Change, control *hubapi.Control, target hubapi.Target, commit wire.Signed[wire.Decision]) error {
	if _, err := wire.OpConclude.Do(ctx, control.Peer(target), commit); err != nil {
		return err
	}
	_, _, err := o.confirm(ctx, c.record, c.actor)
	return err
}

// deliverCommit repeats the last step of an install that was interrupted.
func (o *Orchestrator) deliverCommit(ctx context.Context, c *Change) error {
	control, err := o.control(ctx, locationOf(c.record), c.actor, c.record.Owner)
	if err != nil {
		return err
	}
	defer control.Close()
	if c.image != nil {
		_, _ = control.PutImage(ctx, c.image.File) // if the host needs it and lacks it, what follows says so
	}
	target, err := control.Admit(ctx, refOf(c.record))
	if err != nil {
		// It may have arrived after all, and the capsule moved on since.
		if g, openErr := o.open(ctx, c.record, c.actor); openErr == nil {
			g.close()
			return nil
		}
		return err
	}
	return o.conclude(ctx, c, control, target, *c.entry.Commit)
}

// finishInstall goes on to whatever the declaration has gained since.
func (o *Orchestrator) finishInstall(ctx context.Context, c *Change) error {
	if err := o.deliverCommit(ctx, c); err != nil {
		return gone(c, err)
	}
	o.destroyReplaced(ctx, c, c.entry.Replaces)
	if err := o.compare(ctx, c, true); err != nil {
		return gone(c, err)
	}
	return o.reconcile(ctx, c)
}
