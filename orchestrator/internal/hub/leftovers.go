package hub

import (
	"context"
	"errors"
	"io/fs"
	"path"

	"capsule.example/capsule/runtime/wire"
)

// clearLeftovers frees what a commit had written before a write failed. A guest
// does that only after a checkpoint that succeeds, and gives each try new blobs:
// they would take the disk's last room, and then the capsule's quota for good.
func (g *guest) clearLeftovers() {
	// A blob that exists now, and is no part of a later state, is never used again.
	existing, err := listIDs(g.blobs.root, g.blobs.live)
	if err != nil {
		return
	}
	g.hub.start(jobClear, g.id, g.hub.withGuest(g.id, func(g *guest, ctx context.Context) error {
		newest, err := wire.OpSnapshot.Do(ctx, g, wire.None{})
		if err != nil || len(newest.Blobs) == 0 {
			return nil // it does not serve, or the next failure tries again
		}
		for _, extent := range newest.Blobs {
			delete(existing, extent.Blob)
		}
		return g.blobs.remove(existing)
	}))
}

func (b *blobs) remove(sizes map[wire.ID]int64) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.sizes = nil
	for blob := range sizes {
		if err := b.root.Remove(path.Join(b.live, blob.String())); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return storageError(err)
		}
	}
	return nil
}
