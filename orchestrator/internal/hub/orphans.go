package hub

import (
	"context"
	"errors"
	"maps"
	"sync"

	"capsule.example/capsule/runtime/wire"
)

const recoveryHint = "the host's operator can see docs/recovery.md"

// orphans are the instances that may hold a capsule which the records do not
// show. While there is one, the hub cannot say that it lacks a capsule.
type orphans struct {
	// due is signalled when one is to be asked again.
	due chan struct{}

	mu      sync.Mutex
	waiting map[wire.ID]bool
	failed  map[wire.ID]failedOrphan
	// transfers gives the instance of each transfer that an orphan awaits or has
	// arrived by. Its source may hold a ticket that the records lack.
	transfers map[wire.ID]wire.ID
}

type failedOrphan struct {
	measurement wire.Digest
	cause       *wire.Error
}

func newOrphans() *orphans {
	return &orphans{due: make(chan struct{}, 1), waiting: map[wire.ID]bool{}, failed: map[wire.ID]failedOrphan{}, transfers: map[wire.ID]wire.ID{}}
}

func (o *orphans) add(id wire.ID) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.waiting[id] = true
}

// settle is for an instance whose record is now right, or that is gone.
func (o *orphans) settle(id wire.ID) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.waiting, id)
	delete(o.failed, id)
}

func (o *orphans) fail(id wire.ID, failure failedOrphan) {
	o.mu.Lock()
	defer o.mu.Unlock()
	_, failed := o.failed[id]
	if o.waiting[id] || failed {
		delete(o.waiting, id)
		o.failed[id] = failure
	}
}

// imageArrived has those asked again that may have failed for want of it.
func (o *orphans) imageArrived(measurement wire.Digest) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for id, failure := range o.failed {
		if failure.measurement == measurement {
			delete(o.failed, id)
			o.waiting[id] = true
			select {
			case o.due <- struct{}{}:
			default:
			}
		}
	}
}

// toAsk leaves out those that failed as Untrusted: their state or vTPM is lost,
// and asking again would not bring it back.
func (o *orphans) toAsk() (ids []wire.ID) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for id := range o.waiting {
		ids = append(ids, id)
	}
	for id, failure := range o.failed {
		if failure.cause.Code != wire.Untrusted {
			ids = append(ids, id)
		}
	}
	return ids
}

func (o *orphans) count() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.waiting) + len(o.failed)
}

// doubt says why the records may lack a capsule, or is nil. It is Unavailable
// while some orphans are yet to be asked.
func (o *orphans) doubt() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.waiting) > 0 {
		return wire.Errorf(wire.Unavailable, "the host is rebuilding its records; instances left to ask: %d", len(o.waiting)).WithHint("try again")
	}
	for id, failure := range o.failed {
		return wire.Errorf(wire.Failed, "the host has lost records, and cannot tell whether it has the capsule: its instance %s does not say what it holds: %.400s", id, failure.cause.Message).
			WithHint("if the capsule's sealed state is lost, `capsule restore` brings back its newest snapshot; %s", recoveryHint)
	}
	return nil
}

func (o *orphans) noteTransfer(transfer, instance wire.ID) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.transfers[transfer] = instance
}

func (o *orphans) targetOf(transfer wire.ID) (instance wire.ID, found bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	instance, found = o.transfers[transfer]
	return instance, found
}

func (o *orphans) hasTransfers() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.transfers) > 0
}

func (o *orphans) allTransfers() map[wire.ID]wire.ID {
	o.mu.Lock()
	defer o.mu.Unlock()
	return maps.Clone(o.transfers)
}

// awaitRebuild returns once every orphan has been asked.
func (h *Hub) awaitRebuild(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	for {
		doubt := h.orphans.doubt()
		if wire.CodeOf(doubt) != wire.Unavailable {
			return nil
		}
		if pause(ctx, h.pace.tick/10) != nil {
			return doubt
		}
	}
}

// unlessOrphaned keeps a request from failing for want of a record that an orphan
// may yet give. It repeats the request while orphans are being asked.
func (h *Hub) unlessOrphaned(ctx context.Context, request func() error) error {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	for {
		doubt := h.orphans.doubt()
		err := request()
		unrecorded := errors.Is(err, errNoCapsule) || errors.Is(err, errNotInFleet) || errors.Is(err, errNoTarget) || errors.Is(err, errVanished)
		if doubt == nil || !unrecorded {
			return err
		}
		if wire.CodeOf(doubt) != wire.Unavailable || pause(ctx, h.pace.tick/4) != nil {
			return doubt
		}
	}
}

// orphanAware is a wire.Peer whose requests go through unlessOrphaned.
type orphanAware struct {
	hub  *Hub
	peer wire.Peer
}

func (p orphanAware) Do(ctx context.Context, op string, body []byte) (answer []byte, err error) {
	err = p.hub.unlessOrphaned(ctx, func() (err error) {
		answer, err = p.peer.Do(ctx, op, body)
		return err
	})
	return answer, err
}
