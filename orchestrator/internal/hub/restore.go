package hub

import (
	"context"
	"errors"
	"io"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// restoration is a snapshot file on its way in, or staged for a rewind.
type restoration struct {
	file *io.PipeWriter
	done chan struct{}
	// These are set before done is closed.
	guest  *guest // pinned, if the file got as far as being staged
	result hubapi.Restored
	err    error
}

var errRestoring = wire.Errorf(wire.Unavailable, "a snapshot of this capsule is being restored").WithHint("wait for that to end")

func foreign(format string, args ...any) error {
	return wire.Errorf(wire.Untrusted, "the snapshot is foreign: "+format, args...).WithHint("use a snapshot of this capsule, taken since it last moved or was upgraded")
}

func (c *client) beginRestore(ctx context.Context, restore hubapi.Restore) error {
	c.endRestore()
	// The guest that the snapshot names may be about to say who it is.
	if err := c.hub.awaitRebuild(ctx); err != nil {
		return err
	}
	_, err := c.authorise(restore.Capsule, wire.RightSnapshot)
	if wire.CodeOf(err) == wire.Moved {
		return wire.Errorf(wire.Untrusted, "the snapshot is stale: the capsule has since moved away")
	}
	if errors.Is(err, errNoCapsule) {
		// The records may have been lost, and then the snapshot brings them back.
		if err = nil; !c.standing.Operator && (!c.standing.Installer || c.key != restore.Capsule.Owner) {
			err = c.denied(noRight)
		}
	}
	if err != nil {
		return err
	}
	reader, writer := io.Pipe()
	r := &restoration{file: writer, done: make(chan struct{})}
	c.restore = r
	go func() {
		defer close(r.done)
		defer reader.Close()
		r.err = c.runRestore(r, restore, reader)
	}()
	return nil
}

func (c *client) upload(_ context.Context, part []byte) (*hubapi.Restored, error) {
	r := c.restore
	if r == nil {
		return nil, wire.Errorf(wire.Invalid, "no restore has begun on this connection")
	}
	if len(part) == 0 {
		r.file.Close()
	} else if _, err := r.file.Write(part); err == nil {
		return nil, nil
	}
	<-r.done
	if r.err != nil || !r.result.Verdict.Stale {
		c.endRestore()
	}
	return &r.result, r.err
}

func (c *client) runRestore(r *restoration, restore hubapi.Restore, upload io.Reader) error {
	h := c.hub
	file, err := hubapi.ReadSnapshot(upload)
	if err != nil {
		return err
	}
	if r.guest, err = c.stageFor(restore.Capsule, file.Header); err != nil {
		return err
	}
	g := r.guest
	if err := g.checkStaging(file.Header.State.Blobs); err != nil {
		return err
	}
	if err := file.Blobs(func(extent wire.Extent, data io.Reader) error { return g.blobs.stage(extent.Blob, data) }); err != nil {
		return err
	}

	ctx, cancel := context.WithTimeout(h.ctx, wakeTimeout)
	defer cancel()
	r.result.Head = file.Header.State.Head
	if err := g.persist(ctx, func() (err error) {
		if err = g.boot(ctx, waker{}); err == nil {
			r.result.Verdict, err = wire.OpRestore.Do(ctx, g, r.result.Head)
		}
		return err
	}); err != nil {
		if code := wire.CodeOf(err); code == wire.NotFound || code == wire.Moved {
			return wire.Errorf(wire.Untrusted, "the snapshot is stale: %v", err)
		}
		return err
	}
	g.touch()
	switch verdict := r.result.Verdict; {
	case !verdict.Stale:
		h.log.Info("snapshot restored", "capsule", restore.Capsule.ID, "counter", verdict.Counter, "by", c.key)
		_, err = g.refresh(ctx)
		return err
	case !restore.KeepStale:
		return wire.Errorf(wire.Untrusted, "the snapshot is stale: it has commit %d, and the capsule has made %d", verdict.Counter, verdict.Newest).
			WithHint("nothing was changed; only the newest snapshot restores")
	}
	h.locked(func() { g.rewindable = true })
	return nil
}

// checkStaging bounds a snapshot, and also what it would lie beside: a guest need
// not delete the blobs that it promotes others over.
func (g *guest) checkStaging(extents []wire.Extent) error {
	b := g.blobs
	sizes, err := listIDs(b.root, b.live)
	if err != nil {
		return storageError(err)
	}
	record, err := g.hub.records.instance(g.id)
	if err != nil {
		return err
	}
	b.sizeFor(record)
	room := b.largest()
	for i, extent := range extents {
		if room -= extent.Size; room < 0 || i >= maxBlobs {
			return b.overQuota()
		}
		sizes[extent.Blob] = extent.Size
	}
	if total(sizes) > 2*b.largest() || len(sizes) > 2*maxBlobs {
		return b.overQuota()
	}
	return nil
}

// stageFor checks that a snapshot is of the capsule's present instance, and
// returns that, pinned and reserved for this restore.
func (c *client) stageFor(ref hubapi.Ref, header hubapi.SnapshotHeader) (*guest, error) {
	h := c.hub
	identity, err := header.Chain.Verify()
	if err != nil {
		return nil, wire.Errorf(wire.Untrusted, "the snapshot was altered: %v", err)
	}
	if identity.Owner != ref.Owner || identity.Capsule != ref.ID {
		return nil, foreign("it is of another capsule, %.64q", identity.Name)
	}
	record, err := h.records.locate(ref)
	lost := errors.Is(err, errNoCapsule)
	switch {
	case err != nil && !lost:
		return nil, err
	case !lost && len(header.Chain.Links) < record.Links:
		return nil, wire.Errorf(wire.Untrusted, "the snapshot is stale: the capsule has since moved or been upgraded")
	case identity.Machine != h.machine:
		return nil, foreign("it was taken at another host")
	case !lost && record.ID != header.Instance:
		return nil, foreign("it was taken from another guest")
	}
	g := h.pin(header.Instance)
	var busy bool
	h.locked(func() { busy, g.staging = g.staging, true })
	if busy {
		g.unpin()
		return nil, errRestoring
	}
	if err = g.blobs.unstage(); err == nil && lost {
		err = c.claim(ref, identity, header)
	}
	if err != nil {
		h.locked(func() { g.staging = false })
		g.unpin()
		return nil, err
	}
	return g, nil
}

// claim records, for the length of a restore, what a snapshot says of an
// instance that the launcher has and the records lack.
func (c *client) claim(ref hubapi.Ref, identity wire.Identity, header hubapi.SnapshotHeader) error {
	h := c.hub
	errDestroyed := wire.Errorf(wire.Untrusted, "the snapshot is stale: the capsule has since been destroyed, moved or upgraded")
	info, err := h.launcher.Info(h.ctx, header.Instance)
	if wire.CodeOf(err) == wire.NotFound {
		return errDestroyed
	} else if err != nil {
		return err
	}
	if info.Measurement != identity.Measurement {
		return foreign("it names the guest of another capsule")
	}
	resources := hubapi.Resources{MemoryMiB: info.MemoryMiB, Egress: header.Resources.Egress}
	if err := h.checkResources(&resources); err != nil {
		return err
	}
	return h.records.update(func(tx *txn) error {
		if other, found := instances.get(tx, header.Instance[:]); found && other.Ref == ref {
			return errDestroyed
		} else if found {
			return foreign("it names the guest of another capsule")
		}
		if _, found := capsules.get(tx, refKey(ref)); found {
			return errRestoring
		}
		tx.save(instance{
			ID: header.Instance, Stage: claimed, Measurement: info.Measurement, Resources: resources,
			Creator: c.key, Ticket: wire.NewID(), Ref: ref, Name: identity.Name,
		})
		capsules.put(tx, refKey(ref), entry{Name: identity.Name, Instance: header.Instance})
		return nil
	})
}

// endRestore drops what is staged, and a claim that the guest has not confirmed.
func (c *client) endRestore() {
	r, h := c.restore, c.hub
	if r == nil {
		return
	}
	c.restore = nil
	r.file.CloseWithError(errGaveUp)
	<-r.done
	g := r.guest
	if g == nil {
		return
	}
	defer g.unpin()
	if r.err == nil && r.result.Verdict.Stale {
		_, _ = g.refresh(h.ctx) // the owner may have rewound it
	}
	err := g.blobs.unstage()
	if record, _ := h.records.instance(g.id); record.Stage == claimed {
		err = errors.Join(err, h.records.update(func(tx *txn) error {
			tx.disown(record)
			return nil
		}), g.stop(h.ctx, "asked", func(*run) bool { return true }))
	}
	h.locked(func() { g.staging, g.rewindable = false, false })
	if err != nil && h.ctx.Err() == nil {
		h.log.Error("could not clear up after a restore", "instance", g.id, "cause", err)
	}
}

// disown forgets a claimed instance, and leaves its vTPM as it is.
func (tx *txn) disown(record instance) {
	if now, _ := instances.get(tx, record.ID[:]); now.Stage == claimed {
		tx.forget(record.ID)
		tx.unlist(record.Ref)
	}
}
