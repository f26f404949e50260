//go:build linux

package launcher

import (
	"errors"
	"os"
	"time"

	"capsule.example/capsule/runtime/wire"
)

// Limits on stored images. docs/hosts.md states them.
const (
	maxImages     = 1024
	maxImageBytes = 8 << 30
	// imageGrace is how long an image without an instance is kept after it was
	// last sent, asked after or used.
	imageGrace = time.Hour
)

// touch keeps an image from being removed for imageGrace.
func (s *imageStore) touch(measurement wire.Digest) {
	s.removing.Lock()
	defer s.removing.Unlock()
	_ = os.Chtimes(s.path(measurement), time.Time{}, time.Now()) // whoever reads it next reports a missing one
}

func (s *imageStore) list() (sizes map[wire.Digest]int64, err error) {
	entries, err := os.ReadDir(s.dir)
	sizes = map[wire.Digest]int64{}
	for _, entry := range entries {
		var measurement wire.Digest
		if info, err := entry.Info(); err == nil && measurement.UnmarshalText([]byte(entry.Name())) == nil {
			sizes[measurement] = info.Size()
		}
	}
	return sizes, err
}

// checkRoom does not count a copy that the image would replace.
func (s *imageStore) checkRoom(measurement wire.Digest, size int64) error {
	sizes, err := s.list()
	if err != nil {
		return err
	}
	sizes[measurement] = size
	var total int64
	for _, size := range sizes {
		total += size
	}
	if len(sizes) > maxImages || total > maxImageBytes {
		return wire.Errorf(wire.Limit, "the host stores at most %d images, of %d GiB together", maxImages, maxImageBytes>>30).
			WithHint("destroy capsules of old images; an image that none uses is removed within two hours")
	}
	return nil
}

// removeUnused reads every instance's record, and so is for the background. An
// instance that is made meanwhile has touched its image.
func (s *imageStore) removeUnused(instances instanceStore) error {
	began := time.Now()
	unused, err := s.list()
	if err != nil {
		return err
	}
	ids, err := instances.list()
	if err != nil {
		return err
	}
	for _, id := range ids {
		r, err := instances.load(id)
		if err != nil && wire.CodeOf(err) != wire.NotFound {
			return err // it may need any of them
		}
		if delete(unused, r.Measurement); len(unused) == 0 {
			return nil
		}
	}
	s.removing.Lock()
	defer s.removing.Unlock()
	for measurement := range unused {
		if info, statErr := os.Stat(s.path(measurement)); statErr == nil && began.Sub(info.ModTime()) > imageGrace {
			err = errors.Join(err, os.Remove(s.path(measurement)))
		}
	}
	return err
}

// tendImages first waits a little, so that a start does not pay for it.
func (l *Launcher) tendImages() {
	for wait := time.Minute; ; wait = imageGrace {
		select {
		case <-l.ctx.Done():
			return
		case <-time.After(wait):
		}
		if err := l.images.removeUnused(l.instances); err != nil {
			l.log.Warn("could not remove unused images", "cause", err)
		}
	}
}
