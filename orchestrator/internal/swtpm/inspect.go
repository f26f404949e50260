//go:build linux

package swtpm

import (
	"io"
	"os"
	"path/filepath"

	"capsule.example/capsule/runtime/wire"
)

// Stored is what a vTPM's state says of itself.
type Stored struct {
	Measurement wire.Digest
	// Written is false if no guest has ever committed to the vTPM.
	Written bool
}

// Inspect reads the state in dir, and neither locks nor changes it.
func Inspect(dir string) (Stored, error) {
	file, err := os.Open(filepath.Join(dir, storeFile))
	if err != nil {
		return Stored{}, err
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, maxStoreSize))
	if err != nil {
		return Stored{}, err
	}
	newest, err := (&store{dir: dir}).newest(content)
	return Stored{Measurement: newest.Measurement, Written: newest.Sequence > provisionedSequence}, err
}
