package orchestrator

import (
	"context"
	"fmt"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/runtime/wire"
)

// Placed is where a capsule has proved to be.
type Placed struct {
	Owner   string   `json:"owner"`
	Name    string   `json:"name"`
	ID      wire.ID  `json:"id"`
	Host    string   `json:"host"`
	Address string   `json:"address"`
	Machine wire.Key `json:"machine"`
	Members int      `json:"members,omitempty"`
}

// transfer is one use of the hosting protocol between two guests.
type transfer struct {
	source records.Record
	actor  Actor
	to     hubapi.Location
	begin  wire.Begin
	// image and resources are the source's unless set.
	image     []byte
	resources *hubapi.Resources
	// into is the aggregate to merge into, in place of a blank guest.
	into *hubapi.Ref
	// check, if set, must pass on the session in which the transfer begins.
	check func(guest) error
}

// resume ends what an interrupted command left of a capsule's transfers.
func (o *Orchestrator) resume(ctx context.Context, record records.Record, actor Actor) error {
	control, err := o.control(ctx, locationOf(record), actor, record.Owner)
	if err != nil {
		return err
	}
	defer control.Close()
	ended, err := control.Resume(ctx, refOf(record))
	for _, t := range ended {
		verb := map[bool]string{true: "finished", false: "gave up"}[t.Committed]
		o.Progress(record.String(), fmt.Sprintf("%s an interrupted %s to %s", verb, t.Purpose, t.To.Address))
	}
	// Whatever else is wrong, the session that follows says it better.
	if wire.CodeOf(err) == wire.Unavailable {
		return err
	}
	return nil
}

// run returns the record of the capsule that the target then serves. A new one
// is stored before the transfer can commit, and stays even if the hub says that
// it failed, so that it is never lost.
func (o *Orchestrator) run(ctx context.Context, t transfer) (records.Record, error) {
	g, err := o.open(ctx, t.source, t.actor)
	if err != nil {
		return records.Record{}, err
	}
	defer g.close()
	if t.check != nil {
		if err := t.check(g); err != nil {
			return records.Record{}, err
		}
	}
	t.begin.Machine = t.to.Machine
	hello, err := wire.OpBegin.Do(ctx, g, t.begin)
	if err != nil {
		return records.Record{}, err
	}
	source, err := o.control(ctx, g.location(), t.actor, t.source.Owner)
	if err != nil {
		return records.Record{}, err
	}
	defer source.Close()
	// A host knows a holder of the right to move only by the transfer that it began.
	if err := source.Vouch(ctx, refOf(t.source), hello.Transfer); err != nil {
		return records.Record{}, err
	}
	target, err := o.prepareTarget(ctx, t, source, g.Identity())
	if err != nil {
		return records.Record{}, err
	}

	result, isNew := t.source, t.begin.Purpose == wire.Share || t.begin.Purpose == wire.Merge && t.into == nil
	result.Host, result.Address, result.Machine = "", t.to.Address, t.to.Machine
	if isNew {
		result.Name, result.ID = t.begin.Name, wire.DeriveID(t.source.ID, hello.Transfer)
		if t.begin.Purpose == wire.Merge {
			result.Declaration, result.Revoked = nil, nil
		}
		if err := o.Records.Put(result); err != nil {
			return records.Record{}, err
		}
		if err := o.appliedImages().inherit(result.ID, g.Identity().Measurement); err != nil {
			o.Progress(result.String(), "warning: this home may not keep its image: "+err.Error())
		}
	}
	o.Progress(t.source.String(), "attesting the target and handing over")
	return result, source.Carry(ctx, hubapi.Carry{Source: refOf(t.source), Hello: hello, Target: target})
}

func (o *Orchestrator) prepareTarget(ctx context.Context, t transfer, source *hubapi.Control, identity wire.Identity) (hubapi.Target, error) {
	// Only at its own host does owning a capsule let one make a guest for it.
	var owner wire.Key
	if t.to.Machine == identity.Machine && t.begin.Purpose == wire.Upgrade {
		owner = t.source.Owner
	}
	target, err := o.control(ctx, t.to, t.actor, owner)
	if err != nil {
		return hubapi.Target{}, err
	}
	defer target.Close()
	if t.into != nil {
		return target.Admit(ctx, *t.into)
	}
	create := hubapi.Create{Purpose: t.begin.Purpose, Capsule: refOf(t.source), Name: t.begin.Name, Measurement: identity.Measurement}
	if create.Name == "" {
		create.Name = identity.Name
	}
	if t.resources == nil {
		described, err := source.Describe(ctx, create.Capsule)
		if err != nil {
			return hubapi.Target{}, err
		}
		t.resources = &described.Resources
	}
	create.Resources = *t.resources
	if t.image == nil {
		if has, err := target.HasImage(ctx, create.Measurement); err != nil {
			return hubapi.Target{}, err
		} else if !has {
			if t.image, err = o.fetchImage(ctx, source, create.Measurement); err != nil {
				return hubapi.Target{}, err
			}
		}
	}
	if t.image != nil {
		if create.Measurement, err = target.PutImage(ctx, t.image); err != nil {
			return hubapi.Target{}, err
		}
	}
	o.Progress(t.source.String(), "booting the target")
	return o.create(ctx, target, source, create)
}

// confirm has a capsule prove that it serves on the machine in its record. The
// hub's word that a transfer is done counts for nothing.
func (o *Orchestrator) confirm(ctx context.Context, record records.Record, actor Actor) (Placed, wire.Identity, error) {
	g, err := o.open(ctx, record, Actor{Name: actor.Name})
	if err != nil {
		return Placed{}, wire.Identity{}, err
	}
	defer g.close()
	status, err := wire.OpStatus.Do(ctx, g, wire.None{})
	if err != nil {
		return Placed{}, wire.Identity{}, err
	}
	if err := o.checkMachine(ctx, record, g); err != nil {
		return Placed{}, wire.Identity{}, err
	}
	at := g.location()
	if status.Phase != wire.PhaseServing || at.Machine != record.Machine {
		return Placed{}, wire.Identity{}, wire.Errorf(wire.Untrusted, "the host says that %s has arrived, but it is %s on the machine %s", record, status.Phase, at.Machine)
	}
	placed := Placed{record.OwnerName, record.Name, record.ID, o.namer()(at.Machine), at.Address, at.Machine, status.Members}
	// An operator keeps no record of what she hosts for others.
	if err := o.Records.Moved(record, at.Address, at.Machine); wire.CodeOf(err) != wire.NotFound {
		return placed, g.Identity(), err
	}
	return placed, g.Identity(), nil
}
