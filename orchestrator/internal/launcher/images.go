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
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return wire.Digest{}, err
	}
	if err := s.checkRoom(measurement, int64(len(file))); err != nil {
		return wire.Digest{}, err
	}
	return measurement, replaceFile(s.path(measurement), file, s.scratch)
}

const resendHint = "the capsule's state is kept; `capsule apply` sends the image again"

// getForInstance is get for an image that an instance needs. Its absence must
// not pass for that of the instance.
func (s *imageStore) getForInstance(measurement wire.Digest) ([]byte, error) {
	file, err := s.get(measurement)
	if wire.CodeOf(err) == wire.NotFound {
		return nil, wire.Errorf(wire.Failed, "%v", err).WithHint(resendHint)
	}
	return file, err
}

// get returns bytes that have the measurement, whatever became of the file.
func (s *imageStore) get(measurement wire.Digest) ([]byte, error) {
	stat, err := os.Stat(s.path(measurement))
	if errors.Is(err, os.ErrNotExist) {
		return nil, wire.Errorf(wire.NotFound, "this host has no image %s", measurement).WithHint(resendHint)
	}
	var file []byte
	if err == nil && stat.Size() <= image.MaxSize {
		file, err = os.ReadFile(s.path(measurement))
	}
	switch {
	case err != nil:
		return nil, wire.Errorf(wire.Failed, "the stored image cannot be read: %v", err).WithHint(resendHint)
	case image.Measure(file) != measurement:
		return nil, wire.Errorf(wire.Untrusted, "the stored image %s has been changed", measurement).WithHint(resendHint)
	}
	return file, nil
}

// has is false for an image that cannot be read too, so that it is sent again.
func (s *imageStore) has(measurement wire.Digest) (bool, error) {
	s.touch(measurement)
	_, err := s.get(measurement)
	return err == nil, nil
}
