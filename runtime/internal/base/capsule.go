package base

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"slices"
	"strings"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/internal/store"
	"capsule.example/capsule/runtime/wire"
)

// The base layer's tables. docs/protocol.md gives their formats.
const (
	// These three belong to one guest, and never travel.
	tableGuest     = "$guest"
	tableDecisions = "$decisions" // by transfer: commits that the target may not know of
	tableConcluded = "$concluded" // by transfer: commits that this guest has acted on

	tableCapsule     = "$capsule"
	tableCalls       = "$calls"       // by caller and id: first answers
	tableForgotten   = "$forgotten"   // by group of callers: how far their ids are gone
	tableRevoked     = "$revoked"     // by statement
	tableContributed = "$contributed" // by crowd
)

// The rows of tableGuest.
const (
	rowSelf     = "self"
	rowSettings = "settings"
	rowMerged   = "merged" // what the aggregate becomes if the awaited merge commits
)

// The rows of tableCapsule.
const (
	rowLedger    = "ledger"
	rowFilter    = "filter"
	rowAggregate = "aggregate"
)

// present is the value of a row whose key says all.
var present = []byte{1}

func row(table, key string, value []byte) wire.Row {
	return wire.Row{Table: table, Key: []byte(key), Value: value}
}

func changeOf(rows ...wire.Row) store.Change { return store.Change{Rows: rows} }

func isLayerTable(table string) bool { return !strings.HasPrefix(table, "$") }

func travels(table string) bool {
	return table != tableGuest && table != tableDecisions && table != tableConcluded
}

// isCopied reports whether a table goes into a share or an export, which have
// calls of their own.
func isCopied(table string) bool {
	return travels(table) && table != tableCalls && table != tableForgotten
}

// self is who a guest is, and where it stands.
type self struct {
	Phase wire.Phase `cbor:"1,keyasint"`
	Seed  []byte     `cbor:"2,keyasint"`
	// Chain leads to this guest, once it has served.
	Chain  *wire.Chain `cbor:"3,keyasint,omitempty"`
	Awaits *awaited    `cbor:"4,keyasint,omitempty"`
}

// awaited is a transfer that this guest has prepared.
type awaited struct {
	Hello  wire.Hello     `cbor:"1,keyasint"`
	Origin hosting.Origin `cbor:"2,keyasint"`
}

func (s self) row() wire.Row { return row(tableGuest, rowSelf, wire.Encode(s)) }

// capsule is loaded state, with what is worked out from it. Changes go to both.
type capsule struct {
	store *store.Store
	self  self
	key   ed25519.PrivateKey
	// identity holds just the owner and the aggregate flag until self has a chain.
	identity wire.Identity

	rules
	ledger *policies.Ledger
	calls  *callWindow

	verified statementCache

	outgoing []*outgoing
	// paused is the transfer for which calls wait.
	paused *outgoing
}

// rules is what follows from an owner's settings, or from an aggregate's members.
type rules struct {
	declaration wire.Declaration
	policy      *policies.Policy
	layer       *program.Loaded
	aggregate   *aggregate
	// expires is a Unix time, or 0.
	expires int64
}

func (g *Guest) load() (*capsule, error) {
	s, err := g.vault.Load()
	if err != nil {
		return nil, err
	}
	if s != nil {
		g.tainted = true
		return g.open(s)
	}
	if s, err = g.vault.Fresh(true); err != nil {
		return nil, err
	}
	return &capsule{store: s, self: self{Phase: wire.PhaseBlank}}, nil
}

var errState = wire.Errorf(wire.Failed, "this image cannot read the capsule's state")

func readSelf(s *store.Store) (self, error) {
	who, err := wire.Decode[self](s.Get(tableGuest, rowSelf))
	if err != nil || len(who.Seed) != ed25519.SeedSize {
		return self{}, errState
	}
	return who, nil
}

// open works a capsule out from its rows.
func (g *Guest) open(s *store.Store) (c *capsule, err error) {
	c = &capsule{store: s, ledger: &policies.Ledger{}}
	if c.self, err = readSelf(s); err != nil {
		return nil, err
	}
	c.key = ed25519.NewKeyFromSeed(c.self.Seed)
	if c.identity, err = c.self.identity(); err != nil {
		return nil, err
	}
	if c.self.Phase != wire.PhaseServing && c.self.Phase != wire.PhasePrepared {
		return c, nil
	}
	if c.identity.Aggregate {
		// No member's budget is in an aggregate, so none can be spent from it.
		c.ledger.Freeze()
		c.rules, err = aggregateRules(s.Get(tableCapsule, rowAggregate))
	} else {
		c.rules, err = g.storedRules(c.identity.Owner, s)
	}
	if err != nil {
		return nil, err
	}
	if stored := s.Get(tableCapsule, rowLedger); stored != nil && !c.identity.Aggregate && c.ledger.UnmarshalBinary(stored) != nil {
		return nil, errState
	}
	c.calls, err = loadCallWindow(s, cmp.Or(g.config.CallIDs, windowCalls))
	return c, err
}

// identity reads a chain that was verified before it was sealed.
func (s self) identity() (identity wire.Identity, err error) {
	if s.Chain == nil {
		if s.Awaits != nil {
			identity.Owner = s.Awaits.Origin.Chain.Owner
			identity.Aggregate = s.Awaits.Origin.Aggregate || s.Awaits.Hello.Purpose == wire.Merge
		}
		return identity, nil
	}
	identity.Owner = s.Chain.Owner
	for _, signed := range s.Chain.Links {
		if identity.Link, err = signed.Unverified(); err != nil {
			return wire.Identity{}, errState
		}
		identity.Aggregate = identity.Aggregate || identity.Purpose == wire.Merge
	}
	return identity, nil
}

func storedSettings(s *store.Store) (wire.Settings, error) {
	settings, err := wire.Decode[wire.Settings](s.Get(tableGuest, rowSettings))
	if err != nil {
		return wire.Settings{}, errState
	}
	return settings, nil
}

func settingsRow(settings wire.Settings) wire.Row {
	return row(tableGuest, rowSettings, wire.Encode(settings))
}

func (g *Guest) storedRules(owner wire.Key, s *store.Store) (rules, error) {
	settings, err := storedSettings(s)
	if err != nil {
		return rules{}, err
	}
	return g.ownerRules(owner, settings)
}

func (g *Guest) ownerRules(owner wire.Key, settings wire.Settings) (r rules, err error) {
	if err := settings.Check(); err != nil {
		return rules{}, err
	}
	r.declaration, r.expires = settings.Declaration, settings.Declaration.Expires
	if r.declaration.Crowd != nil && !g.config.Program.Manifest.Merges {
		return rules{}, wire.Errorf(wire.Invalid, "this image cannot merge, so it cannot be in a crowd")
	}
	if r.policy, err = hosting.Compile(owner, r.declaration.Policy); err != nil {
		return rules{}, err
	}
	r.layer, err = g.config.Program.Load(settings.Data)
	return r, err
}

func (c *capsule) ownedBy(who wire.Key) bool { return !c.identity.Aggregate && who == c.identity.Owner }

func (r rules) expired(now moment) bool { return r.expires != 0 && now.known.Unix() >= r.expires }

// checkExpiry refuses settings that would erase the capsule at once.
func (r rules) checkExpiry(now moment) error {
	if !r.expired(now) {
		return nil
	}
	return wire.Errorf(wire.Invalid, "the expiry is already past by the capsule's time, %s", now.known.Format(time.RFC3339)).
		WithHint("choose a later one, or correct the host's clock; if the capsule's time stays ahead, apply without an expiry, run `capsule reset-clock`, and apply again")
}

// mark is that of the newest durable state of a guest that has served.
func (c *capsule) mark() wire.Mark { return wire.MarkAt(len(c.self.Chain.Links), c.store.Counter()) }

func (c *capsule) notServing() error {
	switch c.self.Phase {
	case wire.PhaseMoved:
		return wire.Errorf(wire.Moved, "the capsule has moved")
	case wire.PhaseDestroyed:
		return wire.Errorf(wire.NotFound, "the capsule was destroyed by its owner")
	case wire.PhaseExpired:
		return wire.Errorf(wire.NotFound, "the capsule has expired, and erased its data")
	}
	return wire.Errorf(wire.Unavailable, "the guest serves no capsule: it is %s", c.self.Phase)
}

func ledgerRow(ledger *policies.Ledger) wire.Row {
	encoded, err := ledger.MarshalBinary()
	if err != nil {
		panic(err)
	}
	return row(tableCapsule, rowLedger, encoded)
}

// checkRoom refuses rows that would grow the state past its limit.
func (g *Guest) checkRoom(s *store.Store, rows []wire.Row) error { return g.checkRoomWith(0, s, rows) }

// checkReserve is checkRoom for what must work on a full capsule, whose call ids
// may have taken it past the limit: the owner's changes, and arriving at another guest.
func (g *Guest) checkReserve(s *store.Store, rows []wire.Row) error {
	const policyAndRevocations = 512 << 10
	return g.checkRoomWith(maxWindowSize+policyAndRevocations, s, rows)
}

func (g *Guest) checkRoomWith(reserve int, s *store.Store, rows []wire.Row) error {
	if before, after := s.SizeWith(rows); after > before && after > g.config.MaxState+reserve {
		return wire.Errorf(wire.Limit, "the capsule's state would pass its limit of %d bytes", g.config.MaxState).
			WithHint("the owner can remove data, or give the capsule more memory")
	}
	return nil
}

// entomb replaces the state, in one commit and under a new key, by what is
// needed to say what became of the capsule and to finish its transfers.
func (g *Guest) entomb(c *capsule, phase wire.Phase, extra ...wire.Row) (counter uint64, err error) {
	if err := c.store.Sync(); err != nil {
		return 0, err
	}
	tomb, err := g.vault.Fresh(true)
	if err != nil {
		return 0, err
	}
	rows := c.store.Rows(func(table string) bool { return table == tableDecisions || table == tableConcluded })
	rows = slices.Concat(rows, extra, []wire.Row{self{Phase: phase, Seed: c.self.Seed, Chain: c.self.Chain}.row()})
	tomb.Stage(store.Change{Rows: rows})
	return g.adopt(tomb)
}

// adopt commits a store from Fresh, and makes it the guest's.
func (g *Guest) adopt(s *store.Store) (counter uint64, err error) {
	c, err := g.open(s)
	if err != nil {
		return 0, err
	}
	// If the commit fails, the next operation loads whichever state is anchored.
	g.replace(c)
	err = s.Sync()
	return s.Counter(), err
}

// destroy erases the capsule even if the hub will not store a tombstone.
func (g *Guest) destroy(c *capsule, phase wire.Phase) (counter uint64, err error) {
	for _, f := range g.flights {
		f.cutOff()
	}
	if counter, err = g.entomb(c, phase); err == nil {
		return counter, nil
	}
	g.replace(nil)
	return g.vault.Erase()
}

// isErased reports the error of a guest that destroy left without a tombstone.
func isErased(err error) bool { return errors.Is(err, store.ErrErased) }
