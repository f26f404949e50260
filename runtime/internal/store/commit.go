package store

import (
	"context"
	"crypto/cipher"

	"capsule.example/capsule/runtime/internal/direct"
	"capsule.example/capsule/runtime/wire"
)

// compactionSlack keeps a small state from being rewritten every few commits.
const compactionSlack = 32 << 10

// record is the content of one frame of the log.
type record struct {
	Rows    []wire.Row `cbor:"1,keyasint,omitempty"`
	Audit   [][]byte   `cbor:"2,keyasint,omitempty"`
	History [][]byte   `cbor:"3,keyasint,omitempty"`
	// Archives is in the first frame of a log.
	Archives *[journalCount]archive `cbor:"4,keyasint,omitempty"`
}

// encode is wire.Encode, made quick for the frame of a usual commit.
func (r record) encode() []byte {
	if r.Archives != nil || len(r.History) > 0 {
		return wire.Encode(r)
	}
	size := 0
	for _, row := range r.Rows {
		size += RowSize(row)
	}
	for _, entry := range r.Audit {
		size += entrySize(entry)
	}
	e := direct.NewStruct(size)
	if len(r.Rows) > 0 {
		e.Field(1).List(len(r.Rows))
	}
	for _, row := range r.Rows {
		e.List(3)
		e.Text(row.Table)
		e.Bytes(row.Key)
		e.Bytes(row.Value)
	}
	if len(r.Audit) > 0 {
		e.Field(2).List(len(r.Audit))
	}
	for _, entry := range r.Audit {
		e.Bytes(entry)
	}
	return e.Out
}

// commit is all that was staged when a commit began.
type commit struct {
	ticket  Ticket
	head    head
	cipher  cipher.AEAD
	rows    []wire.Row
	entries [journalCount][][]byte

	// A checkpoint starts a new log with every row, after moving the entries
	// of the old log to the archives.
	checkpoint bool
	archives   [journalCount]archive
	retired    [journalCount][][]byte
	// before is the blobs of the anchored state, or nil in a store from Fresh.
	before []wire.ID
}

// Wait returns once ticket is durable. Whoever finds no commit under way makes
// one for all that is staged, so concurrent calls share it. An error other than
// wire.Unknown means that the change did not happen.
func (s *Store) Wait(ticket Ticket) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.committed < ticket {
		switch {
		case s.failure != nil:
			return s.failure
		case s.committing:
			s.idle.Wait()
		default:
			c := s.begin()
			s.mu.Unlock()
			err := s.vault.write(c)
			s.mu.Lock()
			s.end(c, err)
		}
	}
	return nil
}

// Sync waits for all that is staged.
func (s *Store) Sync() error {
	ticket, _ := s.Staged()
	return s.Wait(ticket)
}

func (s *Store) begin() *commit {
	s.settle(s.deferred.Table)
	c := &commit{ticket: s.staged, head: s.head, cipher: s.logCipher, rows: s.pending}
	s.committing, s.pending = true, nil
	c.head.Counter++
	c.head.Floor = s.floor
	// Rewriting once the log has doubled keeps the cost per commit constant.
	c.checkpoint = s.logCipher == nil || s.head.Size > 2*int64(s.size)+compactionSlack
	for i, j := range s.journals {
		c.archives[i], c.retired[i], c.entries[i] = j.archive, j.tail[:j.durable], j.tail[j.durable:]
	}
	if c.checkpoint {
		if s.logCipher != nil {
			c.before = c.blobs()
		}
		c.rows = s.rows(func(string) bool { return true })
		c.head.Log, c.head.Size, c.head.Hash = wire.NewID(), 0, wire.Digest{}
	}
	return c
}

func (s *Store) end(c *commit, err error) {
	defer s.idle.Broadcast()
	if s.committing, s.failure = false, err; err != nil {
		return
	}
	s.committed, s.head, s.logCipher = c.ticket, c.head, c.cipher
	for i := range s.journals {
		j := &s.journals[i]
		if c.checkpoint {
			j.archive, j.tail, j.durable = c.archives[i], append([][]byte(nil), j.tail[j.durable:]...), 0
		}
		j.durable += len(c.entries[i])
	}
}

func (c *commit) blobs() []wire.ID {
	return []wire.ID{c.head.Log, c.archives[wire.Audit].Blob, c.archives[wire.History].Blob}
}

func (v Vault) write(c *commit) error {
	if err := v.writeFrames(c); err != nil {
		// Half-written logs would pile up, and keep a full disk full.
		if c.before != nil {
			v.keep(c.before)
		}
		return err
	}
	if err := v.TPM.WriteAnchor(c.head.encode()); err != nil {
		return wire.Errorf(wire.Unknown, "the vTPM failed during a commit")
	}
	if c.checkpoint {
		v.keep(c.blobs())
	}
	return nil
}

// keep leaves to the next checkpoint what it fails to delete.
func (v Vault) keep(blobs []wire.ID) { _, _ = wire.OpKeep.Do(context.Background(), v.Hub, blobs) }

func (v Vault) writeFrames(c *commit) error {
	var next record
	if c.checkpoint {
		for i := range c.archives {
			if err := v.extend(&c.archives[i], c.head.Salt, c.retired[i]); err != nil {
				return err
			}
		}
		c.cipher, next.Archives = v.cipher(c.head.Salt, c.head.Log), &c.archives
	}
	log := blobWriter{vault: v, cipher: c.cipher, blob: c.head.Log, size: c.head.Size}
	rows, audit, history := c.rows, c.entries[wire.Audit], c.entries[wire.History]
	for more := true; more; more = len(rows)+len(audit)+len(history) > 0 {
		next.Rows, next.Audit = take(&rows, RowSize), take(&audit, entrySize)
		// A row and an entry may each be too large to share a frame.
		if len(next.Rows) == 0 || len(history) > 0 && len(history[0]) < frameTarget {
			next.History = take(&history, entrySize)
		}
		sealed, err := log.add(next.encode())
		if err != nil {
			return err
		}
		c.head.Hash, next = wire.ExtendHash(c.head.Hash, sealed), record{}
	}
	c.head.Size = log.size
	return log.flush()
}

// take removes one frame's worth from the front of items.
func take[T any](items *[]T, size func(T) int) (taken []T) {
	count := Batch(*items, size)
	taken, *items = (*items)[:count], (*items)[count:]
	return taken
}
