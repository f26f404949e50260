package base

import (
	"bytes"
	"context"
	"encoding/hex"
	"slices"
	"time"

	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/wire"
)

type receipt = wire.Signed[wire.Receipt]

func errNotOwner(op string) error {
	return wire.Errorf(wire.Denied, "%s is denied: only the owner may do that, and an aggregate has none", op)
}

// enterAsOwner is enter with the synced lock, for the owner alone.
func (s *Session) enterAsOwner(ctx context.Context, op string) (*capsule, moment, func(), error) {
	c, now, unlock, err := s.guest.enter(ctx, synced)
	if err == nil && !c.ownedBy(s.who.key) {
		unlock()
		return nil, moment{}, nil, errNotOwner(op)
	}
	return c, now, unlock, err
}

// checkRevision ties a change to the state that its session began in, so that one
// that a hub holds back cannot undo a later one. No session outlives a boot.
func (s *Session) checkRevision() error {
	if s.revision != s.guest.revision.Load() {
		return wire.Errorf(wire.Unavailable, "the owner has changed the capsule since this request was made, so it was not carried out").
			WithHint("run the command again, if you still mean it")
	}
	return nil
}

// revise voids the changes of every other session. One that is out of date stays so.
func (s *Session) revise() {
	s.guest.revision.Add(1)
	s.revision++
}

func (s *Session) fence(context.Context, wire.None) (wire.None, error) {
	c, unlock, err := s.guest.lock(exclusive)
	if err != nil {
		return wire.None{}, err
	}
	defer unlock()
	if !c.ownedBy(s.who.key) {
		return wire.None{}, errNotOwner(string(wire.OpFence))
	}
	s.revise()
	// An upgrade is a change that its courier can hold back.
	for _, o := range slices.Clone(c.outgoing) {
		if o.Purpose == wire.Upgrade {
			c.drop(o)
		}
	}
	return wire.None{}, nil
}

// amend commits a change that the owner asked for, and signs its receipt. The
// change may correct the time that it is given.
func (s *Session) amend(ctx context.Context, op string, args map[string]string, change func(*capsule, *moment) ([]wire.Row, error)) (receipt, error) {
	c, now, unlock, err := s.enterAsOwner(ctx, op)
	if err != nil {
		return receipt{}, err
	}
	defer unlock()
	// A revocation undoes nothing, however late it comes.
	if op != string(wire.OpRevoke) {
		if err := s.checkRevision(); err != nil {
			return receipt{}, err
		}
	}
	rows, err := change(c, &now)
	if err != nil {
		return receipt{}, err
	}
	s.revise()
	// What was authorised before her change no longer is.
	c.dropTransfers()
	if err := c.store.Wait(c.record(now, wire.AuditEntry{Who: s.who.key, What: op, Args: args}, rows)); err != nil {
		return receipt{}, err
	}
	return wire.Sign(c.key, wire.Receipt{Capsule: c.identity.Capsule, Op: op, Counter: c.store.Counter()}), nil
}

func (s *Session) update(ctx context.Context, settings wire.Settings) (receipt, error) {
	g := s.guest
	return s.amend(ctx, string(wire.OpUpdate), nil, func(c *capsule, now *moment) ([]wire.Row, error) {
		before, err := storedSettings(c.store)
		if err != nil {
			return nil, err
		}
		if err := c.completeSettings(&settings); err != nil {
			return nil, err
		}
		next, err := g.ownerRules(c.identity.Owner, settings)
		if err != nil {
			return nil, err
		}
		if err := next.checkExpiry(g.nowUnder(next.declaration, now.known)); err != nil {
			return nil, err
		}
		rows, checkRoom := []wire.Row{settingsRow(settings)}, g.checkReserve
		if !bytes.Equal(settings.Data, before.Data) {
			if s.leavesHost(c, next.declaration, *now) {
				return nil, wire.Errorf(wire.Denied, "the update brings new data to a host that it no longer allows").
					WithHint("apply the new host with the old data first, and then the new data")
			}
			changes, err := c.setup(next, *now)
			if err != nil {
				return nil, err
			}
			rows, checkRoom = append(rows, changes...), g.checkRoom
		}
		if err := checkRoom(c.store, rows); err != nil {
			return nil, err
		}
		c.rules = next
		g.setExpiring(c.expires != 0)
		return rows, nil
	})
}

// leavesHost compares the two declarations, since a host that is allowed through
// statements that the session lacks is allowed by neither.
func (s *Session) leavesHost(c *capsule, next wire.Declaration, now moment) bool {
	host := s.guest.config.TPM.Certificate()
	return wire.CodeOf(c.allowHostUnder(next, host, s.who, now)) == wire.Denied && c.allowHostUnder(c.declaration, host, s.who, now) == nil
}

// completeSettings keeps the stored data if settings bring none.
func (c *capsule) completeSettings(settings *wire.Settings) error {
	if settings.Data == nil {
		stored, err := storedSettings(c.store)
		if err != nil {
			return err
		}
		settings.Data = stored.Data
	}
	return settings.Check()
}

// setup returns what the layer changes when it gets the owner's data.
func (c *capsule) setup(r rules, now moment) ([]wire.Row, error) {
	if r.layer.Setup == nil {
		return nil, nil
	}
	env := &program.Env{
		Caller: c.identity.Owner, Owner: c.identity.Owner, Now: now.Time, Inbox: r.declaration.Inbox,
		Tables: c.store, Writable: true,
	}
	if err := r.layer.Setup(env); err != nil {
		return nil, env.Verdict(err)
	}
	return env.Changes(), nil
}

func (s *Session) revoke(ctx context.Context, statement wire.Digest) (receipt, error) {
	args := map[string]string{"statement": hex.EncodeToString(statement[:])}
	return s.amend(ctx, string(wire.OpRevoke), args, func(c *capsule, _ *moment) ([]wire.Row, error) {
		rows := []wire.Row{row(tableRevoked, string(statement[:]), present)}
		return rows, s.guest.checkReserve(c.store, rows)
	})
}

func (s *Session) grant(ctx context.Context, budget string) (receipt, error) {
	return s.amend(ctx, string(wire.OpGrant), map[string]string{"budget": budget}, func(c *capsule, now *moment) ([]wire.Row, error) {
		if now.distrust != nil {
			return nil, now.distrust
		}
		// A grant forgets what was spent, so one repeated by mistake must not.
		for _, status := range c.ledger.Status(c.policy, now.Time) {
			if status.Name == budget && !status.Frozen {
				return nil, wire.Errorf(wire.Invalid, "no rewind has exhausted the budget %s", budget).WithHint("to give more, raise its limit and apply")
			}
		}
		if err := c.ledger.Grant(c.policy, budget, now.Time); err != nil {
			return nil, wire.Errorf(wire.Invalid, "%v", err)
		}
		return []wire.Row{ledgerRow(c.ledger)}, nil
	})
}

// resetClock takes back the time of a clock that ran ahead.
func (s *Session) resetClock(ctx context.Context, owners int64) (receipt, error) {
	args := map[string]string{}
	return s.amend(ctx, string(wire.OpResetClock), args, func(c *capsule, before *moment) ([]wire.Row, error) {
		now, err := s.guest.clock.reset(c.declaration.TimeSource, time.UnixMilli(owners))
		if err != nil {
			return nil, err
		}
		args["from"], args["to"] = before.known.Format(time.RFC3339), now.Format(time.RFC3339)
		*before = now
		c.store.LowerFloor(now.floor())
		c.ledger.SetBack(now.Time)
		return []wire.Row{ledgerRow(c.ledger)}, nil
	})
}

func (s *Session) destroy(_ context.Context, _ wire.None) (receipt, error) {
	g, op := s.guest, string(wire.OpDestroy)
	// Unlike enter, this does not wait for a pause that a hub could keep up.
	c, unlock, err := g.lock(synced)
	if err != nil {
		return receipt{}, err
	}
	defer unlock()
	if !c.ownedBy(s.who.key) {
		return receipt{}, errNotOwner(op)
	}
	counter := c.store.Counter()
	switch c.self.Phase {
	case wire.PhaseDestroyed, wire.PhaseExpired:
	case wire.PhaseServing:
		if err = s.checkRevision(); err == nil {
			counter, err = g.destroy(c, wire.PhaseDestroyed)
		}
	default:
		err = c.notServing()
	}
	if err != nil {
		return receipt{}, err
	}
	return wire.Sign(c.key, wire.Receipt{Capsule: c.identity.Capsule, Op: op, Counter: counter}), nil
}

func (s *Session) audit(ctx context.Context, from wire.Cursor) (wire.JournalPage, error) {
	c, _, unlock, err := s.enterAsOwner(ctx, string(wire.OpAudit))
	if err != nil {
		return wire.JournalPage{}, err
	}
	defer unlock()
	return c.page(wire.Audit, from)
}

func (c *capsule) history(from wire.Cursor) (wire.JournalPage, error) {
	page, err := c.page(wire.History, from)
	if err != nil {
		return page, &program.Fault{Err: wire.AsError(err)}
	}
	return page, nil
}

func (c *capsule) page(journal wire.Journal, from wire.Cursor) (wire.JournalPage, error) {
	if err := c.store.Sync(); err != nil {
		return wire.JournalPage{}, err
	}
	read, err := c.store.Read(journal, from)
	page := wire.JournalPage{Entries: read.Entries, Next: read.Next}
	if read.Hash != nil {
		head := wire.JournalHead{Capsule: c.identity.Capsule, Journal: journal, Count: read.Next.Index, Hash: *read.Hash}
		page.Head, page.Chain = new(wire.Sign(c.key, head)), c.self.Chain
	}
	return page, err
}

func (s *Session) exportPiece(ctx context.Context, index uint64) (wire.Piece, error) {
	c, now, unlock, err := s.enterAsOwner(ctx, string(wire.OpExport))
	if err != nil {
		return wire.Piece{}, err
	}
	defer unlock()
	if index == 0 {
		s.export = &feed{store: c.store, journals: []wire.Journal{wire.History}}
		if err := s.export.freeze(nil, c.store.Rows(isCopied), now); err != nil {
			return wire.Piece{}, err
		}
	}
	if s.export == nil || s.export.store != c.store || s.export.count != index {
		return wire.Piece{}, wire.Errorf(wire.Failed, "the export was interrupted").WithHint("run it again")
	}
	piece, err := s.export.next()
	if err != nil || piece.Last {
		s.export = nil
	}
	return piece, err
}
