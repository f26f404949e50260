package image

import (
	"encoding/json"

	"capsule.example/capsule/runtime/wire"
)

// Image is a bootable image, and what it says of itself.
type Image struct {
	File        []byte
	Measurement wire.Digest
	Manifest    wire.Manifest
	// MinMemoryMiB is the least guest memory in which it runs.
	MinMemoryMiB int
}

// Inspect reads an image without running it. The file may come from anyone, and
// so may the text in its manifest.
func Inspect(file []byte) (*Image, error) {
	info, err := Read(file)
	if err != nil {
		return nil, err
	}
	var manifest wire.Manifest
	if err := json.Unmarshal(info.Manifest, &manifest); err != nil || manifest.Layer == "" {
		return nil, wire.Errorf(wire.Invalid, "not a capsule image: its manifest names no data layer").
			WithHint("`capsule build` makes images")
	}
	return &Image{File: file, Measurement: Measure(file), Manifest: manifest, MinMemoryMiB: info.MinMemoryMiB}, nil
}
