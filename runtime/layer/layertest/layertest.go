// Package layertest runs a data layer in a unit test, with no VM and no policy.
package layertest

import (
	"encoding/json"
	"maps"
	"net"
	"slices"
	"testing"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/wire"
)

// Args are a call's arguments as `capsule call` takes them: strings as they
// are, and all else as JSON.
type Args = map[string]string

// Capsule is a layer with an owner's data and its tables. Its fields apply to
// the calls that follow.
type Capsule struct {
	// Caller is the owner unless set.
	Caller policies.Key
	// Now is the real time unless set.
	Now      time.Time
	Budgeted bool
	// Inbox is the HPKE public key that SealToOwner uses.
	Inbox []byte
	// Dial serves a proxy method's connections, which fail without it.
	Dial func(address string) (net.Conn, error)
	// History serves a query's Call.History, which fails without it.
	History func(wire.Cursor) (wire.JournalPage, error)

	t       testing.TB
	program *program.Program
	loaded  *program.Loaded
	tables  tables
	data    []byte
	written []wire.Row
	read    int
}

// New installs l with data, a JSON object.
func New(t testing.TB, l layer.Layer, data string) *Capsule {
	t.Helper()
	c := &Capsule{t: t, program: program.Handle(l).Program(), tables: tables{}}
	c.SetData(data)
	return c
}

// SetData changes the owner's data, and keeps the tables.
func (c *Capsule) SetData(data string) {
	c.t.Helper()
	loaded, err := c.program.Load([]byte(data))
	if err != nil {
		c.t.Fatalf("the layer refuses the data: %v", err)
	}
	c.loaded, c.data = loaded, []byte(data)
	if loaded.Setup != nil {
		env := c.env(true)
		if err := loaded.Setup(env); err != nil {
			c.t.Fatalf("the layer's setup fails: %v", err)
		}
		c.commit(env)
	}
}

// Call runs a method and returns its result as JSON. An error is the
// *wire.Error that a caller would get.
func (c *Capsule) Call(name string, args Args) (string, error) {
	method, _ := c.program.Manifest.Method(name)
	bind, known := c.loaded.Bind[name]
	if !known {
		return "", wire.Errorf(wire.Invalid, "the layer has no method %q", name)
	}
	env := c.env(method.Kind == wire.KindUpdate)
	defer env.Close()
	if method.OwnerOnly && env.Caller != env.Owner {
		return "", wire.Errorf(wire.Denied, "only the owner may call %s", name)
	}
	switch method.Kind {
	case wire.KindProxy:
		env.Tables, env.Dial = nil, c.Dial
	case wire.KindQuery:
		env.History = c.History
	}
	bound, err := bind(args)
	if err != nil {
		return "", err
	}
	if method.NeedsBudget && env.Caller != env.Owner && !c.Budgeted {
		return "", wire.Errorf(wire.Denied, "%s may be allowed only with a budget", name)
	}
	result, err := bound.Run(env)
	if err != nil {
		return "", env.Verdict(err)
	}
	c.commit(env)
	return string(result), nil
}

// Result calls a method that must succeed, and decodes its result.
func Result[R any](c *Capsule, name string, args Args) (result R) {
	c.t.Helper()
	text, err := c.Call(name, args)
	if err == nil {
		err = json.Unmarshal([]byte(text), &result)
	}
	if err != nil {
		c.t.Fatalf("%s: %v", name, err)
	}
	return result
}

// Written returns the rows that the last successful call changed, and their size.
func (c *Capsule) Written() (rows, bytes int) { return len(c.written), len(wire.Encode(c.written)) }

// Read returns the size of the rows that the last call read.
func (c *Capsule) Read() (bytes int) { return c.read }

// Stored returns the data and all rows, to be measured or searched.
func (c *Capsule) Stored() []byte { return slices.Concat(c.data, wire.Encode(c.tables)) }

// Share returns the copy that a filtered share would make.
func (c *Capsule) Share(filter string) (*Capsule, error) {
	c.t.Helper()
	if c.loaded.Filter == nil {
		return nil, wire.Errorf(wire.Invalid, "the layer cannot be filtered")
	}
	env := c.env(true)
	data, err := c.loaded.Filter(env, filter)
	if err != nil {
		return nil, env.Verdict(err)
	}
	share := &Capsule{t: c.t, program: c.program, tables: tables{}, data: data}
	for name, table := range c.tables {
		share.tables[name] = maps.Clone(table)
	}
	share.commit(env)
	share.loaded, err = c.program.Load(data)
	return share, err
}

// Release merges members, in that order, and returns what the aggregate's
// release method gives.
func Release(members ...*Capsule) (string, error) {
	if len(members) == 0 || members[0].program.Release == nil {
		return "", wire.Errorf(wire.Invalid, "a release needs members of a layer that merges")
	}
	var total []byte
	for _, member := range members {
		env := member.env(false)
		part, err := member.loaded.Contribute(env)
		if err == nil && total != nil {
			part, err = member.program.Combine(total, part)
		}
		if err != nil {
			return "", env.Verdict(err)
		}
		total = part
	}
	result, err := members[0].program.Release(total, len(members))
	if err != nil {
		return "", new(program.Env).Verdict(err)
	}
	return string(result), nil
}

func (c *Capsule) env(writable bool) *program.Env {
	now := c.Now
	if now.IsZero() {
		now = time.Now()
	}
	c.read = 0
	return &program.Env{Caller: c.Caller, Now: now, Budgeted: c.Budgeted, Inbox: c.Inbox, Tables: metered{c.tables, &c.read}, Writable: writable}
}

func (c *Capsule) commit(env *program.Env) {
	c.written = env.Changes()
	for _, row := range c.written {
		if c.tables[row.Table] == nil {
			c.tables[row.Table] = map[string][]byte{}
		}
		if c.tables[row.Table][string(row.Key)] = row.Value; row.Value == nil {
			delete(c.tables[row.Table], string(row.Key))
		}
	}
}

type tables map[string]map[string][]byte

// metered counts the bytes that are read from tables.
type metered struct {
	tables tables
	read   *int
}

func (m metered) Get(table, key string) []byte {
	*m.read += len(key) + len(m.tables[table][key])
	return m.tables[table][key]
}

func (m metered) Keys(table string) []string {
	keys := slices.Collect(maps.Keys(m.tables[table]))
	for _, key := range keys {
		*m.read += len(key)
	}
	return keys
}
