package hub

import (
	"context"
	"crypto/sha256"
	"slices"
	"sync"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

// imageBuffer is the one image that a client is sending or fetching.
type imageBuffer struct {
	measurement wire.Digest
	data        []byte
	// size is counted against payer in Hub.imageBuffers.
	size  int
	payer wire.Key
}

// imageBudget bounds the bytes of all buffers, so that no one key can take them all.
type imageBudget struct {
	mu    sync.Mutex
	total int
	byKey map[wire.Key]int
}

func (b *imageBudget) take(key wire.Key, size int) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.byKey[key]+size > maxKeyImageBuffers:
		return wire.Errorf(wire.Unavailable, "the host is busy with other images of %s", key).WithHint("try again, with fewer at once")
	case b.total+size > maxImageBuffers:
		return wire.Errorf(wire.Unavailable, "the host is busy with other images").WithHint("try again")
	}
	b.total += size
	b.byKey[key] += size
	return nil
}

func (b *imageBudget) give(key wire.Key, size int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.total -= size
	if b.byKey[key] -= size; b.byKey[key] == 0 {
		delete(b.byKey, key)
	}
}

func (c *client) dropImage() {
	c.hub.imageBuffers.give(c.image.payer, c.image.size)
	c.image = imageBuffer{}
}

func (c *client) holdImage(payer wire.Key, measurement wire.Digest, size int) error {
	c.dropImage()
	if err := c.hub.imageBuffers.take(payer, size); err != nil {
		return err
	}
	c.image = imageBuffer{measurement: measurement, size: size, payer: payer}
	return nil
}

// mayUseImages admits owners too: one whose capsule was moved here may upgrade it.
func (c *client) mayUseImages() error {
	if c.standing.Installer {
		return nil
	}
	return c.hub.records.view(func(tx *txn) error {
		for _, e := range capsules.scan(tx, c.key[:], nil) {
			if e.MovedTo == nil {
				return nil
			}
		}
		return c.notInstaller()
	})
}

func (c *client) hasImage(ctx context.Context, measurement wire.Digest) (bool, error) {
	if err := c.mayUseImages(); err != nil {
		return false, err
	}
	return c.hub.launcher.HasImage(ctx, measurement)
}

func (c *client) putImage(ctx context.Context, part hubapi.ImagePart) error {
	if part.Offset == 0 {
		if err := c.mayUseImages(); err != nil {
			return err
		}
		if part.Size < 0 || part.Size > image.MaxSize {
			return wire.Errorf(wire.Limit, "an image of %d bytes is over the limit of %d", part.Size, image.MaxSize)
		}
		if err := c.holdImage(c.key, part.Measurement, part.Size); err != nil {
			return err
		}
	}
	buffer := &c.image
	if part.Measurement != buffer.measurement || part.Offset != len(buffer.data) || part.Offset+len(part.Data) > buffer.size {
		c.dropImage()
		return wire.Errorf(wire.Invalid, "the parts of the image are out of order")
	}
	if buffer.data = append(buffer.data, part.Data...); len(buffer.data) < buffer.size {
		return nil
	}
	defer c.dropImage()
	if sha256.Sum256(buffer.data) != part.Measurement {
		return wire.Errorf(wire.Untrusted, "the image does not have the measurement %s", part.Measurement)
	}
	if err := c.countUpload(ctx, part.Measurement); err != nil {
		return err
	}
	if _, err := c.hub.launcher.PutImage(ctx, buffer.data); err != nil {
		return err
	}
	c.hub.orphans.imageArrived(part.Measurement)
	return nil
}

// countUpload bounds the images of a key that has a quota, or is only an owner.
func (c *client) countUpload(ctx context.Context, measurement wire.Digest) error {
	if c.standing.Installer && c.standing.Capsules == 0 {
		return nil
	}
	removed, err := c.removedUploads(ctx)
	if err != nil {
		return err
	}
	return c.hub.records.update(func(tx *txn) error {
		for _, key := range removed {
			uploads.delete(tx, key)
		}
		uploads.put(tx, slices.Concat(c.key[:], measurement[:]), wire.None{})
		if len(uploads.all(tx, c.key[:])) > maxImagesPerKey {
			return wire.Errorf(wire.Limit, "%s has sent this host %d images, which is its limit", c.key, maxImagesPerKey).
				WithHint("one that no capsule uses stops counting within two hours; or have the host's operator send the image")
		}
		return nil
	})
}

// removedUploads finds, for a key at its limit, the images that the launcher no
// longer has. It does not ask HasImage, which would keep the others longer.
func (c *client) removedUploads(ctx context.Context) (keys [][]byte, err error) {
	err = c.hub.records.view(func(tx *txn) error {
		for key := range uploads.scan(tx, c.key[:], nil) {
			keys = append(keys, slices.Clone(key))
		}
		return nil
	})
	if len(keys) < maxImagesPerKey {
		return nil, err
	}
	return slices.DeleteFunc(keys, func(key []byte) bool {
		_, err := c.hub.launcher.GetImage(ctx, wire.Digest(key[len(c.key):]))
		return wire.CodeOf(err) != wire.NotFound
	}), err
}

func (c *client) getImage(ctx context.Context, wanted hubapi.ImagePart) (hubapi.ImagePart, error) {
	if wanted.Offset == 0 {
		payer, err := c.fetchPayer(wanted.Measurement)
		if err != nil {
			return wanted, err
		}
		file, err := c.hub.launcher.GetImage(ctx, wanted.Measurement)
		if err == nil {
			err = c.holdImage(payer, wanted.Measurement, len(file))
		}
		if err != nil {
			return wanted, err
		}
		c.image.data = file
	}
	file := c.image.data
	if wanted.Measurement != c.image.measurement || wanted.Offset < 0 || wanted.Offset > len(file) {
		return wanted, wire.Errorf(wire.Invalid, "the parts of the image are out of order")
	}
	end := min(wanted.Offset+hubapi.MaxChunk, len(file))
	if end == len(file) {
		c.dropImage()
	}
	return hubapi.ImagePart{Measurement: wanted.Measurement, Size: len(file), Offset: wanted.Offset, Data: file[wanted.Offset:end]}, nil
}

// fetchPayer admits the holder of a permit to its capsule's image. The capsule's
// manager then pays, since she can have permits made for any number of keys.
func (c *client) fetchPayer(measurement wire.Digest) (wire.Key, error) {
	refusal := c.mayUseImages()
	if refusal == nil {
		return c.key, nil
	}
	for ref := range c.permits {
		if record, err := c.hub.records.locate(ref); err == nil && record.Measurement == measurement {
			return record.manager(), nil
		}
	}
	return wire.Key{}, refusal
}
