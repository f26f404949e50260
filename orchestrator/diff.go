package orchestrator

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

const hidden = "(secret)"

// observed is a running capsule.
type observed struct {
	identity  wire.Identity
	manifest  wire.Manifest
	status    wire.Status
	resources hubapi.Resources
}

func (c *Change) describeNew() []string {
	lines := []string{fmt.Sprintf("+ image %s (%s), %d MiB, on %s", c.Image, image.Short(c.Measurement), c.capsule.MemoryMiB, c.Host)}
	if len(c.capsule.Manifest.Data) > 0 {
		lines = append(lines, "+ data "+hidden)
	}
	if c.capsule.FromExport != "" {
		lines = append(lines, "+ state from "+c.capsule.FromExport)
	}
	return append(lines, c.diffDeclarations(wire.Declaration{Inbox: c.capsule.Settings.Declaration.Inbox}, nil)...)
}

func (c *Change) diff(is observed, nameOf func(wire.Key) string) error {
	want, have := c.capsule.Settings, *is.status.Declaration
	if known := c.record.Declaration; known != nil && !sameDeclaration(*known, have) && !sameDeclaration(want.Declaration, have) {
		c.Drift = append(c.Drift, "its policy or settings were changed from somewhere else")
	}
	c.updates = !sameDeclaration(want.Declaration, have)
	c.Details = c.diffDeclarations(have, nameOf)
	if want.Data != nil && sha256.Sum256(want.Data) != *is.status.Data {
		c.updates, c.newData, c.Details = true, true, append(c.Details, "~ data "+hidden)
	}
	resources := resourcesOf(c.capsule)
	if resources.MemoryMiB != is.resources.MemoryMiB {
		c.reconfigures, c.Details = true, append(c.Details, fmt.Sprintf("~ memory %d MiB -> %d MiB", is.resources.MemoryMiB, resources.MemoryMiB))
	}
	if !c.updates && !slices.Equal(resources.Egress, slices.Sorted(slices.Values(is.resources.Egress))) {
		c.reconfigures, c.Drift = true, append(c.Drift, "its host has other egress than it declares")
	}
	c.diffSelector(is)
	if c.updates || c.reconfigures {
		c.Actions = append(c.Actions, Update)
	}
	if is.identity.Measurement != c.Measurement {
		if err := is.manifest.CheckUpgrade(c.image.Manifest); err != nil {
			return err
		}
		c.Actions = append(c.Actions, Upgrade)
		c.Details = append(c.Details, fmt.Sprintf("~ image %s (%s) -> %s (%s)", is.manifest.Layer, image.Short(is.identity.Measurement), c.image.Manifest.Layer, image.Short(c.Measurement)))
	}
	switch at := is.identity.Machine; {
	case at == c.declared.Machine:
	case c.entry.Declared != c.declared.Machine || c.mustLeave(have, is.identity):
		c.Actions, c.Details = append(c.Actions, Move), append(c.Details, fmt.Sprintf("~ host %s -> %s", nameOf(at), c.Host))
	default:
		c.Drift = append(c.Drift, fmt.Sprintf("it was moved to %s, as its policy allows, and stays there", nameOf(at)))
	}
	c.Drift = append(c.Drift, clockDrift(c.Name, is.status, time.Now())...)
	if expires, now := time.Unix(want.Declaration.Expires, 0), timeOf(is.status); want.Declaration.Expires != 0 && !expires.After(now) {
		return wire.Errorf(wire.Invalid, "the expiry is already past by the capsule's time, %s, and would erase it at once", now.Format(time.RFC3339)).
			WithHint("choose a later one; if that time is wrong, run `capsule reset-clock %s` first", c.Name)
	}
	for _, budget := range is.status.Budgets {
		if budget.Frozen {
			c.Drift = append(c.Drift, fmt.Sprintf("a rewind exhausted the budget %s; renew it with `capsule grant %s %[1]s`", budget.Name, c.Name))
		}
	}
	return nil
}

func sameDeclaration(a, b wire.Declaration) bool { return bytes.Equal(wire.Encode(a), wire.Encode(b)) }

func (c *Change) diffDeclarations(have wire.Declaration, nameOf func(wire.Key) string) (lines []string) {
	want := c.capsule.Settings.Declaration
	before, after := statementsOf(have), statementsOf(want)
	for _, statement := range without(before, after) {
		lines = append(lines, "- "+c.showOld(statement, nameOf))
	}
	added := map[string]bool{}
	for _, statement := range without(after, before) {
		added[statement] = true
	}
	for i, statement := range after {
		if added[statement] && i < len(c.capsule.Statements) {
			lines = append(lines, "+ "+c.capsule.Statements[i])
		}
	}
	if len(lines) == 0 && have.Policy != want.Policy {
		lines = append(lines, "~ the order of the rules")
	}
	before, after = settingsOf(have), settingsOf(want)
	for _, setting := range without(before, after) {
		lines = append(lines, "- "+setting)
	}
	for _, setting := range without(after, before) {
		lines = append(lines, "+ "+setting)
	}
	return lines
}

func statementsOf(d wire.Declaration) []string {
	return strings.FieldsFunc(d.Policy, func(r rune) bool { return r == '\n' })
}

func settingsOf(d wire.Declaration) (settings []string) {
	for _, address := range d.Egress {
		settings = append(settings, "egress "+address)
	}
	if d.Expires != 0 {
		settings = append(settings, "expires "+time.Unix(d.Expires, 0).UTC().Format(time.RFC3339))
	}
	if source := d.TimeSource; source != nil {
		settings = append(settings, fmt.Sprintf("time source %s, within %v, CA %s", source.Address,
			time.Duration(source.MaxDelayMillis)*time.Millisecond, image.Short(sha256.Sum256([]byte(source.CA)))))
	}
	if d.AcceptProcess {
		settings = append(settings, "accepts hosts without a hypervisor")
	}
	if d.Crowd != nil {
		settings = append(settings, fmt.Sprintf("crowd %s, of at least %d", image.Short(d.Crowd.ID()), d.Crowd.Minimum))
	}
	return settings
}

func without(all, others []string) []string {
	excluded := map[string]bool{}
	for _, other := range others {
		excluded[other] = true
	}
	return slices.DeleteFunc(slices.Clone(all), func(item string) bool { return excluded[item] })
}

var literalOrKey = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|ed25519:[\w-]{43}`)

// showOld puts names for keys. It hides the strings that the declarations no
// longer show, since they may have come from a sensitive variable.
func (c *Change) showOld(statement string, nameOf func(wire.Key) string) string {
	return literalOrKey.ReplaceAllStringFunc(statement, func(match string) string {
		var key wire.Key
		if key.UnmarshalText([]byte(match)) == nil {
			for name, named := range c.capsule.Keys {
				if named == key {
					return name
				}
			}
			return nameOf(key)
		}
		if slices.ContainsFunc(c.capsule.Statements, func(shown string) bool { return strings.Contains(shown, match) }) {
			return match
		}
		return hidden
	})
}
