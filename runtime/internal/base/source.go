package base

import (
	"context"
	"slices"

	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

type decision = wire.Signed[wire.Decision]

func (c *capsule) find(transfer wire.ID) *outgoing {
	i := slices.IndexFunc(c.outgoing, func(o *outgoing) bool { return o.source.Hello.Transfer == transfer })
	if i < 0 {
		return nil
	}
	return c.outgoing[i]
}

// step runs one step of a transfer for its courier. A failed step ends it.
func (g *Guest) step(transfer wire.ID, index uint64, next func(*capsule, *outgoing, moment) (*wire.Piece, error)) (wire.Parcel, error) {
	if err := g.Tend(); err != nil {
		return wire.Parcel{}, err
	}
	c, unlock, err := g.lock(exclusive)
	if err != nil {
		return wire.Parcel{}, err
	}
	defer unlock()
	o := c.find(transfer)
	switch {
	case o == nil:
		return wire.Parcel{}, wire.Errorf(wire.Unavailable, "the capsule has given this transfer up").WithHint("run the command again")
	case o.feed != nil && index == o.sent.Index:
		return o.sent, nil
	case o.complete || (o.feed == nil) != (index == 0) || o.feed != nil && index != o.sent.Index+1:
		return wire.Parcel{}, wire.Errorf(wire.Invalid, "parcel %d is out of order", index)
	}
	piece, err := next(c, o, g.now(c))
	if err != nil {
		c.drop(o)
		return wire.Parcel{}, err
	}
	o.heard = g.config.Clock()
	if piece == nil {
		return wire.Parcel{Transfer: transfer, Index: index}, nil
	}
	o.sent, o.complete = o.source.Seal(*piece), piece.Last
	return o.sent, nil
}

func (g *Guest) accept(_ context.Context, accept wire.Accept) (wire.Parcel, error) {
	return g.step(accept.Transfer, 0, func(c *capsule, o *outgoing, now moment) (*wire.Piece, error) {
		if c.paused != nil {
			return nil, wire.Errorf(wire.Unavailable, "the capsule is in the middle of another transfer").WithHint("run the command again")
		}
		measurement, exchange := g.config.TPM.Measurement(), wire.Exchange{Asker: o.asker.key, TracksIDs: true}
		if o.Purpose == wire.Upgrade {
			measurement, exchange.Manifest = *o.Measurement, &g.config.Program.Manifest
		}
		err := o.source.Accept(accept.Offer, measurement, func(host attest.Certificate) error { return c.allowHost(o, host, now) })
		if err != nil {
			return nil, err
		}
		o.feed = &feed{store: c.store, journals: o.journals()}
		return new(o.source.Opening(c.key, *c.self.Chain, exchange)), nil
	})
}

func (g *Guest) pull(_ context.Context, wanted wire.Parcel) (wire.Parcel, error) {
	if wanted.Index == 0 {
		return wire.Parcel{}, wire.Errorf(wire.Invalid, "parcel 0 comes from accept")
	}
	return g.step(wanted.Transfer, wanted.Index, func(c *capsule, o *outgoing, now moment) (*wire.Piece, error) {
		if !o.feed.frozen {
			if piece, more, err := o.feed.entries(); more || err != nil {
				return &piece, err
			}
			if c.paused == nil {
				c.paused, o.resumed = o, make(chan struct{})
			}
			if c.paused != o || len(g.flights) > 0 {
				return nil, nil
			}
			settings, rows, err := g.cargo(c, o, now)
			if err != nil {
				// The courier reads this, and the cause may tell of budgets or data.
				return nil, wire.Errorf(wire.CodeOf(err), "the capsule can no longer make this %s", o.Purpose).WithHint("run the command again to see why")
			}
			if err := o.feed.freeze(settings, rows, now); err != nil {
				return nil, err
			}
			if o.Purpose == wire.Merge {
				o.feed.settings = nil
			}
		}
		piece, err := o.feed.next()
		return &piece, err
	})
}

// decide gives the one decision on a transfer, durably before anyone sees it.
func (g *Guest) decide(_ context.Context, question wire.Decide) (decision, error) {
	c, unlock, err := g.lock(synced)
	if err != nil {
		return decision{}, err
	}
	defer unlock()
	if stored := c.store.Get(tableDecisions, string(question.Transfer[:])); stored != nil {
		return wire.Decode[decision](stored)
	}
	if c.self.Chain == nil {
		return decision{}, c.notServing()
	}
	if o := c.find(question.Transfer); o != nil {
		defer c.drop(o)
		if o.complete && question.Prepared != nil {
			return g.commit(c, o, *question.Prepared)
		}
	}
	return hosting.Abort(c.key, question.Transfer), nil
}

func (g *Guest) commit(c *capsule, o *outgoing, prepared wire.Signed[wire.Prepared]) (decision, error) {
	leaves := o.Purpose == wire.Migrate || o.Purpose == wire.Upgrade || c.aggregate != nil
	name := o.Name
	if o.Purpose == wire.Migrate || o.Purpose == wire.Upgrade {
		name = c.identity.Name
	}
	commit, err := o.source.Commit(c.key, prepared, name)
	if err != nil {
		return decision{}, err
	}
	rows := []wire.Row{row(tableDecisions, string(o.source.Hello.Transfer[:]), wire.Encode(commit))}
	if leaves {
		_, err = g.entomb(c, wire.PhaseMoved, rows...)
	} else {
		if o.Purpose == wire.Share {
			c.ledger = o.kept
			rows = append(rows, ledgerRow(c.ledger))
		} else {
			rows = append(rows, contributedRow(*c.declaration.Crowd))
		}
		entry := wire.AuditEntry{Who: o.asker.key, What: string(o.Purpose), Args: map[string]string{"name": o.Name, "machine": o.Machine.String()}}
		if o.Filter != "" {
			entry.Args["filter"] = o.Filter
		}
		err = c.store.Wait(c.record(g.now(c), entry, rows))
	}
	if err != nil {
		return decision{}, err
	}
	return commit, nil
}

func (g *Guest) forget(_ context.Context, signed wire.Signed[wire.Concluded]) (wire.None, error) {
	c, unlock, err := g.lock(exclusive)
	if err != nil {
		return wire.None{}, err
	}
	defer unlock()
	claim, err := signed.Unverified()
	if err != nil {
		return wire.None{}, err
	}
	key := string(claim.Transfer[:])
	stored := c.store.Get(tableDecisions, key)
	// A tombstone keeps its decisions: it is about to be removed.
	if stored == nil || c.self.Phase != wire.PhaseServing {
		return wire.None{}, nil
	}
	target, err := targetOf(stored)
	if err == nil {
		_, err = signed.Open(target)
	}
	if err != nil {
		return wire.None{}, err
	}
	return wire.None{}, c.store.Wait(c.store.Stage(changeOf(row(tableDecisions, key, nil))))
}

func targetOf(storedCommit []byte) (wire.Key, error) {
	signed, err := wire.Decode[decision](storedCommit)
	if err != nil {
		return wire.Key{}, errState
	}
	link, err := hosting.LinkOf(signed)
	if err != nil || link == nil {
		return wire.Key{}, errState
	}
	return link.Guest, nil
}
