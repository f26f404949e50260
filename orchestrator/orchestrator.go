// Package orchestrator does what the command line asks: it plans and applies
// declarations, and moves, inspects and snapshots capsules. It believes what a
// guest says in a verified session, and takes a hub's word only for where to look.
//
// It is importable only so that cmd/capsule can use it, and may change in any
// release. Programs use package client.
package orchestrator

import (
	"context"
	"crypto/ed25519"
	"sync"

	"capsule.example/capsule/builder"
	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/runtime/wire"
)

// Orchestrator acts from one home. It is safe for concurrent use.
type Orchestrator struct {
	Home    home.Home
	Keys    *keyring.Keyring
	Records *records.Store
	Builder *builder.Builder
	// Progress is told of each step, by the name of what it concerns.
	Progress func(subject, step string)

	// pulled gives the cached file of each OCI reference that was resolved.
	pulled sync.Map

	mu sync.Mutex
	// unlocked keeps a passphrase from being asked for twice.
	unlocked map[string]ed25519.PrivateKey
}

// Open returns the orchestrator of h. It touches no file.
func Open(h home.Home) *Orchestrator {
	o := &Orchestrator{
		Home: h, Keys: keyring.Open(h), Records: records.Open(h), Builder: builder.New(h.Path("cache")),
		Progress: func(string, string) {}, unlocked: map[string]ed25519.PrivateKey{},
	}
	o.Builder.Warn = func(source, warning string) { o.Progress("image "+source, "warning: "+warning) }
	return o
}

// Actor is who asks.
type Actor struct {
	// Name is that of a key, or empty for the home's operator.
	Name string
	// Statements are the files of signed statements to present.
	Statements [][]byte
}

// Key returns a private key by name, or the operator's for no name.
func (o *Orchestrator) Key(name string) (ed25519.PrivateKey, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if key := o.unlocked[name]; key != nil {
		return key, nil
	}
	key, err := o.Keys.Private(name)
	if err != nil {
		return nil, usage(err)
	}
	o.unlocked[name] = key
	return key, nil
}

// usage makes a name that stands for nothing the user's mistake.
func usage(err error) error {
	if missing := wire.AsError(err); missing != nil && missing.Code == wire.NotFound {
		missing.Code = wire.Invalid
		return missing
	}
	return err
}

// holder finds the entry that has the private half of key.
func (o *Orchestrator) holder(key wire.Key, likely string) (keyring.Entry, bool) {
	if entry, err := o.Keys.Lookup(likely); err == nil && entry.Public == key && entry.Private {
		return entry, true
	}
	entries, _ := o.Keys.List()
	for _, entry := range entries {
		if entry.Public == key && entry.Private {
			return entry, true
		}
	}
	return keyring.Entry{}, false
}

// asOwner returns a capsule's owner as an actor, with her private key.
func (o *Orchestrator) asOwner(owner wire.Key, name string) (Actor, ed25519.PrivateKey, error) {
	entry, held := o.holder(owner, name)
	if !held {
		return Actor{}, nil, wire.Errorf(wire.Invalid, "only the owner can do this, and this home lacks the private key of %s", name).
			WithHint("run it where she keeps her key, or add that with `capsule key import`")
	}
	key, err := o.Key(entry.Name)
	return Actor{Name: entry.Name}, key, err
}

// orOwner stands the owner in for the operator, where this home holds her key.
func (o *Orchestrator) orOwner(actor Actor, record records.Record) Actor {
	if entry, held := o.holder(record.Owner, record.OwnerName); actor.Name == "" && held {
		actor.Name = entry.Name
	}
	return actor
}

// principals returns the keyring's public keys by name.
func (o *Orchestrator) principals() (map[string]wire.Key, error) {
	entries, err := o.Keys.List()
	keys := make(map[string]wire.Key, len(entries))
	for _, entry := range entries {
		keys[entry.Name] = entry.Public
	}
	return keys, err
}

// namer returns a function that gives this home's name for a key, or the key.
func (o *Orchestrator) namer() func(wire.Key) string {
	names := map[wire.Key]string{}
	hosts, _ := o.Hosts()
	for _, h := range hosts {
		names[h.Machine] = h.Name
	}
	entries, _ := o.Keys.List()
	for _, entry := range entries {
		names[entry.Public] = entry.Name
	}
	return func(key wire.Key) string {
		if name, known := names[key]; known {
			return name
		}
		return key.String()
	}
}

// each runs work for 0 to count-1, a few at a time, and returns each error.
func each(ctx context.Context, count int, work func(i int) error) []error {
	const sideBySide = 4
	errs, turns := make([]error, count), make(chan struct{}, sideBySide)
	var all sync.WaitGroup
	for i := range count {
		turns <- struct{}{}
		all.Go(func() {
			defer func() { <-turns }()
			if errs[i] = ctx.Err(); errs[i] == nil {
				errs[i] = work(i)
			}
		})
	}
	all.Wait()
	return errs
}
