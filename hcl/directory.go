package hcl

import (
	"maps"
	"regexp"
	"slices"
	"strings"

	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// role is the kind of thing that a name stands for.
type role int

const (
	principal role = iota
	machine
)

var roles = [...]struct{ noun, remedy string }{
	principal: {"principal", "Make a key with `capsule key new`, or add a principal block."},
	machine:   {"host", "Start it with `capsule host start`, or add a host block with its key."},
}

// unknownParty stands in policy text for a name that was reported as wrong, so
// that the rest of the rule can still be checked. No real name is this long.
var unknownParty = strings.Repeat("_", 100)

// directory gives the keys of names, by role.
type directory [len(roles)]map[string]wire.Key

func newDirectory(l *loader, resolver Resolver) (directory, error) {
	var d directory
	for r, list := range [...]func() (map[string]wire.Key, error){principal: resolver.Principals, machine: resolver.Hosts} {
		d[r] = map[string]wire.Key{}
		if list != nil {
			known, err := list()
			if err != nil {
				return d, err
			}
			maps.Copy(d[r], known)
		}
	}
	for r, blocks := range [...]map[string]*party{principal: l.principals, machine: l.hosts} {
		for name, p := range blocks {
			if p.broken || p.key != (wire.Key{}) {
				d[r][name] = p.key
			}
		}
	}
	for _, blocks := range [...]map[string]*party{l.principals, l.hosts} {
		for name, p := range blocks {
			if d.ambiguous(name) {
				l.errorf(p.block.DefRange(), ambiguousSummary, ambiguousDetail)
			}
		}
	}
	return d, nil
}

const (
	ambiguousSummary = "One name for two keys"
	ambiguousDetail  = "A host and a principal have this name and different keys, so a policy could not tell them apart. Rename one."
)

func (d directory) ambiguous(name string) bool {
	first, second := d[principal][name], d[machine][name]
	return first != second && first != wire.Key{} && second != wire.Key{}
}

// hasBlock reports whether an ambiguous name was already reported at its block.
func (l *loader) hasBlock(name string) bool { return l.principals[name] != nil || l.hosts[name] != nil }

var policyName = regexp.MustCompile(`^[A-Za-z_][\w-]*$`)

// isPolicyName reports whether the policy language reads name as a name.
func isPolicyName(name string) bool {
	return policyName.MatchString(name) && !slices.Contains([]string{"not", "now", "Between", "HasPrefix"}, name)
}

// party returns the policy text for a name or a key, and notes its key.
func (c *compiler) party(name text, r role) string {
	key, known := c.directory[r][name.value]
	switch {
	case strings.HasPrefix(name.value, "ed25519:"):
		var err error
		if key, err = keyring.ParsePublic(name.value); err != nil {
			c.errorf(name.expr.Range(), "Invalid key", "%s", explain(err))
			return unknownParty
		}
	case !known:
		c.errorf(name.expr.Range(), "Unknown "+roles[r].noun, "No key is known for the %s %s. %s",
			roles[r].noun, name.quoted(c.scope), remedy(name.value, sortedKeys(c.directory[r]), r))
		return unknownParty
	case c.directory.ambiguous(name.value) && !c.hasBlock(name.value):
		c.errorf(name.expr.Range(), ambiguousSummary, ambiguousDetail)
	}
	if c.keys[name.value] = key; isPolicyName(name.value) {
		return name.value
	}
	return key.String()
}

func remedy(name string, known []string, r role) string {
	if _, near := nearest(name, known); near {
		return suggest(name, known)
	}
	return roles[r].remedy
}

var keyOrString = regexp.MustCompile(stringLiteral.String() + `|ed25519:[\w-]+`)

// display returns a statement with the names that policy text cannot spell.
func (c *compiler) display(statement policies.Statement) string {
	return keyOrString.ReplaceAllStringFunc(statement.String(), func(term string) string {
		for _, name := range sortedKeys(c.keys) {
			if !isPolicyName(name) && c.keys[name].String() == term {
				return name
			}
		}
		return term
	})
}
