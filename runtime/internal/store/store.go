package store

import (
	"crypto/cipher"
	"maps"
	"slices"
	"sync"

	"capsule.example/capsule/runtime/wire"
)

const journalCount = 2

// Change is what one operation does to the state, all or nothing.
type Change struct {
	Rows    []wire.Row
	Entries [journalCount][][]byte
	// Floor is the time of the change in Unix milliseconds, if it is trusted.
	Floor int64
	// Deferred comes after Rows.
	Deferred Deferred
}

// Deferred is a row that call after call rewrites, and that is made only when it
// is read or committed. It must be the same row in every change.
type Deferred struct {
	Table string
	Row   func() wire.Row
}

// Ticket stands for a staged change and all before it.
type Ticket uint64

// Store is loaded state. It shows a change as soon as it is staged, so nothing
// read from it may leave the guest before Wait. After a failed commit it is of
// no more use: load another.
type Store struct {
	vault Vault

	mu sync.Mutex
	// idle is signalled when a commit ends.
	idle     *sync.Cond
	tables   map[string]map[string][]byte
	size     int
	journals [journalCount]journal
	floor    int64

	// head is the anchored state, except in a store from Fresh.
	head head
	// logCipher is nil when the next commit must start a log.
	logCipher         cipher.AEAD
	pending           []wire.Row
	deferred          Deferred
	staged, committed Ticket
	committing        bool
	failure           error
}

func (v Vault) empty(h head) *Store {
	s := &Store{vault: v, head: h, floor: h.Floor, tables: map[string]map[string][]byte{}}
	s.idle = sync.NewCond(&s.mu)
	return s
}

// Fresh returns an empty store whose first commit replaces the anchored state.
// With rekey, that commit also erases all earlier state and every snapshot.
func (v Vault) Fresh(rekey bool) (*Store, error) {
	h, err := v.readHead()
	if err != nil {
		return nil, err
	}
	if rekey || h.Counter == 0 {
		h.Salt = newSalt()
	}
	h.Version = wire.StateVersion
	return v.empty(h), nil
}

// Get returns a row's value, which must not be changed, or nil.
func (s *Store) Get(table, key string) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.settle(table)
	return s.tables[table][key]
}

// Keys lists a table's keys in order.
func (s *Store) Keys(table string) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.settle(table)
	return slices.Sorted(maps.Keys(s.tables[table]))
}

// Rows returns the rows of the tables that include accepts, in order.
func (s *Store) Rows(include func(table string) bool) []wire.Row {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.rows(include)
}

func (s *Store) rows(include func(table string) bool) (rows []wire.Row) {
	s.settle(s.deferred.Table)
	for _, name := range slices.Sorted(maps.Keys(s.tables)) {
		if !include(name) {
			continue
		}
		for _, key := range slices.Sorted(maps.Keys(s.tables[name])) {
			rows = append(rows, wire.Row{Table: name, Key: []byte(key), Value: s.tables[name][key]})
		}
	}
	return rows
}

// SizeWith returns the size of all rows now, and what it would be after changed.
func (s *Store) SizeWith(changed []wire.Row) (before, after int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	after = s.size
	for _, row := range changed {
		after += s.growth(row)
	}
	return s.size, after
}

func (s *Store) growth(row wire.Row) (growth int) {
	if row.Value != nil {
		growth = RowSize(row)
	}
	if row.Value = s.tables[row.Table][string(row.Key)]; row.Value != nil {
		growth -= RowSize(row)
	}
	return growth
}

func (s *Store) put(row wire.Row) {
	s.size += s.growth(row)
	switch table := s.tables[row.Table]; {
	case row.Value == nil:
		if delete(table, string(row.Key)); len(table) == 0 {
			delete(s.tables, row.Table)
		}
	case table == nil:
		s.tables[row.Table] = map[string][]byte{string(row.Key): row.Value}
	default:
		table[string(row.Key)] = row.Value
	}
}

// settle makes the deferred row, if it is of table.
func (s *Store) settle(table string) {
	if s.deferred.Row != nil && s.deferred.Table == table {
		row := s.deferred.Row()
		s.put(row)
		s.pending, s.deferred = append(s.pending, row), Deferred{}
	}
}

// Stage applies change in memory.
func (s *Store) Stage(change Change) Ticket {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, row := range change.Rows {
		s.settle(row.Table)
		s.put(row)
	}
	if change.Deferred.Row != nil {
		s.deferred = change.Deferred
	}
	for i, entries := range change.Entries {
		s.journals[i].tail = append(s.journals[i].tail, entries...)
	}
	s.pending = append(s.pending, change.Rows...)
	s.floor = max(s.floor, change.Floor)
	s.staged++
	return s.staged
}

// Staged returns the ticket of the latest change, and whether it is durable.
func (s *Store) Staged() (ticket Ticket, durable bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.staged, s.committed == s.staged
}

// Durable reports whether ticket has been committed.
func (s *Store) Durable(ticket Ticket) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.committed >= ticket
}

// Counter is the number of commits.
func (s *Store) Counter() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.head.Counter
}

// Floor is the latest time of any change, in Unix milliseconds.
func (s *Store) Floor() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.floor
}

// LowerFloor takes the floor back, with the next commit.
func (s *Store) LowerFloor(floor int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.floor = min(s.floor, floor)
}

// Failed reports whether a commit has failed.
func (s *Store) Failed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failure != nil
}
