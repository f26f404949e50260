package store

import "capsule.example/capsule/runtime/wire"

// journal keeps only its newest entries in memory and in the log, so that its
// length costs neither memory nor time.
type journal struct {
	archive archive
	// staged is set when the archive is that of a snapshot being restored.
	staged bool
	// tail follows the archive. Its first durable entries are committed.
	tail    [][]byte
	durable int
}

// archive is a blob of chunks. Only committed entries are ever written to it,
// so even a chunk that a crash left behind tells the truth.
type archive struct {
	Blob  wire.ID     `cbor:"1,keyasint"`
	Size  int64       `cbor:"2,keyasint"`
	Count uint64      `cbor:"3,keyasint"`
	Hash  wire.Digest `cbor:"4,keyasint"`
}

// chunk is the content of one frame of an archive.
type chunk struct {
	First   uint64   `cbor:"1,keyasint"`
	Entries [][]byte `cbor:"2,keyasint"`
}

func (v Vault) extend(a *archive, salt [32]byte, entries [][]byte) error {
	if len(entries) == 0 {
		return nil
	}
	if a.Size == 0 {
		a.Blob = wire.NewID()
	}
	blob := blobWriter{vault: v, cipher: v.cipher(salt, a.Blob), blob: a.Blob, size: a.Size}
	for len(entries) > 0 {
		next := chunk{First: a.Count, Entries: take(&entries, entrySize)}
		if _, err := blob.add(wire.Encode(next)); err != nil {
			return err
		}
		a.Count, a.Hash = a.Count+uint64(len(next.Entries)), extendHash(a.Hash, next.Entries)
	}
	a.Size = blob.size
	return blob.flush()
}

func extendHash(hash wire.Digest, entries [][]byte) wire.Digest {
	for _, entry := range entries {
		hash = wire.ExtendHash(hash, entry)
	}
	return hash
}

// Import appends to a journal of a store from Fresh, before any entry is staged.
// After an error the store must be dropped.
func (s *Store) Import(name wire.Journal, entries [][]byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if name >= journalCount || s.logCipher != nil || len(s.journals[name].tail) > 0 {
		return wire.Errorf(wire.Invalid, "journal %d cannot be imported", name)
	}
	return s.vault.extend(&s.journals[name].archive, s.head.Salt, entries)
}

// Length counts a journal's entries, staged ones too.
func (s *Store) Length(name wire.Journal) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.journals[name].archive.Count + uint64(len(s.journals[name].tail))
}

// Page is some committed entries of a journal.
type Page struct {
	Entries [][]byte
	Next    wire.Cursor
	// Hash is set on the last page. It covers the Next.Index entries there are.
	Hash *wire.Digest
}

var errCursor = wire.Errorf(wire.Invalid, "the cursor is not one of this log").WithHint("read it again from the start")

// Read returns the page that starts at from.
func (s *Store) Read(name wire.Journal, from wire.Cursor) (Page, error) {
	s.mu.Lock()
	j, salt := s.journals[name], s.head.Salt
	s.mu.Unlock()
	if from.Index < j.archive.Count {
		return s.vault.readArchive(j, salt, from)
	}
	if from.Index-j.archive.Count > uint64(j.durable) {
		return Page{}, errCursor
	}
	rest := j.tail[from.Index-j.archive.Count : j.durable]
	page := Page{Entries: take(&rest, entrySize)}
	page.Next = wire.Cursor{Index: from.Index + uint64(len(page.Entries)), Offset: j.archive.Size}
	if len(rest) == 0 {
		page.Hash = new(extendHash(j.archive.Hash, j.tail[:j.durable]))
	}
	return page, nil
}

func (v Vault) readArchive(j journal, salt [32]byte, from wire.Cursor) (Page, error) {
	a := j.archive
	blob := blobReader{hub: v.Hub, cipher: v.cipher(salt, a.Blob), blob: a.Blob, staged: j.staged, offset: from.Offset, end: a.Size}
	// A cursor into what was then the tail lies some chunks further on.
	for {
		plain, _, err := blob.next()
		if err != nil {
			return Page{}, err
		}
		found, err := wire.Decode[chunk](plain)
		if err != nil || found.First > from.Index {
			return Page{}, errCursor
		}
		if end := min(found.First+uint64(len(found.Entries)), a.Count); from.Index < end {
			return Page{Entries: found.Entries[from.Index-found.First : end-found.First], Next: wire.Cursor{Index: end, Offset: blob.offset}}, nil
		}
	}
}

// Walk passes every committed entry of a journal to visit, a page at a time.
func (s *Store) Walk(name wire.Journal, visit func(entries [][]byte) error) error {
	for page := (Page{}); page.Hash == nil; {
		var err error
		if page, err = s.Read(name, page.Next); err != nil {
			return err
		}
		if err := visit(page.Entries); err != nil {
			return err
		}
	}
	return nil
}
