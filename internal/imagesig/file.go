package imagesig

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/runtime/wire"
)

// Suffix makes the path of an image file that of its signatures.
const Suffix = ".sig"

// ErrOtherImage is in the error for a sound file whose signatures are of another image.
var ErrOtherImage = wire.Errorf(wire.Untrusted, "the image has changed since it was signed").
	WithHint("if you changed it, sign it again")

// ReadFile returns the signatures of measurement at path. A missing file has none.
func ReadFile(path string, measurement wire.Digest) ([]Signature, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, MaxFile+1))
	if err != nil {
		return nil, err
	}
	signed, signatures, err := Decode(path, content)
	if err == nil && signed != measurement {
		return nil, fmt.Errorf("%w: %s is for %s, not %s", ErrOtherImage, path, signed, measurement)
	}
	return signatures, err
}

// Store keeps the signatures that a home has made or seen, by measurement.
type Store struct{ Home home.Home }

func (s Store) path(measurement wire.Digest) string {
	return s.Home.Path("signatures", measurement.String()+Suffix)
}

// Get returns the signatures of an image.
func (s Store) Get(measurement wire.Digest) ([]Signature, error) {
	return ReadFile(s.path(measurement), measurement)
}

// Add keeps more signatures of an image. Past MaxSignatures, they displace older ones.
func (s Store) Add(ctx context.Context, measurement wire.Digest, signatures []Signature) error {
	if len(signatures) == 0 {
		return nil
	}
	unlock, err := s.Lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	known, err := s.Get(measurement)
	if err != nil {
		return err
	}
	return home.WriteFile(s.path(measurement), Encode(measurement, Valid(measurement, slices.Concat(signatures, known))), 0o600)
}

// Lock keeps the other processes of a home from changing any signature file.
func (s Store) Lock(ctx context.Context) (unlock func(), err error) {
	return home.Lock(ctx, s.Home.Path("signatures", "lock"))
}
