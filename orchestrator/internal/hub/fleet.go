package hub

import (
	"context"
	"slices"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// Directory is a fleet's, as one host sees it. fleet.Directory is the real one.
type Directory interface {
	// View returns the fleet as last seen, with this host first.
	View(hubapi.Load) hubapi.Fleet
	Capacity() int
	// Lookup returns the other members that are said to have a capsule.
	Lookup(context.Context, hubapi.Ref) ([]hubapi.Member, error)
	// Changed is told of each capsule that may have arrived or left.
	Changed(hubapi.Ref)
}

var drainingKey = []byte("draining")

// announce tells the directory of a capsule's home once tx has committed.
func (tx *txn) announce(r instance) {
	if r.Stage == held && tx.directory != nil {
		tx.bolt.OnCommit(func() { tx.directory.Changed(r.Ref) })
	}
}

func (tx *txn) load() (load hubapi.Load) {
	_, load.Draining = meta.get(tx, drainingKey)
	for _, count := range usage.scan(tx, nil, nil) {
		load.Capsules += count
	}
	return load
}

// Load says how full the host is.
func (h *Hub) Load() (load hubapi.Load, err error) {
	err = h.records.view(func(tx *txn) error {
		load = tx.load()
		return nil
	})
	return load, err
}

// Held lists every capsule here.
func (h *Hub) Held() (all []hubapi.Ref, err error) {
	err = h.records.view(func(tx *txn) error {
		for key, e := range capsules.scan(tx, nil, nil) {
			if e.MovedTo == nil {
				all = append(all, hubapi.Ref{Owner: wire.Key(key), ID: wire.ID(key[len(wire.Key{}):])})
			}
		}
		return nil
	})
	return all, err
}

// Holds reports whether Held would list a capsule.
func (h *Hub) Holds(ref hubapi.Ref) (holds bool, err error) {
	err = h.records.view(func(tx *txn) error {
		e, found := capsules.get(tx, refKey(ref))
		holds = found && e.MovedTo == nil
		return nil
	})
	return holds, err
}

// checkRoom refuses one more capsule at a host that is draining or full.
func (h *Hub) checkRoom(tx *txn) error {
	directory := h.config.Directory
	if _, draining := meta.get(tx, drainingKey); draining {
		return wire.Errorf(wire.Limit, "this host is being drained, and takes no new capsules").
			WithHint("choose another host, or have its operator run `capsule host undrain`")
	}
	if directory != nil && tx.load().Capsules >= directory.Capacity() {
		return wire.Errorf(wire.Limit, "this host is at its capacity of %d capsules", directory.Capacity()).
			WithHint("choose another host, or have its operator raise --capacity")
	}
	return nil
}

func (c *client) handleFleet(handlers wire.Handlers) {
	hubapi.OpFleet.Handle(handlers, c.fleet)
	hubapi.OpLocate.Handle(handlers, c.locate)
	hubapi.OpDrain.Handle(handlers, act(c.setDraining))
}

// fleet tells a stranger only what a redirection would.
func (c *client) fleet(context.Context, wire.None) (hubapi.Fleet, error) {
	load, err := c.hub.Load()
	if err != nil || c.hub.config.Directory == nil {
		return hubapi.Fleet{}, err
	}
	view := c.hub.config.Directory.View(load)
	if c.standing.Installer {
		return view, nil
	}
	var bare hubapi.Fleet
	for _, member := range view.Members {
		bare.Members = append(bare.Members, hubapi.Member{Location: member.Location, Alive: member.Alive})
	}
	if view.Stale != "" {
		bare.Stale = "etcd does not answer"
	}
	return bare, nil
}

func (c *client) locate(ctx context.Context, refs []hubapi.Ref) ([]hubapi.Location, error) {
	directory := c.hub.config.Directory
	if len(refs) > hubapi.MaxPage {
		return nil, wire.Errorf(wire.Limit, "a host locates up to %d capsules at once", hubapi.MaxPage)
	}
	found := make([]hubapi.Location, len(refs))
	if directory == nil {
		return found, nil
	}
	self := directory.View(hubapi.Load{}).Members[0]
	for i, ref := range refs {
		if holds, err := c.hub.Holds(ref); err != nil {
			return nil, err
		} else if holds {
			found[i] = self.Location
			continue
		}
		claimants, err := directory.Lookup(ctx, ref)
		if err != nil {
			return nil, err
		}
		// A host that died just after a move still has its claim.
		if len(claimants) > 0 {
			found[i] = claimants[max(0, slices.IndexFunc(claimants, func(m hubapi.Member) bool { return m.Alive }))].Location
		}
	}
	return found, nil
}

func (c *client) setDraining(_ context.Context, draining bool) error {
	if !c.standing.Operator {
		return wire.Errorf(wire.Denied, "%s is not an operator of this host", c.key).WithHint("act as one, with --as")
	}
	return c.hub.records.update(func(tx *txn) error {
		if draining {
			meta.put(tx, drainingKey, 1)
		} else {
			meta.delete(tx, drainingKey)
		}
		return nil
	})
}

// Go runs task until the hub closes, and makes Close wait for it.
func (h *Hub) Go(task func(context.Context)) { h.spawn(func() { task(h.ctx) }) }
