package hub

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// download is a snapshot file that is written as fast as the client fetches it.
type download struct {
	file *io.PipeReader
	done chan struct{}
}

func (c *client) snapshot(ctx context.Context, ref hubapi.Ref) error {
	c.endDownload()
	record, err := c.authorise(ref, wire.RightSnapshot)
	if err != nil {
		return err
	}
	g := c.hub.pin(record.ID)
	defer g.unpin()
	defer g.touch()
	if err := g.wake(ctx, waker{}); err != nil {
		return err
	}
	state, err := g.refresh(ctx)
	if err != nil {
		return err
	}
	if state.Phase != wire.PhaseServing || state.Chain == nil {
		return wire.Errorf(wire.NotFound, "the capsule is %.20q, and has no state to save", state.Phase)
	}
	free, err := c.hub.countDownload(record.ID)
	if err != nil {
		return err
	}
	snapshot, files, err := g.openSnapshot(ctx)
	if err != nil {
		free()
		return err
	}
	header := hubapi.SnapshotHeader{Instance: record.ID, Chain: *state.Chain, Resources: record.Resources, State: snapshot}
	reader, writer := io.Pipe()
	d := &download{file: reader, done: make(chan struct{})}
	c.download = d
	go func() {
		defer close(d.done)
		defer free()
		defer closeAll(files)
		writer.CloseWithError(hubapi.WriteSnapshot(writer, header, func(extent wire.Extent) io.Reader { return files[extent.Blob] }))
	}()
	return nil
}

// countDownload bounds the blobs that one capsule keeps open. Each takes a
// descriptor and, once deleted, disk that no quota counts.
func (h *Hub) countDownload(instance wire.ID) (free func(), err error) {
	g := h.hold(instance)
	free = func() {
		g.downloads.Add(-1)
		g.release()
	}
	if g.downloads.Add(1) > maxDownloads {
		free()
		return nil, wire.Errorf(wire.Unavailable, "%d snapshots of the capsule are being fetched", maxDownloads).WithHint("try again")
	}
	return free, nil
}

func closeAll(files map[wire.ID]*os.File) {
	for _, file := range files {
		file.Close()
	}
}

// openSnapshot opens the blobs of the newest state, which then outlast any compaction.
func (g *guest) openSnapshot(ctx context.Context) (wire.Snapshot, map[wire.ID]*os.File, error) {
	const attempts = 16
	for range attempts {
		snapshot, err := wire.OpSnapshot.Do(ctx, g, wire.None{})
		if err != nil {
			return snapshot, nil, err
		}
		if len(snapshot.Blobs) > maxBlobs {
			return snapshot, nil, g.blobs.overQuota()
		}
		files := map[wire.ID]*os.File{}
		for _, extent := range snapshot.Blobs {
			if err == nil && files[extent.Blob] == nil {
				files[extent.Blob], err = g.blobs.openExtent(extent)
			}
		}
		if err == nil {
			return snapshot, files, nil
		}
		if closeAll(files); !errors.Is(err, fs.ErrNotExist) {
			return snapshot, nil, storageError(err)
		}
	}
	return wire.Snapshot{}, nil, wire.Errorf(wire.Failed, "the host lacks a part of the capsule's sealed state").WithHint("restore its newest snapshot")
}

func (c *client) nextPart(context.Context, wire.None) ([]byte, error) {
	if c.download == nil {
		return nil, wire.Errorf(wire.Invalid, "no snapshot has been taken on this connection")
	}
	part := make([]byte, hubapi.MaxChunk)
	n, err := io.ReadFull(c.download.file, part)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = nil
	}
	return part[:n], storageError(err)
}

func (c *client) endDownload() {
	if c.download != nil {
		c.download.file.Close()
		<-c.download.done
		c.download = nil
	}
}
