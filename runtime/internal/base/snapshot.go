package base

import (
	"context"
	"slices"
	"strconv"
	"strings"

	"capsule.example/capsule/runtime/internal/store"
	"capsule.example/capsule/runtime/wire"
)

func (g *Guest) snapshot(context.Context, wire.None) (wire.Snapshot, error) {
	c, unlock, err := g.view()
	if err != nil {
		return wire.Snapshot{}, err
	}
	defer unlock()
	if c.self.Phase != wire.PhaseServing {
		return wire.Snapshot{}, c.notServing()
	}
	return c.store.Snapshot(), nil
}

// quiesce takes the lock whether or not the state loads, with no commit under
// way. It returns nil, and why, if the newest state is not to be had.
func (g *Guest) quiesce() (*capsule, error) {
	g.mu.Lock()
	err := g.reload(synced)
	return g.capsule, err
}

func (g *Guest) restore(_ context.Context, head []byte) (wire.Restored, error) {
	_, _ = g.quiesce() // a snapshot is for state that does not load
	defer g.mu.Unlock()
	staged, verdict, err := g.vault.Inspect(head, func(table string) bool { return table == tableGuest })
	if err != nil {
		return wire.Restored{}, err
	}
	who, err := readSelf(staged)
	if err != nil {
		return wire.Restored{}, err
	}
	if verdict.Stale {
		if who.Phase == wire.PhaseServing {
			g.rewindable = &who
		}
		return verdict, nil
	}
	if err := g.vault.Promote(); err != nil {
		return wire.Restored{}, err
	}
	// Only loading shows that the hub has done it.
	g.replace(nil)
	c, err := g.load()
	g.replace(c)
	return verdict, err
}

// lostByRewind is what only the newest state has.
var lostByRewind = []string{"log entries", "call ids", "shares", "revocations from other homes"}

// rewind makes a new state, after the newest, from an old snapshot's data.
func (s *Session) rewind(_ context.Context, request wire.Rewind) (receipt, error) {
	g, op := s.guest, string(wire.OpRewind)
	if who, err := g.whoAmI(); err != nil {
		return receipt{}, err
	} else if identity, _ := who.identity(); identity.Aggregate || identity.Owner != s.who.key {
		return receipt{}, errNotOwner(op)
	}
	newest, missing := g.quiesce()
	defer g.mu.Unlock()
	if err := s.checkRevision(); err != nil {
		return receipt{}, err
	}
	if newest == nil && !request.AcceptLoss {
		return receipt{}, wire.Errorf(wire.Untrusted, "the host does not produce the newest state, so a rewind would lose the %s since the snapshot: %v", strings.Join(lostByRewind, ", "), missing).
			WithHint("have the host's operator put the newest state back; if it is gone for good, add --accept-loss")
	}
	if len(g.flights) > 0 {
		return receipt{}, wire.Errorf(wire.Unavailable, "calls are under way").WithHint("try again")
	}
	old, verdict, err := g.vault.Inspect(request.Head, func(string) bool { return true })
	if err != nil {
		return receipt{}, err
	}
	if who, err := readSelf(old); err != nil || who.Phase != wire.PhaseServing {
		return receipt{}, wire.Errorf(wire.Untrusted, "the snapshot is not that of a serving capsule")
	}
	if newest != nil {
		newest.store.Tidy() // of the journals that a failed rewind has copied
	}
	next, err := g.rewound(old, newest, request)
	if err != nil {
		return receipt{}, err
	}
	now := g.now(next)
	if err := next.checkExpiry(now); err != nil {
		return receipt{}, err
	}
	givenUp := verdict.Newest - verdict.Counter
	entry := wire.AuditEntry{Who: s.who.key, What: op, Args: map[string]string{
		"to":       strconv.FormatUint(verdict.Counter, 10),
		"given_up": strconv.FormatUint(givenUp, 10),
		"log_kept": strconv.FormatBool(newest != nil),
	}}
	next.ledger.Freeze()
	rows, lost := []wire.Row{ledgerRow(next.ledger)}, []string(nil)
	if newest == nil {
		// No guest has given the mark of the commit that follows.
		rows, lost = append(rows, next.calls.forgetAll(wire.MarkAt(len(next.self.Chain.Links), verdict.Newest+1))...), lostByRewind
	}
	s.revise()
	next.record(now, entry, rows)
	g.replace(next)
	if err := next.store.Sync(); err != nil {
		return receipt{}, err
	}
	g.rewindable = nil
	return wire.Sign(next.key, wire.Receipt{Capsule: next.identity.Capsule, Op: op, Counter: next.store.Counter(), GivenUp: givenUp, Lost: lost}), nil
}

// rewound takes the data from old, and all else from the newest state. If that
// is lost, the owner gives her declaration and revocations, and whatever else
// may have happened since is taken to have happened.
func (g *Guest) rewound(old *store.Store, newest *capsule, request wire.Rewind) (*capsule, error) {
	settings, err := storedSettings(old)
	if err != nil {
		return nil, err
	}
	rest := old
	var extra []wire.Row
	switch {
	case newest != nil:
		rest, settings.Declaration = newest.store, newest.declaration
	case request.Declaration == nil:
		return nil, wire.Errorf(wire.Invalid, "the newest state is lost, so a rewind needs the owner's present declaration").
			WithHint("rewind from the home that last applied it")
	default:
		settings.Declaration = *request.Declaration
		if crowd := settings.Declaration.Crowd; crowd != nil {
			extra = append(extra, contributedRow(*crowd))
		}
	}
	for _, id := range request.Revoked {
		extra = append(extra, row(tableRevoked, string(id[:]), present))
	}
	next, err := g.vault.Fresh(false)
	if err != nil {
		return nil, err
	}
	for journal, from := range [...]*store.Store{wire.Audit: rest, wire.History: old} {
		name := wire.Journal(journal)
		if err := from.Walk(name, func(entries [][]byte) error { return next.Import(name, entries) }); err != nil {
			return nil, err
		}
	}
	baseRows := rest.Rows(func(table string) bool { return !isLayerTable(table) })
	next.Stage(changeOf(slices.Concat(baseRows, old.Rows(isLayerTable), extra, []wire.Row{settingsRow(settings)})...))
	return g.open(next)
}
