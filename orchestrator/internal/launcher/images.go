//go:build linux

package launcher

import (
	"errors"
	"os"
	"path/filepath"
	"sync"

	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

// imageStore keeps each image once, under its measurement.
type imageStore struct {
	dir, scratch     string
	adding, removing sync.Mutex
}

func (s *imageStore) path(measurement wire.Digest) string {
	return filepath.Join(s.dir, measurement.String())
}

// put stores an image, or mends a stored copy that has changed.
func (s *imageStore) put(file []byte) (wire.Digest, error) {
	if _, err := image.Read(file); err != nil {
		return wire.Digest{}, wire.Errorf(wire.Invalid, "%v", err).WithHint("make an image with `capsule build`")
	}
	measurement := image.Measure(file)
	s.touch(measurement)
	if _, err := s.get(measurement); err == nil {
		return measurement, nil
	}
	s.adding.Lock()
	defer s.adding.Unlock()
	if err := s.checkRoom(measurement, int64(len(file))); err != nil {
		return wire.Digest{}, err
	}
	return measurement, replaceFile(s.path(measurement), file, s.scratch)
}

// get returns bytes that have the measurement, whatever became of the file.
func (s *imageStore) get(measurement wire.Digest) ([]byte, error) {
	const remedy = "apply the declaration again, which sends the image"
	stat, err := os.Stat(s.path(measurement))
	if errors.Is(err, os.ErrNotExist) {
		return nil, wire.Errorf(wire.NotFound, "this host has no image %s", measurement).WithHint(remedy)
	} else if err != nil {
		return nil, err
	}
	if stat.Size() <= image.MaxSize {
		file, err := os.ReadFile(s.path(measurement))
		if err != nil {
			return nil, err
		}
		if image.Measure(file) == measurement {
			return file, nil
		}
	}
	return nil, wire.Errorf(wire.Untrusted, "the stored image %s has been changed", measurement).WithHint(remedy)
}

func (s *imageStore) has(measurement wire.Digest) (bool, error) {
	s.touch(measurement)
	_, err := s.get(measurement)
	if code := wire.CodeOf(err); code == wire.NotFound || code == wire.Untrusted {
		return false, nil
	}
	return err == nil, err
}
