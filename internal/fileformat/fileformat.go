// Package fileformat holds what the stored JSON files share. docs/formats.md
// lists them.
package fileformat

import (
	"encoding/json"

	"capsule.example/capsule/runtime/wire"
)

// JSON returns the content of a file that people may read and diff. It panics on
// a type that has no encoding, which is a bug and never the result of input.
func JSON[T any](value T) []byte {
	text, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		panic(err)
	}
	return append(text, '\n')
}

// Newer refuses a file of a later release. Check for one before anything else:
// the remedies for damage would destroy it.
func Newer(code wire.Code, name string, found, known int) error {
	return wire.Errorf(code, "%s has format version %d, and this release reads %d", name, found, known).WithHint("upgrade capsule")
}
