package base

import (
	"cmp"
	"slices"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/direct"
	"capsule.example/capsule/runtime/internal/store"
	"capsule.example/capsule/runtime/wire"
)

// floorInterval bounds how often denials alone can cause a commit.
const floorInterval = time.Second

// caller is a key that a session has proved, with its verified statements.
type caller struct {
	key   wire.Key
	files [][]byte
}

func canInvoke(method string, who wire.Key, args ...policies.Value) policies.Fact {
	return policies.Fact{Name: "CanInvoke", Args: append([]policies.Value{policies.NameValue(method), policies.KeyValue(who)}, args...)}
}

// verdict is a decision, and whether the time it rests on must be committed so
// that no restart with an earlier clock can undo it.
type verdict struct {
	policies.Decision
	fixesTime bool
}

// changesState reports whether acting on v takes a commit.
func (v verdict) changesState() bool { return v.fixesTime || len(v.Charges) > 0 }

func (v verdict) spends() bool {
	return slices.ContainsFunc(v.Charges, func(charge policies.Charge) bool { return charge.Amount.Sign() > 0 })
}

func (c *capsule) decide(fact policies.Fact, who caller, now moment) (verdict, error) {
	if now.distrust != nil {
		return verdict{}, now.distrust
	}
	return c.decideBy(func(at time.Time) (policies.Decision, error) { return c.ask(fact, who, at) }, now)
}

// decideBy makes every decision, so that none turns on a time that could be taken back.
func (c *capsule) decideBy(ask func(at time.Time) (policies.Decision, error), now moment) (verdict, error) {
	decision, err := ask(now.Time)
	if decision.UsedTime && now.distrust != nil {
		return verdict{}, now.distrust
	}
	floor := time.UnixMilli(c.store.Floor()).UTC()
	if err != nil || !decision.UsedTime || !now.After(floor) {
		return verdict{Decision: decision}, err
	}
	then, err := ask(floor)
	differs := err != nil || then.Allowed != decision.Allowed || len(then.Charges) != len(decision.Charges)
	fixesTime := differs || !decision.Allowed && now.Sub(floor) >= floorInterval
	return verdict{decision, fixesTime}, nil
}

func (c *capsule) ask(fact policies.Fact, who caller, now time.Time) (policies.Decision, error) {
	presented, err := c.statements(who)
	if err != nil {
		return policies.Decision{}, err
	}
	if c.aggregate != nil {
		return c.aggregate.ask(policies.Request{Fact: fact, Now: now, Presented: presented, Ledger: c.ledger})
	}
	presented = unrevoked(presented, c.revoked)
	decision, err := c.policy.Decide(policies.Request{Fact: fact, Now: now, Presented: presented, Ledger: c.ledger})
	return decision, hosting.PolicyError(err)
}

func (c *capsule) revoked(statement wire.Digest) bool {
	return c.store.Get(tableRevoked, string(statement[:])) != nil
}

func unrevoked(presented []*policies.Presented, revoked func(wire.Digest) bool) []*policies.Presented {
	return slices.DeleteFunc(slices.Clone(presented), func(statement *policies.Presented) bool { return revoked(statement.ID()) })
}

func denial(what string, v verdict) error {
	return wire.Errorf(wire.Denied, "%s is denied: %s", what, cmp.Or(v.Reason, "no rule allows it"))
}

// record stages rows together with their entry in the audit log.
func (c *capsule) record(now moment, entry wire.AuditEntry, rows []wire.Row) store.Ticket {
	return c.spend(nil, now, entry, rows)
}

// spend is record that also charges the ledger.
func (c *capsule) spend(charges []policies.Charge, now moment, entry wire.AuditEntry, rows []wire.Row, history ...[]byte) store.Ticket {
	change := store.Change{Rows: rows, Floor: now.floor()}
	if len(charges) > 0 {
		c.ledger.Spend(charges, now.Time)
		spent := c.ledger.Clone()
		change.Deferred = store.Deferred{Table: tableCapsule, Row: func() wire.Row { return ledgerRow(spent) }}
	}
	change.Entries[wire.History] = history
	// An aggregate has no owner to read a log.
	if !c.identity.Aggregate {
		entry.Time, entry.Outcome = now.UnixMilli(), cmp.Or(entry.Outcome, wire.OutcomeDone)
		change.Entries[wire.Audit] = [][]byte{direct.AuditEntry(&entry)}
	}
	return c.store.Stage(change)
}

// fixTime commits the time of a decision that turned on it, under the exclusive lock.
func (c *capsule) fixTime(v verdict, now moment) error {
	if v.fixesTime {
		c.store.Stage(store.Change{Floor: now.floor()})
	}
	return c.store.Sync()
}

// require decides a fact that is no call, under the exclusive lock, and commits
// what the decision spends.
func (c *capsule) require(fact policies.Fact, who caller, now moment) (verdict, error) {
	v, err := c.decide(fact, who, now)
	if err != nil {
		return verdict{}, err
	}
	if len(v.Charges) > 0 {
		if err := c.store.CheckQuota(); err != nil {
			return verdict{}, err
		}
		c.spend(v.Charges, now, wire.AuditEntry{Who: who.key, What: "spend"}, nil)
	}
	return v, c.fixTime(v, now)
}

// requireRight lets in the owner, this host's operators, and whom the policy names.
func (g *Guest) requireRight(c *capsule, right string, who caller, now moment, args ...policies.Value) error {
	if c.ownedBy(who.key) || slices.Contains(g.config.TPM.Certificate().Operators, who.key) {
		return nil
	}
	v, err := c.require(canInvoke(right, who.key, args...), who, now)
	if err == nil && !v.Allowed {
		return denial(right, v)
	}
	return err
}
