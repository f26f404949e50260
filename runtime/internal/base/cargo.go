package base

import (
	"slices"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// journals lists the journals that go along. The audit log stays with its
// capsule, and a history would show what a filter or a merge leaves out.
func (o *outgoing) journals() []wire.Journal {
	switch {
	case o.Purpose == wire.Migrate || o.Purpose == wire.Upgrade:
		return []wire.Journal{wire.Audit, wire.History}
	case o.Purpose == wire.Share && o.Filter == "":
		return []wire.Journal{wire.History}
	}
	return nil
}

// cargo returns what a transfer would send now. Nil settings are the stored ones.
func (g *Guest) cargo(c *capsule, o *outgoing, now moment) (*wire.Settings, []wire.Row, error) {
	if c.self.Awaits != nil {
		return nil, nil, errMerging
	}
	switch o.Purpose {
	case wire.Share:
		return g.fork(c, o, now)
	case wire.Merge:
		contribution, err := c.contribution(now)
		return nil, []wire.Row{row(tableCapsule, rowAggregate, contribution)}, err
	}
	return o.Settings, c.store.Rows(travels), nil
}

// fork splits the budgets, and applies the filter to a copy of the data.
func (g *Guest) fork(c *capsule, o *outgoing, now moment) (*wire.Settings, []wire.Row, error) {
	if now.distrust != nil {
		return nil, nil, now.distrust
	}
	o.kept = c.ledger.Clone()
	given, err := o.kept.Split(c.policy, now.Time, o.Budgets)
	if err != nil && !c.ownedBy(o.asker.key) {
		return nil, nil, wire.Errorf(wire.Invalid, "the budgets cannot be split like that: one is unknown or frozen, or has less left").
			WithHint("ask for less; the owner sees the budgets in `capsule status`")
	} else if err != nil {
		return nil, nil, hosting.PolicyError(err)
	}
	changes := []wire.Row{ledgerRow(given)}
	if crowd := c.declaration.Crowd; crowd != nil {
		// The one contribution stays with the original.
		changes = append(changes, contributedRow(*crowd))
	}
	settings, err := storedSettings(c.store)
	if err != nil {
		return nil, nil, err
	}
	if o.Filter != "" {
		if c.layer.Filter == nil {
			return nil, nil, wire.Errorf(wire.Invalid, "the %s layer cannot be filtered", g.config.Program.Manifest.Layer)
		}
		env := c.env(o.asker.key, now)
		env.Tables, env.Writable = c.store, true
		if settings.Data, err = c.layer.Filter(env, o.Filter); err != nil {
			return nil, nil, env.Verdict(err)
		}
		changes = slices.Concat(changes, env.Changes(), []wire.Row{row(tableCapsule, rowFilter, []byte(o.Filter))})
	}
	rows := c.store.Rows(isCopied)
	return &settings, overlay(rows, changes), settings.Check()
}

// overlay applies changes to rows, so that what they replace never leaves.
func overlay(rows, changes []wire.Row) []wire.Row {
	type place struct{ table, key string }
	changed := map[place]bool{}
	for _, change := range changes {
		changed[place{change.Table, string(change.Key)}] = true
	}
	rows = slices.DeleteFunc(rows, func(r wire.Row) bool { return changed[place{r.Table, string(r.Key)}] })
	return slices.DeleteFunc(append(rows, changes...), func(r wire.Row) bool { return r.Value == nil })
}
