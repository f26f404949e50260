package store

import "capsule.example/capsule/runtime/wire"

// ErrErased is the error of a vault after Erase.
var ErrErased = wire.Errorf(wire.NotFound, "the capsule was destroyed, or has expired")

// Load returns the anchored state, or nil if there has never been any. It
// writes nothing.
func (v Vault) Load() (*Store, error) {
	h, err := v.readHead()
	switch {
	case err != nil || h.Counter == 0:
		return nil, err
	case h.Erased:
		return nil, ErrErased
	}
	return v.replay(h, false, func(string) bool { return true })
}

// replay reads the log that h names, keeping the tables that include accepts.
func (v Vault) replay(h head, staged bool, include func(table string) bool) (*Store, error) {
	s := v.empty(h)
	s.logCipher = v.cipher(h.Salt, h.Log)
	log := blobReader{hub: v.Hub, cipher: s.logCipher, blob: h.Log, staged: staged, end: h.Size}
	var hash wire.Digest
	for log.offset < log.end {
		plain, sealed, err := log.next()
		if err != nil {
			return nil, err
		}
		hash = wire.ExtendHash(hash, sealed)
		frame, err := wire.Decode[record](plain)
		if err != nil {
			return nil, errAltered
		}
		for _, row := range frame.Rows {
			if include(row.Table) {
				s.put(row)
			}
		}
		for i, entries := range [journalCount][][]byte{wire.Audit: frame.Audit, wire.History: frame.History} {
			j := &s.journals[i]
			if frame.Archives != nil {
				j.archive = frame.Archives[i]
			}
			j.tail, j.staged = append(j.tail, entries...), staged
			j.durable = len(j.tail)
		}
	}
	// Authentic frames are not enough: a crash can leave some that were never
	// anchored.
	if hash != h.Hash {
		return nil, errSibling
	}
	return s, nil
}
