package hub

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/runtime/wire"
)

// maxRebuildBoots leaves most of the launcher's boots to callers.
const maxRebuildBoots = 4

var (
	errNoVTPM = wire.Errorf(wire.Untrusted, "the host has the capsule's sealed state, but its instance's folder, with the vTPM, is missing").
			WithHint(recoveryHint)
	errVanished = wire.Errorf(wire.Failed, "the host has the capsule's record, but neither its vTPM nor its sealed state: the record is an old copy, or the folders are missing").
			WithHint(recoveryHint)
)

// findOrphans compares the records with the instances and the blobs, since the
// records may be new, or an old copy. It returns the instances that have a
// record and nothing else.
func (h *Hub) findOrphans() (vanished []wire.ID, err error) {
	launched, err := h.launcher.List(h.ctx)
	if err != nil {
		return nil, err
	}
	folders, err := fs.ReadDir(h.config.Dir.FS(), blobsDir)
	if err != nil {
		return nil, err
	}
	unrecorded := map[wire.ID]bool{}
	for _, id := range launched {
		unrecorded[id] = true
	}
	for _, folder := range folders {
		var id wire.ID
		if id.UnmarshalText([]byte(folder.Name())) == nil {
			unrecorded[id] = true
		}
	}
	err = h.records.view(func(tx *txn) error {
		for key := range instances.keys(tx) {
			// With no instance at all, the folders are more likely missing than the records old.
			if id := wire.ID(key); !unrecorded[id] && len(launched) > 0 {
				vanished = append(vanished, id)
			}
			delete(unrecorded, wire.ID(key))
		}
		for _, record := range tx.loose() {
			if record.Stage != retired {
				h.orphans.add(record.ID) // it may have been given a capsule since
			}
		}
		return nil
	})
	for id := range unrecorded {
		h.orphans.add(id)
	}
	return vanished, err
}

// rebuild asks each orphan what it holds, until none is left.
func (h *Hub) rebuild(vanished []wire.ID) {
	const longestRetry = 5 * time.Minute
	for round := 1; ; round++ {
		h.askOrphans(h.orphans.toAsk())
		// Only now: an orphan may have superseded one of these.
		if err := h.forgetVanished(vanished); err != nil {
			h.log.Warn("could not drop the records of instances that are gone", "cause", err)
		}
		if h.orphans.count() == 0 {
			return
		}
		select {
		case <-h.orphans.due:
		case <-time.After(backOff(round, h.pace.tick, longestRetry)):
		case <-h.ctx.Done():
			return
		}
	}
}

func (h *Hub) askOrphans(ids []wire.ID) {
	var asking sync.WaitGroup
	defer asking.Wait()
	boots := make(chan struct{}, maxRebuildBoots)
	for _, id := range ids {
		if boots <- struct{}{}; h.ctx.Err() != nil {
			return
		}
		asking.Go(func() {
			defer func() { <-boots }()
			ctx, cancel := context.WithTimeout(h.ctx, wakeTimeout)
			defer cancel()
			g := h.hold(id)
			defer g.release()
			info, err := h.launcher.Info(ctx, id)
			if err == nil {
				err = g.askOrphan(ctx, info)
			} else if err = g.explainMissing(err); errors.Is(err, errVanished) {
				err = nil
			}
			if err == nil {
				h.orphans.settle(id)
			} else if h.ctx.Err() == nil {
				h.log.Error("an instance does not say what it holds, and is kept", "instance", id, "cause", err)
				failure := failedOrphan{measurement: info.Measurement, cause: public(err)}
				if record, _ := h.records.instance(id); record.Stage == incoming && !record.Rebuilt {
					failure.target = &record
				}
				h.orphans.fail(id, failure)
			}
		})
	}
}

// askOrphan wakes a guest, so that learn records what it says.
func (g *guest) askOrphan(ctx context.Context, info control.Info) error {
	h := g.hub
	record, err := h.records.instance(g.id)
	recorded := err == nil
	switch {
	case !recorded && !errors.Is(err, errNoInstance):
		return err
	case record.Stage == held, record.Stage == retired, recorded && info.Blank:
		return nil
	case info.Blank:
		// The hub before this one ended between making it and recording it.
		if size, err := g.blobs.size(); err != nil || size > 0 {
			return err
		}
		return h.launcher.Destroy(ctx, g.id)
	}
	if record.Stage != incoming {
		unclaim, err := g.claimOrphan(info)
		if err != nil {
			return err
		}
		defer unclaim()
	}
	h.locked(func() { g.pins++ })
	var state wire.GuestState
	if err = g.wake(ctx, waker{}); err == nil {
		state, err = g.refresh(ctx)
	}
	h.locked(func() { g.pins-- })
	if state.Awaits != nil {
		h.orphans.noteTransfer(*state.Awaits, g.id)
	}
	if now, _ := h.records.instance(g.id); now.Stage == held && now.Rebuilt {
		h.orphans.noteTransfer(now.Transfer, g.id)
	} else if now.Stage == retired {
		err = nil
	}
	if !info.Running {
		// If this fails, it sleeps when it is idle.
		_ = g.stop(ctx, "asked", func(*run) bool { return g.pins == 0 && g.sessions.size() == 0 })
	}
	return err
}

// claimOrphan gives an instance the record without which it cannot boot or read
// its blobs. unclaim takes that back, unless the guest has replaced it.
func (g *guest) claimOrphan(info control.Info) (unclaim func(), err error) {
	h := g.hub
	var busy bool
	if h.locked(func() { busy, g.staging = g.staging, true }); busy {
		return nil, errRestoring
	}
	// Nobody else can sign for the machine, so only an operator manages what it has created.
	claim := instance{
		ID: g.id, Stage: claimed, Rebuilt: true, Measurement: info.Measurement, Creator: h.machine, Ticket: wire.NewID(),
		Resources: hubapi.Resources{MemoryMiB: cmp.Or(info.MemoryMiB, defaultGuestMiB)},
	}
	unclaim = func() {
		_ = h.records.update(func(tx *txn) error { // the next start drops one that stays
			tx.disown(claim)
			return nil
		})
		h.locked(func() { g.staging = false })
	}
	if err = h.records.update(func(tx *txn) error {
		if now, found := instances.get(tx, g.id[:]); found && now.Stage != pooled && now.Stage != claimed {
			return errRestoring
		}
		tx.save(claim)
		return nil
	}); err != nil {
		unclaim()
	}
	return unclaim, err
}

// learnOrphan is learn for a claimed orphan. It retires none that holds a capsule.
func (h *Hub) learnOrphan(record instance, state wire.GuestState) error {
	if state.Chain != nil {
		return h.adopt(record, state)
	}
	return h.records.change(record.ID, func(_ *txn, r *instance) error {
		switch r.Phase = state.Phase; state.Phase {
		case wire.PhasePrepared:
			r.Stage = incoming
		case wire.PhaseAborted, wire.PhaseDestroyed:
			r.Stage = retired
		}
		return nil
	})
}

// placeOrphan decides between an orphan and the recorded home of its capsule.
// It retires the orphan only if that has handed the capsule on.
func (tx *txn) placeOrphan(orphan *instance, identity wire.Identity, state wire.GuestState) error {
	err := tx.supersede(orphan, identity, *state.Chain)
	e, _ := capsules.get(tx, refKey(hubapi.Ref{Owner: identity.Owner, ID: identity.Capsule}))
	home, _ := instances.get(tx, e.Instance[:])
	if errors.Is(err, errIDTaken) && state.Phase == wire.PhaseMoved && home.Links > len(state.Chain.Links) {
		orphan.Stage = retired
	}
	return err
}

// hasVanished reports whether both of an instance's folders are missing now.
func (h *Hub) hasVanished(id wire.ID) bool {
	g := h.hold(id)
	defer g.release()
	_, err := h.launcher.Info(h.ctx, id)
	return errors.Is(g.explainMissing(err), errVanished)
}

// forgetVanished keeps a capsule's record, since its folders may come back,
// unless another capsule has taken its name. Its owner could not remove that one.
func (h *Hub) forgetVanished(ids []wire.ID) error {
	ids = slices.DeleteFunc(slices.Clone(ids), func(id wire.ID) bool { return !h.hasVanished(id) })
	if len(ids) == 0 {
		return nil
	}
	return h.records.update(func(tx *txn) error {
		for _, id := range ids {
			record, found := instances.get(tx, id[:])
			if !found || record.Stage == held && !tx.nameTaken(record.Ref, record.Name) {
				continue
			}
			tx.forget(id)
			if record.Stage == held {
				tx.unlist(record.Ref)
				h.log.Warn("dropped the record of a replaced capsule that has no vTPM and no state here", "owner", record.Ref.Owner, "capsule", record.Ref.ID, "name", record.Name)
			}
			for _, t := range transfers.all(tx, refKey(record.Ref)) {
				if t.Source == id {
					transfers.delete(tx, t.key())
				}
			}
		}
		return nil
	})
}

// explainMissing keeps the launcher's lack of an instance from passing for the
// host's lack of a capsule.
func (g *guest) explainMissing(err error) error {
	if wire.CodeOf(err) != wire.NotFound {
		return err
	}
	if size, err := g.blobs.size(); err != nil {
		return err
	} else if size > 0 {
		return errNoVTPM
	}
	return errVanished
}

// launch starts a guest, and first tells a launcher that has lost the instance's
// record how much memory it has.
func (g *guest) launch(record instance) error {
	h := g.hub
	err := h.launcher.Start(h.ctx, g.id)
	if wire.CodeOf(err) == wire.Failed {
		if info, infoErr := h.launcher.Info(h.ctx, g.id); infoErr == nil && info.MemoryMiB == 0 {
			if err = h.launcher.Resize(h.ctx, g.id, record.Resources.MemoryMiB); err == nil {
				err = h.launcher.Start(h.ctx, g.id)
			}
		}
	}
	if record.Stage == held {
		return g.explainMissing(err)
	}
	return err
}
