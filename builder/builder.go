// Package builder makes images from data layers, and reads them.
//
// A source is the name of a built-in layer, a folder with a Go package that
// exports a Layer, or an image file. The same source and the same version of Go
// give the same bytes anywhere. A folder's code runs on this machine when it is
// built, described or asked to validate; an image file's code never does.
//
// It is importable only so that the folders of this module can share it, and
// may change in any release.
package builder

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"capsule.example/capsule/images"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

// Image is a bootable image, and what it says of itself.
type Image = image.Image

// Builder builds images. It is safe for concurrent use, and several processes
// may share one cache.
type Builder struct {
	// Warn is told of a doubt about the image of source, which is built all the same.
	Warn   func(source, warning string)
	warned sync.Once

	cache        cache
	prebuiltDirs []string
	// compiling admits one compilation, so that equal requests share its result.
	compiling chan struct{}

	mu        sync.Mutex
	toolchain *toolchain // nil until it is first needed
}

// New returns a Builder that keeps its work in cacheDir, which may be deleted
// whenever no build is running.
func New(cacheDir string) *Builder {
	if absolute, err := filepath.Abs(cacheDir); err == nil {
		cacheDir = absolute
	}
	b := &Builder{Warn: func(string, string) {}, cache: cache{cacheDir}, compiling: make(chan struct{}, 1)}
	if executable, err := os.Executable(); err == nil {
		b.prebuiltDirs = prebuiltDirs(executable)
	}
	return b
}

// Build returns the image of source. For a built-in layer that is the image
// installed beside this program, if there is one.
func (b *Builder) Build(ctx context.Context, source string) (*Image, error) {
	kind, err := classify(source)
	if err != nil {
		return nil, err
	}
	switch kind {
	case fileSource:
		return readImage(source)
	case builtinSource:
		if prebuilt, err := b.prebuilt(source); prebuilt != nil || err != nil {
			return prebuilt, err
		}
	}
	return b.build(ctx, source, kind)
}

// Rebuild is Build with neither installed images nor this package's cache, for
// checking that an image comes from its source.
func (b *Builder) Rebuild(ctx context.Context, source string) (*Image, error) {
	kind, err := classify(source)
	if err != nil {
		return nil, err
	}
	if kind == fileSource {
		return nil, wire.Errorf(wire.Invalid, "%q is a file, not the source of an image", source).
			WithHint("name a built-in layer or a folder")
	}
	scratch, err := b.cache.workDir()
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(scratch)
	uncached := New(scratch)
	uncached.Warn = b.Warn
	return uncached.build(ctx, source, kind)
}

func (b *Builder) build(ctx context.Context, source string, kind sourceKind) (*Image, error) {
	program, manifest, err := b.compileGuest(ctx, source, kind, guestProgram)
	if err != nil {
		return nil, err
	}
	file, err := image.Pack(program, manifest)
	if err != nil {
		return nil, err
	}
	return image.Inspect(file)
}

// compileGuest returns p built around the layer of source, and its manifest as JSON.
func (b *Builder) compileGuest(ctx context.Context, source string, kind sourceKind, p program) (executable, encoded []byte, err error) {
	var w *workspace
	var manifest wire.Manifest
	if kind == builtinSource {
		w, err = builtinWorkspace(source)
		manifest = images.Builtin[source].Manifest()
	} else if w, err = folderWorkspace(source); err == nil {
		manifest, err = b.describe(ctx, w)
	}
	if err != nil {
		return nil, nil, err
	}
	tools, err := b.findToolchain(ctx)
	if err != nil {
		return nil, nil, err
	}
	b.warnIfUntested(source, tools.version)
	compiled, err := b.compile(ctx, w, p)
	if err != nil {
		return nil, nil, err
	}
	encoded, err = json.Marshal(manifest)
	return compiled.content, encoded, err
}

// Describe returns the manifest of source. Only a folder needs Go for that.
func (b *Builder) Describe(ctx context.Context, source string) (wire.Manifest, error) {
	kind, err := classify(source)
	if err != nil {
		return wire.Manifest{}, err
	}
	switch kind {
	case builtinSource:
		return images.Builtin[source].Manifest(), nil
	case fileSource:
		read, err := readImage(source)
		if err != nil {
			return wire.Manifest{}, err
		}
		return read.Manifest, nil
	}
	w, err := folderWorkspace(source)
	if err != nil {
		return wire.Manifest{}, err
	}
	return b.describe(ctx, w)
}

// Validate checks an owner's data, a JSON object, as the guest of source will.
// For an image file it can check only which fields are there; the guest checks
// their values when the capsule is installed.
func (b *Builder) Validate(ctx context.Context, source string, data []byte) error {
	kind, err := classify(source)
	if err != nil {
		return err
	}
	switch kind {
	case builtinSource:
		return images.Builtin[source].Validate(data)
	case fileSource:
		read, err := readImage(source)
		if err != nil {
			return err
		}
		return checkFields(read.Manifest, data)
	}
	w, err := folderWorkspace(source)
	if err != nil {
		return err
	}
	return b.validate(ctx, w, data)
}

func readImage(path string) (*Image, error) {
	file, err := readFile(path, image.MaxSize)
	if err != nil {
		return nil, err
	}
	read, err := image.Inspect(file)
	if err != nil {
		return nil, fmt.Errorf("%q: %w", path, err)
	}
	return read, nil
}
