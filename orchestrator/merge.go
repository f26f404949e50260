package orchestrator

import (
	"context"
	"fmt"
	"strconv"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/runtime/wire"
)

// Merge adds capsules to the first aggregate among them. If there is none it
// makes one, called name, on the host to; both may be empty.
func (o *Orchestrator) Merge(ctx context.Context, names []string, name, to string, actor Actor) (Placed, error) {
	var aggregate *records.Record
	var sources []records.Record
	consumed := map[wire.ID]bool{}
	for _, each := range names {
		record, err := o.findHosted(ctx, each)
		if err == nil {
			err = o.resume(ctx, record, actor)
		}
		if err != nil {
			return Placed{}, err
		}
		g, err := o.open(ctx, record, actor)
		if err != nil {
			return Placed{}, fmt.Errorf("%s: %w", record, err)
		}
		record.Address, record.Machine, consumed[record.ID] = g.Address(), g.Identity().Machine, g.Identity().Aggregate
		g.close()
		if aggregate == nil && consumed[record.ID] {
			aggregate = &record
		} else {
			sources = append(sources, record)
		}
	}
	var placed Placed
	if aggregate != nil {
		var err error
		if placed, _, err = o.confirm(ctx, *aggregate, actor); err != nil {
			return Placed{}, err
		}
	}
	for _, source := range sources {
		t, err := o.mergeOf(ctx, source, aggregate, name, to, actor)
		var made records.Record
		if err == nil {
			made, err = o.run(ctx, t)
		}
		if err != nil && aggregate != nil {
			return Placed{}, fmt.Errorf("%s did not join %s: %w", source, aggregate, err)
		} else if err != nil {
			return Placed{}, fmt.Errorf("%s: %w", source, err)
		}
		if aggregate == nil {
			aggregate = &made
		}
		before := placed.Members
		if placed, _, err = o.confirm(ctx, *aggregate, actor); err != nil {
			return Placed{}, err
		}
		if placed.Members <= before {
			return Placed{}, wire.Errorf(wire.Untrusted, "the host says that %s has joined %s, which has no more members than before", source, aggregate)
		}
		if consumed[source.ID] {
			if err := o.Records.Remove(source.Owner, source.Name); err != nil {
				return Placed{}, err
			}
		}
	}
	return placed, nil
}

func (o *Orchestrator) mergeOf(ctx context.Context, source records.Record, aggregate *records.Record, name, to string, actor Actor) (t transfer, err error) {
	t = transfer{source: source, actor: actor, to: locationOf(source), begin: wire.Begin{Purpose: wire.Merge, Name: name}}
	if aggregate != nil {
		t.to, t.into, t.begin.Name = locationOf(*aggregate), new(refOf(*aggregate)), aggregate.Name
		return t, nil
	}
	if to != "" {
		if t.to, err = o.hostNamed(ctx, to); err != nil {
			return t, err
		}
	}
	for i := 1; t.begin.Name == ""; i++ {
		candidate := "crowd"
		if i > 1 {
			candidate += "-" + strconv.Itoa(i)
		}
		if _, err := o.Records.Find(candidate); wire.CodeOf(err) == wire.NotFound {
			t.begin.Name = candidate
		} else if err != nil && wire.CodeOf(err) != wire.Invalid {
			return t, err
		}
	}
	if err := home.CheckName("capsule", t.begin.Name); err != nil {
		return t, err
	}
	return t, o.checkFree(ctx, source.Owner, t.begin.Name, actor)
}
