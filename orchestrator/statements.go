package orchestrator

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/internal/textfile"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// Say signs one statement, in which the names of keys and hosts stand for their
// keys. "SPEAKER says" and the full stop may be left out.
func (o *Orchestrator) Say(speaker, text string, scope policies.Scope) ([]byte, error) {
	key, err := o.Key(speaker)
	if err != nil {
		return nil, err
	}
	if words := strings.Fields(text); len(words) < 2 || words[1] != "says" {
		text = policies.KeyOf(key).String() + " says " + text
	}
	if text = strings.TrimSpace(text); !strings.HasSuffix(text, ".") {
		text += "\n."
	}
	statements, err := policies.Parse("statement", []byte(text))
	if err != nil {
		return nil, hosting.PolicyError(err)
	}
	if len(statements) != 1 {
		return nil, wire.Errorf(wire.Invalid, "say takes one statement, not %d", len(statements)).WithHint("sign each into a file of its own")
	}
	if statements, err = o.resolve(statements); err != nil {
		return nil, err
	}
	if statements[0].Speaker() != policies.KeyValue(policies.KeyOf(key)) {
		return nil, wire.Errorf(wire.Invalid, "%s can only sign what %[1]s says", cmp.Or(speaker, keyring.OperatorName)).WithHint("name the statement's speaker with --as")
	}
	file, err := policies.Sign(key, statements[0], scope)
	if _, invokes := statements[0].Invocation(); err != nil && invokes && !scope.AnyCapsule && len(scope.Capsules) == 0 {
		return nil, wire.AsError(hosting.PolicyError(err)).WithHint("add --for CAPSULE, or --for-any")
	}
	return file, hosting.PolicyError(err)
}

func (o *Orchestrator) resolve(statements []policies.Statement) ([]policies.Statement, error) {
	machines, err := o.hostKeys()
	if err != nil {
		return nil, err
	}
	principals, err := o.principals()
	if err != nil {
		return nil, err
	}
	ambiguous := ""
	resolved, err := policies.Resolve(statements, func(name string) (wire.Key, bool) {
		principal, isPrincipal := principals[name]
		machine, isHost := machines[name]
		if isPrincipal && isHost && principal != machine {
			ambiguous = name
		}
		return cmp.Or(principal, machine), isPrincipal || isHost
	})
	if ambiguous != "" {
		return nil, wire.Errorf(wire.Invalid, "%s names both a key and a host", ambiguous).WithHint("write the key that you mean in its place")
	}
	if err != nil {
		return nil, wire.Errorf(wire.Invalid, "%v", err).WithHint("add the key with `capsule key import`, or write it as ed25519:…")
	}
	return resolved, nil
}

// ReadStatements reads the files of signed statements.
func ReadStatements(paths []string) ([][]byte, error) {
	files := make([][]byte, len(paths))
	for i, path := range paths {
		var err error
		if files[i], err = textfile.Read(path, policies.MaxSignedBytes); err != nil {
			return nil, usage(err)
		}
		if _, err := policies.Inspect(files[i]); err != nil {
			return nil, fmt.Errorf("%s: %w", path, hosting.PolicyError(err))
		}
	}
	return files, nil
}

// Revoke makes a capsule ignore a signed statement from now on.
func (o *Orchestrator) Revoke(ctx context.Context, name string, actor Actor, statement wire.Digest) (wire.Receipt, error) {
	record, err := o.Records.Find(name)
	if err != nil {
		return wire.Receipt{}, err
	}
	// Noted first, so that a rewind can never forget it.
	err = o.Records.Update(record.Owner, record.Name, func(r *records.Record) error {
		if !slices.Contains(r.Revoked, statement) {
			r.Revoked = append(r.Revoked, statement)
		}
		return nil
	})
	if err != nil {
		return wire.Receipt{}, err
	}
	return amend(ctx, o, record, o.orOwner(actor, record), wire.OpRevoke, statement)
}

// Grant renews a budget that a rewind exhausted.
func (o *Orchestrator) Grant(ctx context.Context, name string, actor Actor, budget string) (wire.Receipt, error) {
	record, err := o.Records.Find(name)
	if err != nil {
		return wire.Receipt{}, err
	}
	return amend(ctx, o, record, o.orOwner(actor, record), wire.OpGrant, budget)
}

var policyName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_-]*$`)

// withNames returns a function that puts this home's names for the keys in a
// policy's text, so that signed statements and plain ones speak of the same people.
func (o *Orchestrator) withNames() func(string) string {
	nameOf := o.namer()
	return func(text string) string {
		return literalOrKey.ReplaceAllStringFunc(text, func(match string) string {
			var key wire.Key
			if key.UnmarshalText([]byte(match)) != nil {
				return match
			}
			name := nameOf(key)
			if named, _ := o.Keys.Public(name); !policyName.MatchString(name) || named != key && named != (wire.Key{}) {
				return match
			}
			return name
		})
	}
}

// CheckPolicy decides a query from files of statements, taking them as signed.
func (o *Orchestrator) CheckPolicy(paths []string, query string, now time.Time) (policies.Decision, error) {
	withNames := o.withNames()
	speaker, fact, err := policies.ParseQuery(withNames(query))
	if err != nil {
		return policies.Decision{}, hosting.PolicyError(err)
	}
	var all []policies.Statement
	for _, path := range paths {
		text, err := textfile.Read(path, policies.MaxSourceBytes)
		if err != nil {
			return policies.Decision{}, usage(err)
		}
		if signed, err := policies.Inspect(text); err == nil {
			if signed.Scope.Expires.IsZero() || now.Before(signed.Scope.Expires) {
				all = append(all, signed.Statement)
			}
			continue
		}
		statements, err := policies.Parse(path, text)
		if err != nil {
			return policies.Decision{}, hosting.PolicyError(err)
		}
		all = append(all, statements...)
	}
	for i, statement := range all {
		if text := withNames(statement.String()); text != statement.String() {
			if named, err := policies.Parse(statement.Position().File, []byte(text)); err == nil {
				all[i] = named[0]
			}
		}
	}
	// Budgets belong to one speaker, who need not be the one asked about.
	policy, err := policies.Compile(speaker, all)
	for i := 0; err != nil && i < len(all); i++ {
		if other := all[i].Speaker(); !slices.ContainsFunc(all[:i], func(s policies.Statement) bool { return s.Speaker() == other }) {
			if candidate, otherErr := policies.Compile(other, all); otherErr == nil {
				policy, err = candidate, nil
			}
		}
	}
	if err != nil {
		return policies.Decision{}, hosting.PolicyError(err)
	}
	decision, err := policy.Decide(policies.Request{Speaker: speaker, Fact: fact, Now: now, Explain: true})
	return decision, hosting.PolicyError(err)
}
