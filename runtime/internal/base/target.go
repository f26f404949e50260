package base

import (
	"context"
	"crypto/ed25519"
	"slices"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/store"
	"capsule.example/capsule/runtime/wire"
)

// incoming is a transfer to this guest that is not yet prepared.
type incoming struct {
	*hosting.Target
	// key is what the guest would serve under. A blank guest makes one for each
	// offer, so that a key that one source attested never serves another.
	key    ed25519.PrivateKey
	origin hosting.Origin
	// store collects the pieces, and is anchored only if all of them are good.
	store *store.Store
}

var errNoSuchTransfer = wire.Errorf(wire.Unavailable, "the target knows of no such transfer").WithHint("run the command again")

func (g *Guest) offer(_ context.Context, hello wire.Hello) (wire.Offer, error) {
	c, unlock, err := g.lock(exclusive)
	if err != nil {
		return wire.Offer{}, err
	}
	defer unlock()
	if g.incoming != nil && g.incoming.Hello.Transfer == hello.Transfer {
		return g.incoming.Offer, nil
	}
	switch joins := hello.Purpose == wire.Merge && c.self.Phase == wire.PhaseServing && c.aggregate != nil; {
	case joins && c.self.Awaits != nil:
		return wire.Offer{}, errMerging
	case !joins && (c.self.Phase != wire.PhaseBlank || g.tainted):
		return wire.Offer{}, wire.Errorf(wire.Denied, "the guest has held a capsule, and takes no other")
	}
	key := c.key
	if key == nil {
		if _, key, err = ed25519.GenerateKey(nil); err != nil {
			return wire.Offer{}, err
		}
	}
	target, err := hosting.NewTarget(hello, policies.KeyOf(key), g.config.TPM.Quote)
	if err != nil {
		return wire.Offer{}, err
	}
	g.incoming = &incoming{Target: target, key: key}
	return target.Offer, nil
}

func (g *Guest) receive(_ context.Context, parcel wire.Parcel) (*wire.Signed[wire.Prepared], error) {
	c, unlock, err := g.lock(exclusive)
	if err != nil {
		return nil, err
	}
	defer unlock()
	if !c.awaits(parcel.Transfer) {
		in := g.incoming
		if in == nil || in.Hello.Transfer != parcel.Transfer {
			return nil, errNoSuchTransfer
		}
		if parcel.Index < in.Opened() {
			return nil, nil
		}
		piece, err := in.Open(parcel)
		if err == nil {
			err = g.take(in, piece)
		}
		if err == nil && !piece.Last {
			return nil, nil
		}
		if g.incoming = nil; err == nil {
			err = g.prepare(c, in)
		}
		if err != nil {
			return nil, err
		}
		c = g.capsule
	}
	return new(wire.Sign(c.key, wire.Prepared{Transfer: parcel.Transfer, Transcript: c.self.Awaits.Origin.Exchange.Transcript})), nil
}

func (c *capsule) awaits(transfer wire.ID) bool {
	return c.self.Awaits != nil && c.self.Awaits.Hello.Transfer == transfer
}

func (g *Guest) take(in *incoming, piece wire.Piece) (err error) {
	if in.store == nil {
		g.tainted = true
		if in.origin, err = in.CheckOpening(piece.Opening); err != nil {
			return err
		}
		if in.store, err = g.vault.Fresh(true); err != nil {
			return err
		}
	}
	rows := piece.Rows
	if slices.ContainsFunc(rows, func(r wire.Row) bool { return !travels(r.Table) }) || in.Hello.Purpose == wire.Merge && len(piece.Entries) > 0 {
		return wire.Errorf(wire.Untrusted, "the source sent state that is not its to send")
	}
	if piece.Settings != nil {
		rows = append(rows, settingsRow(*piece.Settings))
	}
	if err := g.checkReserve(in.store, rows); err != nil {
		return err
	}
	in.store.Stage(store.Change{Rows: rows, Floor: piece.Floor})
	return in.store.Import(piece.Journal, piece.Entries)
}

// prepare stores a whole capsule durably, having made sure that it can serve it.
func (g *Guest) prepare(c *capsule, in *incoming) error {
	waiting := &awaited{Hello: in.Hello, Origin: in.origin}
	waiting.Hello.KeyShare, waiting.Origin.Exchange.Manifest = nil, nil
	if c.aggregate != nil {
		return g.prepareJoin(c, waiting, in.store)
	}
	if previous := in.origin.Exchange.Manifest; previous != nil {
		if err := previous.CheckUpgrade(g.config.Program.Manifest); err != nil {
			return err
		}
	}
	in.store.Stage(changeOf(self{Phase: wire.PhasePrepared, Seed: in.key.Seed(), Awaits: waiting}.row()))
	next, err := g.open(in.store)
	if err != nil {
		return in.Refuse(err)
	}
	// This host's clock may be ahead, and the source is about to erase its own copy.
	now := g.nowUnder(next.declaration, time.UnixMilli(in.store.Floor()))
	if err := next.checkExpiry(now); err != nil {
		return err
	}
	if in.lacksCalls() {
		in.store.Stage(changeOf(next.calls.forgetAll(wire.MarkAt(len(in.origin.Chain.Links)+1, 0))...))
	}
	if purpose := in.Hello.Purpose; next.aggregate == nil && (purpose == wire.Install || purpose == wire.Upgrade) {
		rows, err := next.setup(next.rules, now)
		if err == nil {
			err = g.checkRoom(in.store, rows)
		}
		if err != nil {
			return in.Refuse(err)
		}
		in.store.Stage(changeOf(rows...))
	}
	g.replace(next)
	return in.store.Sync()
}

// lacksCalls reports whether the state has seen calls that it cannot account for.
func (in *incoming) lacksCalls() bool {
	switch in.Hello.Purpose {
	case wire.Install:
		return in.store.Floor() != 0 // only an export brings one
	case wire.Upgrade:
		return !in.origin.Exchange.TracksIDs
	}
	return in.Hello.Purpose == wire.Share
}

func (g *Guest) conclude(_ context.Context, signed decision) (*wire.Signed[wire.Concluded], error) {
	c, unlock, err := g.lock(exclusive)
	if err != nil {
		return nil, err
	}
	defer unlock()
	claim, err := signed.Unverified()
	if err != nil {
		return nil, err
	}
	if g.incoming != nil && g.incoming.Hello.Transfer == claim.Transfer {
		g.incoming = nil
	}
	if c.awaits(claim.Transfer) {
		verified, err := signed.Open(c.self.Awaits.Origin.Signer)
		if err == nil {
			err = g.obey(c, verified)
		}
		if err != nil {
			return nil, err
		}
		c = g.capsule
	}
	if err := c.store.Sync(); err != nil {
		return nil, err
	}
	switch {
	case c.store.Get(tableConcluded, string(claim.Transfer[:])) != nil:
		return new(wire.Sign(c.key, wire.Concluded{Transfer: claim.Transfer})), nil
	case claim.Link != nil:
		return nil, wire.Errorf(wire.Untrusted, "the target holds nothing of the transfer that was committed")
	}
	return nil, nil
}

// obey acts on the source's decision about the awaited transfer.
func (g *Guest) obey(c *capsule, d wire.Decision) error {
	waiting := c.self.Awaits
	concluded := row(tableConcluded, string(d.Transfer[:]), present)
	if c.self.Phase == wire.PhaseServing {
		return g.concludeJoin(c, d, concluded)
	}
	if d.Link == nil {
		_, err := g.entomb(c, wire.PhaseAborted)
		return err
	}
	chain, err := waiting.Origin.Extend(*d.Link, c.key, waiting.Hello)
	if err != nil {
		return err
	}
	serving := self{Phase: wire.PhaseServing, Seed: c.self.Seed, Chain: &chain}
	identity, err := serving.identity()
	if err != nil {
		return err
	}
	c.self, c.identity = serving, identity
	entry := wire.AuditEntry{Who: waiting.Origin.Exchange.Asker, What: string(identity.Purpose), Args: map[string]string{
		"machine": identity.Machine.String(), "measurement": identity.Measurement.String(),
	}}
	c.record(g.nowUnder(c.declaration, time.UnixMilli(c.store.Floor())), entry, []wire.Row{serving.row(), concluded})
	return nil
}
