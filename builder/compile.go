package builder

import (
	"context"
	_ "embed"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"unicode"

	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

var (
	//go:embed templates/guest.go.txt
	guestMain string
	//go:embed templates/describe.go.txt
	describeMain string
)

// program is a main package to put around a layer.
type program struct {
	// main is its source, with %q for the layer's import path.
	main        string
	system      system
	linkerFlags string
	tags        string
}

var (
	guestProgram    = program{guestMain, system{"linux", "amd64"}, image.LinkerFlags, ""}
	describeProgram = program{describeMain, system{runtime.GOOS, runtime.GOARCH}, "-s -w", ""}
)

// compile returns p built around the layer of w, from the cache if it is there.
func (b *Builder) compile(ctx context.Context, w *workspace, p program) (entry, error) {
	tools, err := b.findToolchain(ctx)
	if err != nil {
		return entry{}, err
	}
	files, main := w.withMain(p.main)
	flags := []string{"-trimpath", "-buildvcs=false", "-pgo=off", "-ldflags", p.linkerFlags}
	if p.tags != "" {
		flags = append(flags, "-tags", p.tags)
	}
	key := files.digest(slices.Concat(flags, fixedSettings, []string{tools.version, p.system.os, p.system.arch})...)
	if cached, found := b.cache.find(key); found {
		return cached, nil
	}

	select {
	case b.compiling <- struct{}{}:
		defer func() { <-b.compiling }()
	case <-ctx.Done():
		return entry{}, context.Cause(ctx)
	}
	if cached, found := b.cache.find(key); found {
		return cached, nil
	}
	b.cache.trim()
	dir, err := b.cache.workDir()
	if err != nil {
		return entry{}, err
	}
	defer os.RemoveAll(dir)
	if err := files.write(dir); err != nil {
		return entry{}, cacheError(err)
	}
	if err := checkImports(ctx, tools, dir, w); err != nil {
		return entry{}, w.explain(err)
	}
	const output = "program"
	if _, err := tools.run(ctx, dir, p.system, slices.Concat([]string{"build", "-o", output}, flags, []string{main})...); err != nil {
		return entry{}, w.explain(err)
	}
	return b.cache.adopt(key, filepath.Join(dir, output))
}

// explain turns a complaint of the go command into an error about the user's files.
func (w *workspace) explain(err error) error {
	said, complained := errors.AsType[complaint](err)
	if !complained {
		return err
	}
	text := w.inUsersTerms(string(said))
	mentions := func(phrases ...string) bool {
		return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(text, phrase) })
	}
	failure := wire.Errorf(wire.Invalid, "the data layer %q does not build:\n%s", w.source, text)
	switch {
	case mentions("datalayer.Layer", "not an importable package"):
		return failure.WithHint("a data layer is a package other than main that exports `var Layer = layer.New(...)`")
	case mentions("checksum mismatch"):
		failure.Code = wire.Untrusted
	case mentions("no required module", "cannot find module", "missing go.sum", "updates to go.mod"):
		return failure.WithHint("run `go mod tidy` in the layer's folder")
	case mentions("go: downloading", "GOPROXY=off"):
		failure.Code = wire.Failed
		return failure.WithHint("a first build downloads Go modules; if that failed, check the network and `go env GOPROXY`")
	}
	return failure
}

// inUsersTerms puts the user's folders for their copies, and makes text safe for a terminal.
func (w *workspace) inUsersTerms(text string) string {
	var pairs []string
	// In reverse order a folder comes before its parent.
	for _, copied := range slices.Backward(slices.Sorted(maps.Keys(w.origins))) {
		pairs = append(pairs, filepath.FromSlash(copied+"/"), w.origins[copied]+string(filepath.Separator))
	}
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) || r == '\n' || r == '\t' {
			return r
		}
		return -1
	}, strings.NewReplacer(pairs...).Replace(text))
}
