package hub

import (
	"context"
	"errors"
	"maps"
	"sync"

	"capsule.example/capsule/internal/hubapi"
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
	// target is its record, if that says which transfer it was made for.
	target *instance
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

// has reports whether an instance is yet to say what it holds.
func (o *orphans) has(id wire.ID) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	_, failed := o.failed[id]
	return o.waiting[id] || failed
}

// doubts are the reasons, at one moment, why the records may lack a capsule.
type doubts struct {
	// rebuilding is set while some orphans are yet to be asked.
	rebuilding error
	failed     map[wire.ID]failedOrphan
}

func (o *orphans) doubts() doubts {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.waiting) > 0 {
		return doubts{rebuilding: wire.Errorf(wire.Unavailable, "the host is rebuilding its records; instances left to ask: %d", len(o.waiting)).WithHint("try again")}
	}
	return doubts{failed: maps.Clone(o.failed)}
}

// explain replaces the error for a missing record, if a failed orphan may hold
// what was looked up.
func (d doubts) explain(missing error) error {
	lookup, named := errors.AsType[lookupError](missing)
	for id, failure := range d.failed {
		if failure.target == nil || named && failure.target.mayBecome(lookup) {
			return wire.Errorf(wire.Failed, "the host cannot tell whether it has the capsule: its instance %s does not say what it holds: %.400s", id, failure.cause.Message).
				WithHint("if the capsule's sealed state is lost, `capsule restore` brings back its newest snapshot; %s", recoveryHint)
		}
	}
	return missing
}

// lookupError says which capsule an error is about: by id, or else by name.
type lookupError struct {
	error
	ref  hubapi.Ref
	name string
}

func (e lookupError) Unwrap() error { return e.error }

func noCapsule(ref hubapi.Ref) error { return lookupError{error: errNoCapsule, ref: ref} }

// mayBecome reports whether an incoming instance was made for what was looked up.
func (r instance) mayBecome(lookup lookupError) bool {
	switch {
	case r.Ref.Owner != lookup.ref.Owner:
		return false
	case lookup.name != "":
		return r.Name == lookup.name
	}
	// The record of a copy has only its source's id.
	return r.Ref.ID == lookup.ref.ID || r.Purpose == wire.Share || r.Purpose == wire.Merge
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
		rebuilding := h.orphans.doubts().rebuilding
		if rebuilding == nil || pause(ctx, h.pace.tick/10) != nil {
			return rebuilding
		}
	}
}

// unlessOrphaned keeps a request from failing for want of a record that an orphan
// may yet give. It repeats the request while orphans are being asked.
func (h *Hub) unlessOrphaned(ctx context.Context, request func() error) error {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	for {
		doubts := h.orphans.doubts()
		err := request()
		unrecorded := errors.Is(err, errNoCapsule) || errors.Is(err, errNotInFleet) || errors.Is(err, errNoTarget) || errors.Is(err, errVanished)
		switch {
		case !unrecorded:
			return err
		case doubts.rebuilding == nil:
			return doubts.explain(err)
		case pause(ctx, h.pace.tick/4) != nil:
			return doubts.rebuilding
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
