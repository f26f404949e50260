package builder

import (
	"fmt"
	"go/version"
	"maps"
	"path"
	"slices"
	"strings"

	"golang.org/x/mod/modfile"
	"golang.org/x/mod/module"
	"golang.org/x/mod/semver"
)

const (
	capsuleModule = "capsule.example/capsule"
	// capsuleVersion is above whatever version a dependency asks for, so that
	// no requirement changes the name under which the embedded source is built.
	capsuleVersion = "v1.999.0-embedded"
	modulesDir     = "modules"
)

// workspace is a main module with a copy of all local source that a layer needs,
// each module under modules/ by its name. Go records a replaced module's folder
// in the program, so building the source where it lies would not be reproducible.
type workspace struct {
	// source is the user's name for the layer, and layer its import path.
	source, layer string
	files         tree
	// origins gives the user's folder for each copied one, for messages.
	origins map[string]string

	goVersion string
	versions  map[string]string
	replaced  map[module.Version]module.Version
}

func builtinWorkspace(name string) (*workspace, error) {
	w, err := newWorkspace(name)
	if err != nil {
		return nil, err
	}
	w.layer = path.Join(capsuleModule, "images", name)
	return w, nil
}

// newWorkspace returns a workspace that holds the embedded source.
func newWorkspace(source string) (*workspace, error) {
	guest, err := guestSource()
	if err != nil {
		return nil, err
	}
	definition, err := modfile.Parse("go.mod", guest["go.mod"], nil)
	if err != nil {
		return nil, err
	}
	w := &workspace{
		source: source, files: tree{}, origins: map[string]string{},
		versions: map[string]string{}, replaced: map[module.Version]module.Version{},
	}
	w.files.add(copyOf(capsuleModule), guest)
	w.addModule(capsuleModule, definition, guest["go.sum"])
	w.require(capsuleModule, capsuleVersion)
	return w, nil
}

// copyOf returns the workspace's folder for a local module or package.
func copyOf(importPath string) string { return path.Join(modulesDir, importPath) }

// addModule declares a local module. Its requirements go to the main module,
// and its own go.mod keeps only the version of the language.
func (w *workspace) addModule(name string, definition *modfile.File, sums []byte) {
	text := "module " + modfile.AutoQuote(name) + "\n"
	if definition.Go != nil {
		declared := "go" + definition.Go.Version
		text += "go " + strings.TrimPrefix(version.Lang(declared), "go") + "\n"
		if version.Compare(declared, "go"+w.goVersion) > 0 {
			w.goVersion = definition.Go.Version
		}
	}
	w.files[path.Join(copyOf(name), "go.mod")] = []byte(text)
	w.files["go.sum"] = slices.Concat(w.files["go.sum"], sums, []byte("\n"))
	w.replaced[module.Version{Path: name}] = module.Version{Path: "./" + copyOf(name)}

	_, major, _ := module.SplitPathVersion(name)
	w.require(name, semver.Canonical(max(module.PathMajorPrefix(major), "v0")))
	for _, required := range definition.Require {
		if required.Mod.Path != capsuleModule {
			w.require(required.Mod.Path, required.Mod.Version)
		}
	}
}

// require keeps the highest version asked for, as the go command does.
func (w *workspace) require(name, version string) {
	if semver.Compare(version, w.versions[name]) > 0 {
		w.versions[name] = version
	}
}

// withMain returns every file of a build, and the import path of its main
// package. That lies below the layer, which may be an internal package.
func (w *workspace) withMain(template string) (tree, string) {
	main := w.layer + "/capsule-main"
	files := maps.Clone(w.files)
	files["go.mod"] = w.goMod()
	files[path.Join(copyOf(main), "main.go")] = fmt.Appendf(nil, template, w.layer)
	return files, main
}

func (w *workspace) goMod() []byte {
	var lines []string
	for name, version := range w.versions {
		lines = append(lines, "require "+directive(module.Version{Path: name, Version: version}))
	}
	for old, replacement := range w.replaced {
		lines = append(lines, "replace "+directive(old)+" => "+directive(replacement))
	}
	slices.Sort(lines)
	return fmt.Appendf(nil, "module capsule.example/image\ngo %s\n%s\n", w.goVersion, strings.Join(lines, "\n"))
}

func directive(m module.Version) string {
	return strings.TrimSpace(modfile.AutoQuote(m.Path) + " " + m.Version)
}
