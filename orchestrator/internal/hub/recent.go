package hub

import (
	"slices"
	"sync"

	"capsule.example/capsule/runtime/wire"
)

// recent remembers the last few ids, for those who waited on their outcome.
type recent struct {
	mu   sync.Mutex
	ids  [256]wire.ID
	next int
}

func (r *recent) add(id wire.ID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.ids[r.next], r.next = id, (r.next+1)%len(r.ids)
}

func (r *recent) has(id wire.ID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return id != wire.ID{} && slices.Contains(r.ids[:], id)
}
