package store

import (
	"context"
	"errors"

	"capsule.example/capsule/runtime/wire"
)

// snapshotKey stands in for a blob in the key of a snapshot's head.
var snapshotKey wire.ID

// Snapshot describes the committed state.
func (s *Store) Snapshot() wire.Snapshot {
	s.mu.Lock()
	defer s.mu.Unlock()
	snapshot := wire.Snapshot{
		Head:    s.vault.cipher(s.head.Salt, snapshotKey).Seal(nil, nil, s.head.encode(), nil),
		Counter: s.head.Counter,
		Blobs:   []wire.Extent{{Blob: s.head.Log, Size: s.head.Size}},
	}
	for _, j := range s.journals {
		if j.archive.Size > 0 {
			snapshot.Blobs = append(snapshot.Blobs, wire.Extent{Blob: j.archive.Blob, Size: j.archive.Size})
		}
	}
	return snapshot
}

// Inspect checks every byte of the snapshot that the hub has staged, and returns
// the tables of it that include accepts. The result is only for reading.
func (v Vault) Inspect(sealedHead []byte, include func(table string) bool) (*Store, wire.Restored, error) {
	newest, err := v.readHead()
	if err != nil {
		return nil, wire.Restored{}, err
	}
	anchor, err := v.cipher(newest.Salt, snapshotKey).Open(nil, nil, sealedHead, nil)
	if err != nil {
		return nil, wire.Restored{}, wire.Errorf(wire.Untrusted,
			"the snapshot does not open here: it is altered or foreign, or the capsule has since moved away or been destroyed")
	}
	h, err := decodeHead(anchor)
	if err != nil {
		return nil, wire.Restored{}, err
	}
	s, err := v.replay(h, true, include)
	for name := wire.Journal(0); err == nil && name < journalCount; name++ {
		err = s.Walk(name, func([][]byte) error { return nil })
	}
	switch {
	case err == nil:
		return s, wire.Restored{Stale: h != newest, Counter: h.Counter, Newest: newest.Counter}, nil
	case errors.Is(err, errShort):
		err = wire.Errorf(wire.Untrusted, "the snapshot is truncated")
	case errors.Is(err, errAltered), errors.Is(err, errSibling), errors.Is(err, errCursor):
		err = wire.Errorf(wire.Untrusted, "the snapshot was altered")
	}
	return nil, wire.Restored{}, err
}

// Promote has the hub make the staged snapshot its stored state.
func (v Vault) Promote() error {
	if _, err := wire.OpPromote.Do(context.Background(), v.Hub, wire.None{}); err != nil {
		return hubError(err)
	}
	return nil
}
