package base

import (
	"crypto/subtle"
	"encoding/binary"
	"slices"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/internal/store"
	"capsule.example/capsule/runtime/wire"
)

// An aggregate is sent and stored padded to a power of two between these, so
// that its size says little of what a member gave.
const (
	minPadded = 64 << 10
	maxPadded = 1 << 20
	// lengthSize is that of the length in front of a padded aggregate.
	lengthSize = 4
	// releasedSize is what aggregate.Released adds to the encoding once it is set.
	releasedSize = 2
)

var (
	errMerging  = wire.Errorf(wire.Unavailable, "the aggregate waits for the end of another merge").WithHint("run that merge again")
	errReleased = wire.Errorf(wire.Denied, "the aggregate has been released, so it merges no more: a second total could be subtracted from the first")
)

// aggregate is the merged data of a crowd. A contribution is one of one member.
type aggregate struct {
	// Key shows membership. Its hash, the crowd's id, is public and would not.
	Key      []byte   `cbor:"1,keyasint"`
	Members  []member `cbor:"2,keyasint"`
	Total    []byte   `cbor:"3,keyasint"`
	Released bool     `cbor:"4,keyasint,omitempty"`
}

// member is the terms on which an owner has contributed.
type member struct {
	Owner         wire.Key      `cbor:"1,keyasint"`
	Policy        string        `cbor:"2,keyasint"`
	Minimum       int           `cbor:"3,keyasint"`
	Expires       int64         `cbor:"4,keyasint,omitempty"`
	AcceptProcess bool          `cbor:"5,keyasint,omitempty"`
	Revoked       []wire.Digest `cbor:"6,keyasint,omitempty"`

	policy *policies.Policy
}

func (a *aggregate) padded() ([]byte, error) {
	body := wire.Encode(a)
	needed := lengthSize + len(body)
	if !a.Released {
		// Or one that only just fits could never be released.
		needed += releasedSize
	}
	size := minPadded
	for size < needed {
		size *= 2
	}
	if size > maxPadded {
		return nil, wire.Errorf(wire.Limit, "an aggregate, with its members' policies, takes at most %d bytes", maxPadded)
	}
	padded := make([]byte, size)
	binary.BigEndian.PutUint32(padded, uint32(len(body)))
	copy(padded[lengthSize:], body)
	return padded, nil
}

func unpad(padded []byte) (*aggregate, error) {
	if len(padded) < lengthSize || int64(binary.BigEndian.Uint32(padded)) > int64(len(padded)-lengthSize) {
		return nil, errState
	}
	a, err := wire.Decode[aggregate](padded[lengthSize:][:binary.BigEndian.Uint32(padded)])
	if err != nil || len(a.Members) == 0 {
		return nil, errState
	}
	return &a, nil
}

// aggregateRules gives an aggregate the strictest of its members' terms.
func aggregateRules(padded []byte) (r rules, err error) {
	if r.aggregate, err = unpad(padded); err != nil {
		return rules{}, err
	}
	r.declaration.AcceptProcess = true
	for i := range r.aggregate.Members {
		m := &r.aggregate.Members[i]
		if m.policy, err = hosting.Compile(m.Owner, m.Policy); err != nil {
			return rules{}, err
		}
		r.declaration.AcceptProcess = r.declaration.AcceptProcess && m.AcceptProcess
		if m.Expires != 0 && (r.expires == 0 || m.Expires < r.expires) {
			r.expires = m.Expires
		}
	}
	return r, nil
}

// ask allows what every member's policy allows.
func (a *aggregate) ask(request policies.Request) (all policies.Decision, err error) {
	presented := request.Presented
	for _, m := range a.Members {
		request.Presented = unrevoked(presented, func(id wire.Digest) bool { return slices.Contains(m.Revoked, id) })
		decision, err := m.policy.Decide(request)
		if err != nil {
			return policies.Decision{}, hosting.PolicyError(err)
		}
		all.UsedTime = all.UsedTime || decision.UsedTime
		if !decision.Allowed || len(decision.Charges) > 0 {
			all.Reason = "not every member's policy allows it without a budget"
			return all, nil
		}
	}
	all.Allowed = true
	return all, nil
}

func contributedRow(crowd wire.Crowd) wire.Row {
	id := crowd.ID()
	return row(tableContributed, string(id[:]), present)
}

// contribution returns what c brings to a merge, padded.
func (c *capsule) contribution(now moment) ([]byte, error) {
	if c.aggregate != nil && c.aggregate.Released {
		return nil, errReleased
	}
	if c.aggregate != nil {
		return c.store.Get(tableCapsule, rowAggregate), nil
	}
	d := c.declaration
	if d.Crowd == nil {
		return nil, wire.Errorf(wire.Denied, "the capsule is in no crowd").WithHint("its owner can give it a crowd block")
	}
	if used := contributedRow(*d.Crowd); c.store.Get(used.Table, string(used.Key)) != nil {
		return nil, wire.Errorf(wire.Denied, "the capsule has no contribution left for this crowd: it has merged, is a copy, or was rewound")
	}
	env := c.env(c.identity.Owner, now)
	env.Tables = c.store
	total, err := c.layer.Contribute(env)
	if err != nil {
		return nil, env.Verdict(err)
	}
	m := member{Owner: c.identity.Owner, Policy: d.Policy, Minimum: d.Crowd.Minimum, Expires: d.Expires, AcceptProcess: d.AcceptProcess}
	for _, id := range c.store.Keys(tableRevoked) {
		var digest wire.Digest
		copy(digest[:], id)
		m.Revoked = append(m.Revoked, digest)
	}
	return (&aggregate{Key: d.Crowd.Key, Members: []member{m}, Total: total}).padded()
}

// prepareJoin stores what an aggregate becomes if a merge into it commits.
func (g *Guest) prepareJoin(c *capsule, waiting *awaited, received *store.Store) error {
	ours := c.aggregate
	theirs, err := unpad(received.Get(tableCapsule, rowAggregate))
	switch {
	case err != nil:
		return err
	case c.self.Awaits != nil || c.paused != nil:
		return errMerging
	case subtle.ConstantTimeCompare(ours.Key, theirs.Key) != 1:
		return wire.Errorf(wire.Denied, "the two are not of the same crowd")
	case ours.Released || theirs.Released:
		return errReleased
	}
	merged := aggregate{Key: ours.Key, Members: slices.Concat(ours.Members, theirs.Members)}
	owners := map[wire.Key]bool{}
	for _, m := range merged.Members {
		owners[m.Owner] = true
	}
	if len(owners) != len(merged.Members) {
		return wire.Errorf(wire.Denied, "an owner would count twice")
	}
	if merged.Total, err = g.config.Program.Combine(ours.Total, theirs.Total); err != nil {
		return new(program.Env).Verdict(err)
	}
	padded, err := merged.padded()
	if err != nil {
		return err
	}
	next, err := aggregateRules(padded)
	if err == nil {
		err = next.checkExpiry(g.nowUnder(next.declaration, time.UnixMilli(max(c.store.Floor(), received.Floor()))))
	}
	if err != nil {
		return err
	}
	joining := c.self
	joining.Awaits = waiting
	rows := []wire.Row{joining.row(), row(tableGuest, rowMerged, padded)}
	if err := g.checkRoom(c.store, rows); err != nil {
		return err
	}
	c.self = joining
	return c.store.Wait(c.store.Stage(store.Change{Rows: rows, Floor: received.Floor()}))
}

func (g *Guest) concludeJoin(c *capsule, d wire.Decision, concluded wire.Row) error {
	rows := []wire.Row{row(tableGuest, rowMerged, nil)}
	if d.Link != nil {
		merged := c.store.Get(tableGuest, rowMerged)
		next, err := aggregateRules(merged)
		if err != nil {
			return err
		}
		c.rules = next
		g.setExpiring(c.expires != 0)
		// They were begun on terms that the new members have not agreed to.
		c.dropTransfers()
		rows = append(rows, row(tableCapsule, rowAggregate, merged), concluded)
	}
	c.self.Awaits = nil
	c.store.Stage(changeOf(append(rows, c.self.row())...))
	return nil
}

// release closes the aggregate before its total is seen.
func (g *Guest) release(c *capsule, in *invocation) Reply {
	a := c.aggregate
	minimum := slices.MaxFunc(a.Members, func(x, y member) int { return x.Minimum - y.Minimum }).Minimum
	switch {
	case c.self.Awaits != nil:
		return c.whenDurable(nil, errMerging)
	case len(a.Members) < minimum:
		return c.whenDurable(nil, wire.Errorf(wire.Denied, "%s is denied: the aggregate has %d members and needs %d", in.Method, len(a.Members), minimum))
	}
	answer, refusal := run(&program.Bound{Run: func(*program.Env) ([]byte, error) { return g.config.Program.Release(a.Total, len(a.Members)) }}, &program.Env{})
	if !a.Released {
		closed := *a
		closed.Released = true
		padded, err := closed.padded()
		if err != nil {
			return refuse(err)
		}
		a.Released = true
		c.store.Stage(store.Change{Rows: []wire.Row{row(tableCapsule, rowAggregate, padded)}, Floor: in.now.floor()})
	}
	if refusal != nil {
		return c.whenDurable(nil, refusal)
	}
	return c.whenDurable(answer, nil)
}
