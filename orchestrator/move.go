package orchestrator

import (
	"context"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// Migrate moves a capsule to a host, unless it is there already.
func (o *Orchestrator) Migrate(ctx context.Context, name, to string, actor Actor) (Placed, error) {
	record, err := o.findHosted(ctx, name)
	if err != nil {
		return Placed{}, err
	}
	destination, err := o.hostNamed(ctx, to)
	if err != nil {
		return Placed{}, err
	}
	return o.migrate(ctx, transfer{source: record, actor: actor, to: destination})
}

func (o *Orchestrator) migrate(ctx context.Context, t transfer) (Placed, error) {
	if err := o.resume(ctx, t.source, t.actor); err != nil {
		return Placed{}, err
	}
	if err := o.rejoin(ctx, t); err != nil {
		return Placed{}, err
	}
	g, err := o.open(ctx, t.source, t.actor)
	if err != nil {
		return Placed{}, err
	}
	at := g.location()
	g.close()
	t.source.Address, t.source.Machine, t.begin.Purpose = at.Address, at.Machine, wire.Migrate
	if at.Machine != t.to.Machine {
		if t.source, err = o.run(ctx, t); err != nil {
			return Placed{}, err
		}
	}
	placed, _, err := o.confirm(ctx, t.source, t.actor)
	return placed, err
}

// Fork says what a share sends.
type Fork struct {
	Name, To string
	// Budgets is what goes along; of those not named, half.
	Budgets map[string]policies.Number
	Filter  string
}

// Share makes a copy of a capsule, with part of its budgets.
func (o *Orchestrator) Share(ctx context.Context, name string, fork Fork, actor Actor) (Placed, error) {
	if err := home.CheckName("capsule", fork.Name); err != nil {
		return Placed{}, err
	}
	record, err := o.findHosted(ctx, name)
	if err != nil {
		return Placed{}, err
	}
	destination, err := o.hostNamed(ctx, fork.To)
	if err != nil {
		return Placed{}, err
	}
	if err := o.resume(ctx, record, actor); err != nil {
		return Placed{}, err
	}
	if err := o.checkFree(ctx, record.Owner, fork.Name, actor); err != nil {
		return Placed{}, err
	}
	begin := wire.Begin{Purpose: wire.Share, Name: fork.Name, Budgets: fork.Budgets, Filter: fork.Filter}
	if record, err = o.run(ctx, transfer{source: record, actor: actor, to: destination, begin: begin}); err != nil {
		return Placed{}, err
	}
	placed, _, err := o.confirm(ctx, record, actor)
	return placed, err
}

// checkFree refuses a name in use. One that a failed transfer left is free.
func (o *Orchestrator) checkFree(ctx context.Context, owner wire.Key, name string, actor Actor) error {
	existing, err := o.Records.Get(owner, name)
	if err == nil {
		var g guest
		if g, err = o.open(ctx, existing, Actor{Name: actor.Name}); err == nil {
			g.close()
			return wire.Errorf(wire.Invalid, "%s exists already", existing).WithHint("choose another --name")
		}
	}
	if wire.CodeOf(err) == wire.NotFound {
		return nil
	}
	return err
}
