package base

import (
	"cmp"
	"context"
	"slices"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

const (
	maxOutgoing = 8
	maxName     = 63
	// patience is how long a transfer waits for its courier, and pausePatience
	// how long while calls wait too.
	patience      = 5 * time.Minute
	pausePatience = 10 * time.Second
)

// outgoing is a transfer from this guest. It lives in memory only: once it is
// gone it can never commit, so its decision is abort.
type outgoing struct {
	wire.Begin
	source *hosting.Source
	asker  caller
	// heard is when the courier last got on with it.
	heard time.Time

	// feed is set once the target is attested.
	feed *feed
	// sent is the latest parcel, kept for a courier that lost it.
	sent     wire.Parcel
	complete bool
	// resumed is made at the pause, and closed at its end.
	resumed chan struct{}
	// kept is what the source's own state becomes if a fork commits.
	kept *policies.Ledger
}

func (o *outgoing) stalled(now time.Time) bool {
	idle := now.Sub(o.heard)
	return idle > patience || o.resumed != nil && idle > pausePatience
}

// await returns when the pause has ended or may have stalled.
func (o *outgoing) await(ctx context.Context) error {
	select {
	case <-o.resumed:
	case <-time.After(time.Second):
	case <-ctx.Done():
		return wire.Errorf(wire.Unavailable, "the capsule is paused for a transfer")
	}
	return nil
}

func (c *capsule) drop(o *outgoing) {
	c.outgoing = slices.DeleteFunc(c.outgoing, func(other *outgoing) bool { return other == o })
	if c.paused == o {
		c.paused = nil
		close(o.resumed)
	}
}

func (c *capsule) dropTransfers() {
	for len(c.outgoing) > 0 {
		c.drop(c.outgoing[0])
	}
}

func (c *capsule) dropStalled(now time.Time) {
	for _, o := range slices.Clone(c.outgoing) {
		if o.stalled(now) {
			c.drop(o)
		}
	}
}

func (s *Session) begin(ctx context.Context, request wire.Begin) (wire.Hello, error) {
	g := s.guest
	c, now, unlock, err := g.enter(ctx, synced)
	if err != nil {
		return wire.Hello{}, err
	}
	defer unlock()
	if c.ownedBy(s.who.key) {
		if err := s.checkRevision(); err != nil {
			return wire.Hello{}, err
		}
	}
	o := &outgoing{Begin: request, asker: s.who, heard: g.config.Clock()}
	if err := g.checkBegin(c, o, now); err != nil {
		return wire.Hello{}, err
	}
	if o.source, err = hosting.NewSource(c.identity.Capsule, request.Purpose); err != nil {
		return wire.Hello{}, err
	}
	if len(c.outgoing) == maxOutgoing {
		c.drop(c.outgoing[0])
	}
	c.outgoing = append(c.outgoing, o)
	return o.source.Hello, nil
}

// checkBegin refuses early, so that no target is booted in vain. Accept and the
// freeze check again what counts.
func (g *Guest) checkBegin(c *capsule, o *outgoing, now moment) error {
	if err := g.checkAsker(c, o, now); err != nil {
		return err
	}
	forks, upgrades := o.Purpose == wire.Share, o.Purpose == wire.Upgrade
	switch {
	case len(c.self.Chain.Links) >= wire.MaxLinks:
		return wire.Errorf(wire.Limit, "the capsule has been handed on %d times, which is the limit", wire.MaxLinks-1).
			WithHint("the owner can export it and apply from the export")
	case (forks || o.Purpose == wire.Merge) && (o.Name == "" || len(o.Name) > maxName):
		return wire.Errorf(wire.Invalid, "a %s needs a name of 1 to %d characters", o.Purpose, maxName)
	case !forks && (o.Filter != "" || len(o.Budgets) > 0), upgrades != (o.Measurement != nil), upgrades != (o.Settings != nil):
		return wire.Errorf(wire.Invalid, "only a share takes a filter or budgets, and only an upgrade an image and settings")
	case forks && c.aggregate != nil:
		return wire.Errorf(wire.Denied, "an aggregate cannot be shared: each contribution is used once")
	}
	if upgrades {
		if err := c.completeSettings(o.Settings); err != nil {
			return err
		}
		return rules{expires: o.Settings.Declaration.Expires}.checkExpiry(now)
	}
	v, err := c.decide(c.canHost(o, o.Machine), o.asker, now)
	if err != nil {
		return err
	}
	if !v.Allowed {
		return cmp.Or(c.fixTime(v, now), hosting.HostDenied(o.Machine))
	}
	if o.Purpose != wire.Migrate {
		_, _, err = g.cargo(c, o, now)
	}
	return err
}

func (g *Guest) checkAsker(c *capsule, o *outgoing, now moment) error {
	machine := policies.KeyValue(o.Machine)
	switch o.Purpose {
	case wire.Migrate:
		return g.requireRight(c, wire.RightMigrate, o.asker, now, machine)
	case wire.Share:
		return g.requireRight(c, wire.RightShare, o.asker, now, machine, policies.StringValue(o.Filter))
	case wire.Merge:
		return g.requireRight(c, wire.RightMerge, o.asker, now, machine)
	case wire.Upgrade:
		if !c.ownedBy(o.asker.key) {
			return errNotOwner(string(wire.Upgrade))
		}
		return nil
	}
	return wire.Errorf(wire.Invalid, "a capsule cannot begin a transfer to %.20q", o.Purpose)
}

// canHost asks about the data that would go: a filtered copy stays one.
func (c *capsule) canHost(o *outgoing, machine wire.Key) policies.Fact {
	return hosting.CanHost(machine, cmp.Or(o.Filter, string(c.store.Get(tableCapsule, rowFilter))))
}

// allowHost judges the machine that has attested.
func (c *capsule) allowHost(o *outgoing, host attest.Certificate, now moment) error {
	if host.Machine != o.Machine {
		return wire.Errorf(wire.Untrusted, "the target is on the machine %s, not on %s", host.Machine, o.Machine)
	}
	if o.Purpose == wire.Upgrade {
		return c.allowHostUnder(o.Settings.Declaration, host, o.asker, now)
	}
	if err := hosting.CheckDriver(host, c.declaration.AcceptProcess); err != nil {
		return err
	}
	v, err := c.require(c.canHost(o, host.Machine), o.asker, now)
	if err == nil && !v.Allowed {
		return hosting.HostDenied(host.Machine)
	}
	return err
}

// allowHostUnder judges a machine by a declaration that need not be in force.
func (c *capsule) allowHostUnder(d wire.Declaration, host attest.Certificate, who caller, now moment) error {
	presented, err := c.statements(who)
	if err != nil {
		return err
	}
	policy, err := hosting.Compile(c.identity.Owner, d.Policy)
	if err != nil {
		return err
	}
	v, err := c.decideBy(func(at time.Time) (policies.Decision, error) {
		decision, err := policy.Decide(policies.Request{Fact: hosting.CanHost(host.Machine, ""), Now: at, Presented: unrevoked(presented, c.revoked)})
		return decision, hosting.PolicyError(err)
	}, now)
	if err == nil {
		err = c.fixTime(v, now)
	}
	if err == nil && !v.Allowed {
		return hosting.HostDenied(host.Machine)
	}
	return cmp.Or(err, hosting.CheckDriver(host, d.AcceptProcess))
}
