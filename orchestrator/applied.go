package orchestrator

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"capsule.example/capsule/builder"
	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

const (
	appliedDir  = "images-v1"
	appliedFile = "image"
)

// appliedImages keeps the image that each capsule was last applied with. Only
// that image opens the capsule's state, and its source may no longer build to it.
//
// Each has a folder named for its measurement, which holds the image and an
// empty file named for each capsule that uses it.
type appliedImages struct{ dir string }

func (o *Orchestrator) appliedImages() appliedImages { return appliedImages{o.Home.Path(appliedDir)} }

func (a appliedImages) path(measurement wire.Digest, name string) string {
	return filepath.Join(a.dir, measurement.String(), name)
}

// get returns nil unless the image is kept and intact.
func (a appliedImages) get(measurement wire.Digest) []byte {
	if file, err := os.ReadFile(a.path(measurement, appliedFile)); err == nil && image.Measure(file) == measurement {
		return file
	}
	return nil
}

// usedBy lists one image, or two after a keep that was interrupted.
func (a appliedImages) usedBy(capsule wire.ID) (used []wire.Digest) {
	folders, _ := os.ReadDir(a.dir) // without it, no image is kept
	for _, folder := range folders {
		var measurement wire.Digest
		if measurement.UnmarshalText([]byte(folder.Name())) != nil {
			continue
		}
		if _, err := os.Stat(a.path(measurement, capsule.String())); err == nil {
			used = append(used, measurement)
		}
	}
	return used
}

// keep records that a capsule runs built, and no longer any other image.
func (a appliedImages) keep(capsule wire.ID, built *builder.Image) error {
	if err := home.MakeFolder(a.path(built.Measurement, "")); err != nil {
		return err
	}
	if err := os.WriteFile(a.path(built.Measurement, capsule.String()), nil, 0o600); err != nil {
		return err
	}
	path := a.path(built.Measurement, appliedFile)
	if info, err := os.Stat(path); err != nil || info.Size() != int64(len(built.File)) {
		if err := home.WriteFile(path, built.File, 0o600); err != nil {
			return err
		}
	}
	return a.release(capsule, built.Measurement)
}

// inherit records that a copy runs an image, if this home keeps that.
func (a appliedImages) inherit(capsule wire.ID, measurement wire.Digest) error {
	if err := os.WriteFile(a.path(measurement, capsule.String()), nil, 0o600); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// release ends a capsule's use of every image but one, and removes those that
// no capsule then uses.
func (a appliedImages) release(capsule wire.ID, except wire.Digest) error {
	for _, measurement := range a.usedBy(capsule) {
		if measurement == except {
			continue
		}
		if err := os.Remove(a.path(measurement, capsule.String())); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if left, err := os.ReadDir(a.path(measurement, "")); err == nil && len(left) == 1 && left[0].Name() == appliedFile {
			if err := os.RemoveAll(a.path(measurement, "")); err != nil {
				return err
			}
		}
	}
	return nil
}
