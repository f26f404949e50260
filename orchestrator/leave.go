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

// interim returns the declaration under which a capsule leaves its host, if the
// new settings hold what that host must not learn: data, a crowd's key, or rules
// for calls, which may have sensitive values.
func (c *Change) interim() (_ wire.Declaration, needed bool) {
	have, want := c.expected.declaration, c.capsule.Settings.Declaration
	added := without(statementsOf(want), statementsOf(have))
	newCrowd := want.Crowd != nil && (have.Crowd == nil || !bytes.Equal(have.Crowd.Key, want.Crowd.Key))
	needed = c.newData || newCrowd || slices.ContainsFunc(added, isAboutCalls)
	if added = slices.DeleteFunc(added, isAboutCalls); len(added) > 0 {
		have.Policy = strings.Join(slices.Concat(statementsOf(have), added), "\n") + "\n"
	}
	have.AcceptProcess = have.AcceptProcess || want.AcceptProcess
	return have, needed
}
