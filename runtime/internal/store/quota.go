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
func (v Vault) CheckQuota() error {
	if v.quota.hasRoom.Load() {
		return nil
	}
	// A hub that does not know the question refuses the write itself.
	if room, err := wire.OpRoom.Do(context.Background(), v.Hub, wire.None{}); err == nil && room.Full {
		return errFull
	}
	v.quota.hasRoom.Store(true)
	return nil
}
