package store

import (
	"context"
	"sync/atomic"

	"capsule.example/capsule/runtime/wire"
)

var errFull = wire.Errorf(wire.Failed, "the capsule's sealed state has reached its host's quota, so nothing was changed").
	WithHint("the host's operator can raise it with --disk, or the owner can move the capsule")

// quota is the hub's last word on whether there is room. A hub that lies gains
// nothing, since it could as well refuse every write.
type quota struct{ hasRoom atomic.Bool }

// CheckQuota refuses a caller's change before it is staged. What a hub stores
// past the quota is then left to the owner, and no commit of hers fails for it.
// Nothing else may be staged meanwhile.
func (s *Store) CheckQuota() error {
	if !s.vault.isFull() {
		return nil
	}
	// With callers refused, no checkpoint would come to delete what a crash has left.
	if s.Tidy(); s.vault.isFull() {
		return errFull
	}
	return nil
}

func (v Vault) isFull() bool {
	if !v.quota.hasRoom.Load() {
		// A hub that does not know the question refuses the write itself.
		room, _ := wire.OpRoom.Do(context.Background(), v.Hub, wire.None{})
		v.quota.hasRoom.Store(!room.Full)
	}
	return !v.quota.hasRoom.Load()
}

// Tidy deletes the blobs that the anchored state does not need. Nothing may be
// staged meanwhile.
func (s *Store) Tidy() {
	if s.Sync() != nil {
		return
	}
	var needed []wire.ID
	for _, extent := range s.Snapshot().Blobs {
		needed = append(needed, extent.Blob)
	}
	s.vault.keep(needed)
}
