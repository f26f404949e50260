package hubapi

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"

	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

// HasImage reports whether the host stores an image.
func (c *Control) HasImage(ctx context.Context, measurement wire.Digest) (bool, error) {
	return OpHasImage.Do(ctx, c, measurement)
}

// PutImage sends an image, unless the host has it, and returns its measurement.
func (c *Control) PutImage(ctx context.Context, file []byte) (wire.Digest, error) {
	c.parts.Lock()
	defer c.parts.Unlock()
	part := ImagePart{Measurement: sha256.Sum256(file), Size: len(file)}
	if has, err := c.HasImage(ctx, part.Measurement); has || err != nil {
		return part.Measurement, err
	}
	for {
		part.Data = file[part.Offset:min(part.Offset+MaxChunk, len(file))]
		err := run(ctx, c, OpPutImage, part)
		if part.Offset += len(part.Data); err != nil || part.Offset == len(file) {
			return part.Measurement, err
		}
	}
}

// GetImage fetches an image, and checks its measurement.
func (c *Control) GetImage(ctx context.Context, measurement wire.Digest) ([]byte, error) {
	c.parts.Lock()
	defer c.parts.Unlock()
	var file []byte
	for {
		part, err := OpGetImage.Do(ctx, c, ImagePart{Measurement: measurement, Offset: len(file)})
		if err != nil {
			return nil, err
		}
		file = append(file, part.Data...)
		if len(part.Data) == 0 || len(file) >= min(part.Size, image.MaxSize) {
			break
		}
	}
	if sha256.Sum256(file) != measurement {
		return nil, wire.Errorf(wire.Untrusted, "the host sent another image than %s", measurement)
	}
	return file, nil
}

// Snapshot writes a snapshot file of a capsule's newest state to w.
func (c *Control) Snapshot(ctx context.Context, capsule Ref, w io.Writer) error {
	c.parts.Lock()
	defer c.parts.Unlock()
	if err := run(ctx, c, OpSnapshot, capsule); err != nil {
		return err
	}
	// Reading the file on its way through finds a damaged one now, not when it is needed.
	file, err := ReadSnapshot(io.TeeReader(&download{ctx: ctx, control: c}, w))
	if err != nil {
		return err
	}
	return file.Blobs(func(wire.Extent, io.Reader) error { return nil })
}

type download struct {
	ctx     context.Context
	control *Control
	rest    []byte
}

func (d *download) Read(p []byte) (n int, err error) {
	if len(d.rest) == 0 {
		if d.rest, err = OpDownload.Do(d.ctx, d.control, wire.None{}); err != nil {
			return 0, err
		} else if len(d.rest) == 0 {
			return 0, io.EOF
		}
	}
	n = copy(p, d.rest)
	d.rest = d.rest[n:]
	return n, nil
}

// Restore sends a snapshot file. A truncated, altered, foreign or stale one
// fails as wire.Untrusted and changes nothing. With KeepStale, a stale one
// succeeds with Verdict.Stale and stays staged until Unstage or Close, so that
// the owner can open a session and send wire.OpRewind.
func (c *Control) Restore(ctx context.Context, restore Restore, r io.Reader) (Restored, error) {
	c.parts.Lock()
	defer c.parts.Unlock()
	if err := run(ctx, c, OpRestore, restore); err != nil {
		return Restored{}, err
	}
	chunk := make([]byte, MaxChunk)
	for {
		n, err := io.ReadFull(r, chunk)
		if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
			return Restored{}, err
		}
		restored, err := OpUpload.Do(ctx, c, chunk[:n])
		switch {
		case err != nil:
			return Restored{}, err
		case restored != nil:
			return *restored, nil
		case n == 0:
			return Restored{}, wire.Errorf(wire.Failed, "the host gave no verdict on the snapshot")
		}
	}
}

// Unstage drops the snapshot that Restore kept.
func (c *Control) Unstage(ctx context.Context) error { return run(ctx, c, OpUnstage, wire.None{}) }
