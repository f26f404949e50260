package builder

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"capsule.example/capsule/images"
	"capsule.example/capsule/runtime/wire"
)

type sourceKind int

const (
	builtinSource sourceKind = iota
	folderSource
	fileSource
)

// classify prefers a built-in name, so nothing in the working folder can take its place.
func classify(source string) (sourceKind, error) {
	if _, builtin := images.Builtin[source]; builtin {
		return builtinSource, nil
	}
	info, err := os.Stat(source)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return 0, wire.Errorf(wire.Invalid, "there is no built-in image, folder or file %q", source).
			WithHint("the built-in images are %s", strings.Join(slices.Sorted(maps.Keys(images.Builtin)), ", "))
	case err != nil:
		return 0, wire.Errorf(wire.Invalid, "cannot read the image %q: %v", source, errors.Unwrap(err))
	case info.IsDir():
		return folderSource, nil
	}
	return fileSource, nil
}

// readFile refuses a pipe, a device or a file over limit without reading it.
func readFile(path string, limit int64) ([]byte, error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, wire.Errorf(wire.Invalid, "%q is not a regular file", path)
	case info.Size() > limit:
		return nil, wire.Errorf(wire.Limit, "%q has %d bytes, and an image has room for %d", path, info.Size(), limit)
	}
	return os.ReadFile(path)
}

// prebuiltDirs returns where packages put the built-in images.
func prebuiltDirs(executable string) []string {
	if target, err := filepath.EvalSymlinks(executable); err == nil {
		executable = target
	}
	dir := filepath.Dir(executable)
	return []string{filepath.Join(dir, "..", "share", "capsule", "images"), filepath.Join(dir, "images")}
}

// prebuilt returns the installed image of a built-in layer, or nil if there is none.
func (b *Builder) prebuilt(name string) (*Image, error) {
	for _, dir := range b.prebuiltDirs {
		path := filepath.Join(dir, name+".img")
		if _, err := os.Stat(path); err != nil {
			continue
		}
		installed, err := readImage(path)
		if err == nil && !sameManifest(installed.Manifest, images.Builtin[name].Manifest()) {
			err = wire.Errorf(wire.Failed, "%q is not the %s image of this release", path, name)
		}
		if err != nil {
			return nil, wire.AsError(err).WithHint("install capsule again, or delete that file to build the image from source")
		}
		return installed, nil
	}
	return nil, nil
}

func sameManifest(a, b wire.Manifest) bool { return bytes.Equal(wire.Encode(a), wire.Encode(b)) }

// checkFields holds data against all that a manifest says of it.
func checkFields(manifest wire.Manifest, data []byte) error {
	var fields map[string]json.RawMessage
	// The decoder's own text can quote the data, so it is left out.
	if len(data) > 0 && json.Unmarshal(data, &fields) != nil {
		return wire.Errorf(wire.Invalid, "the data is not a JSON object")
	}
	maps.DeleteFunc(fields, func(_ string, value json.RawMessage) bool { return string(value) == "null" })
	var names []string
	for _, field := range manifest.Data {
		if _, given := fields[field.Name]; !given && !field.Optional {
			return wire.Errorf(wire.Invalid, "the data lacks %q", field.Name)
		}
		names = append(names, field.Name)
	}
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		if !slices.Contains(names, name) {
			return wire.Errorf(wire.Invalid, "the data has %.40q, which the layer does not take", name).WithHint("its fields are %q", names)
		}
	}
	return nil
}
