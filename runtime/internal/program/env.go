package program

import (
	"cmp"
	"errors"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"capsule.example/capsule/runtime/wire"
)

// Limits on what a layer stores.
const (
	MaxKey   = 256
	MaxValue = 256 << 10
)

// ErrPanic is the error of code that panicked.
var ErrPanic = errors.New("the method panicked")

// Tables is the state that a call starts from.
type Tables interface {
	// Get returns nil for a row that does not exist.
	Get(table, key string) []byte
	Keys(table string) []string
}

// Env is the world of one run of a layer's code. What is nil is not allowed.
type Env struct {
	Caller, Owner wire.Key
	Now           time.Time
	// Budgeted is set when the call spends from a budget.
	Budgeted bool
	Inbox    []byte

	Tables   Tables
	Writable bool
	History  func(wire.Cursor) (wire.JournalPage, error)
	Dial     func(address string) (net.Conn, error)

	// Sent counts the writes by which a request may have left the guest.
	Sent atomic.Int64

	changes map[place][]byte

	mu    sync.Mutex
	conns []net.Conn
}

type place struct{ table, key string }

// Get reads a row, seeing the call's own changes.
func (e *Env) Get(table, key string) []byte {
	if value, changed := e.changes[place{table, key}]; changed {
		return value
	}
	return e.tables().Get(table, key)
}

// Keys lists a table's keys in order, seeing the call's own changes.
func (e *Env) Keys(table string) []string {
	keys := e.tables().Keys(table)
	for at := range e.changes {
		if at.table == table {
			keys = append(keys, at.key)
		}
	}
	slices.Sort(keys)
	return slices.DeleteFunc(slices.Compact(keys), func(key string) bool { return e.Get(table, key) == nil })
}

// Put changes a row; a nil value deletes it.
func (e *Env) Put(table, key string, value []byte) {
	switch {
	case !e.Writable:
		panic(Faultf(wire.Failed, "only an update method can change a table"))
	case len(key) > MaxKey || len(value) > MaxValue:
		panic(Faultf(wire.Limit, "a row takes a key of at most %d bytes and a value of at most %d", MaxKey, MaxValue))
	case e.changes == nil:
		e.changes = map[place][]byte{}
	}
	e.changes[place{table, key}] = value
}

func (e *Env) tables() Tables {
	if e.Tables == nil {
		panic(Faultf(wire.Failed, "a proxy method cannot use tables"))
	}
	return e.Tables
}

// Changes returns what the call wrote, in a fixed order.
func (e *Env) Changes() []wire.Row {
	if len(e.changes) == 0 {
		return nil
	}
	places := slices.SortedFunc(maps.Keys(e.changes), func(a, b place) int {
		return cmp.Or(cmp.Compare(a.table, b.table), cmp.Compare(a.key, b.key))
	})
	rows := make([]wire.Row, len(places))
	for i, at := range places {
		rows[i] = wire.Row{Table: at.table, Key: []byte(at.key), Value: e.changes[at]}
	}
	return rows
}

// Connect dials for a proxy method. Close ends the connection.
func (e *Env) Connect(address string) (net.Conn, error) {
	if e.Dial == nil {
		return nil, Faultf(wire.Failed, "only a proxy method can open a connection")
	}
	conn, err := e.Dial(address)
	if err != nil {
		return nil, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.conns = append(e.conns, conn)
	return conn, nil
}

// Close ends the call's connections.
func (e *Env) Close() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, conn := range e.conns {
		conn.Close()
	}
}

// Verdict turns what a method returned into what its caller may read. A code
// other than wire.Unknown means that the call definitely had no effect.
func (e *Env) Verdict(err error) *wire.Error {
	if err == nil {
		return nil
	}
	if fault, meant := errors.AsType[*Fault](err); meant {
		if _, refused := errors.AsType[*Refusal](err); refused || e.Sent.Load() == 0 {
			return fault.Err
		}
		return wire.Errorf(wire.Unknown, "%s", fault.Err.Message)
	}
	// Any other error's text may hold the secret.
	switch {
	case e.Sent.Load() > 0:
		return wire.Errorf(wire.Unknown, "the request was sent, but no clear answer came back")
	case errors.Is(err, ErrPanic):
		return wire.Errorf(wire.Failed, "the method panicked, and changed nothing")
	}
	return wire.Errorf(wire.Failed, "the method failed, and changed nothing")
}

// Refusal is a Fault that is definite even though a request was sent.
type Refusal struct{ Fault }

func (r *Refusal) Unwrap() error { return &r.Fault }
