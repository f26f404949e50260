package orchestrator

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// hostStatements verifies the declaration's signed statements for the capsule id.
func (c *Change) hostStatements(id wire.ID) ([]*policies.Presented, error) {
	presented := make([]*policies.Presented, len(c.actor.Statements))
	for i, file := range c.actor.Statements {
		var err error
		if presented[i], err = policies.Verify(file, id); err != nil {
			return nil, fmt.Errorf("%s: %w", c.capsule.HostStatements[i], hosting.PolicyError(err))
		}
	}
	return presented, nil
}

func (c *Change) allows(d wire.Declaration, at wire.Identity) bool {
	presented, _ := c.hostStatements(at.Capsule) // those that do not verify allow nothing
	presented = slices.DeleteFunc(presented, func(p *policies.Presented) bool { return slices.Contains(c.record.Revoked, p.ID()) })
	return hosting.AllowHost(c.capsule.OwnerKey, d, presented, time.Now())(attest.Certificate{Machine: at.Machine, Driver: at.Driver}) == nil
}

// mustLeave reports whether the declaration no longer allows the capsule's host.
// Statements that this home lacks may have brought it there, and those count for
// as long as the policy delegates and has lost no rule that they could rest on.
func (c *Change) mustLeave(have wire.Declaration, at wire.Identity) bool {
	want := c.capsule.Settings.Declaration
	if c.allows(want, at) {
		return false
	}
	delegates := func(statement string) bool { return !isAboutCalls(statement) && strings.Contains(statement, " can ") }
	removed := slices.DeleteFunc(without(statementsOf(have), statementsOf(want)), isAboutCalls)
	refusesDriver := hosting.CheckDriver(attest.Certificate{Driver: at.Driver}, want.AcceptProcess) != nil
	return c.allows(have, at) || refusesDriver || len(removed) > 0 || !slices.ContainsFunc(statementsOf(want), delegates)
}

func isAboutCalls(statement string) bool { return strings.Contains(statement, "CanInvoke(") }

func (c *Change) canHost(machine string) string {
	return fmt.Sprintf("%s says CanHost(%s).", c.capsule.OwnerKey, machine)
}

// bringsSecrets reports whether the new settings hold what the host that is left
// must not learn: data, a crowd's key, or rules, which may have sensitive values.
func (c *Change) bringsSecrets() bool {
	have, want := c.expected.declaration, c.capsule.Settings.Declaration
	newCrowd := want.Crowd != nil && (have.Crowd == nil || !bytes.Equal(have.Crowd.Key, want.Crowd.Key))
	return c.newData || newCrowd || slices.ContainsFunc(without(statementsOf(want), statementsOf(have)), func(added string) bool {
		keys := literalOrKey.FindAllString(added, 2)
		return len(keys) < 2 || added != c.canHost(keys[1])
	})
}

// interim returns the settings under which a capsule goes to a machine that the new
// declaration allows: those that it has, and no new rule but that it may go there.
func (c *Change) interim(machine wire.Key) (wire.Settings, error) {
	have, want := c.expected.declaration, c.capsule.Settings.Declaration
	// The guest judges the driver, once the machine has attested it.
	if !c.allows(want, wire.Identity{Link: wire.Link{Capsule: c.ID, Machine: machine, Driver: "kvm"}}) {
		return wire.Settings{}, hosting.HostDenied(machine)
	}
	if allowed := c.canHost(machine.String()); !slices.Contains(statementsOf(have), allowed) {
		// First, so that no rule with a budget is tried before it.
		have.Policy = allowed + "\n" + have.Policy
	}
	have.AcceptProcess = want.AcceptProcess
	return wire.Settings{Declaration: have}, nil
}
