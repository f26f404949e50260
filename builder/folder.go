package builder

import (
	"errors"
	"fmt"
	"go/build"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/mod/modfile"
	"golang.org/x/mod/module"

	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

// looseModule names a folder that belongs to no module.
const looseModule = "capsule.example/layer"

var sourceExtensions = []string{".go", ".s", ".h", ".syso"}

// copier brings a layer's folder, and the local packages that it imports, into a
// workspace. It only reads the user's files.
type copier struct {
	*workspace
	// roots gives the folder of each local module.
	roots  map[string]string
	copied map[string]bool
	room   int64
}

func folderWorkspace(source string) (*workspace, error) {
	w, err := newWorkspace(source)
	if err != nil {
		return nil, err
	}
	dir, err := filepath.Abs(source)
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	if err != nil {
		return nil, err
	}
	if entries, _ := fs.Glob(os.DirFS(dir), "*.go"); !slices.ContainsFunc(entries, func(name string) bool { return !isTest(name) }) {
		return nil, wire.Errorf(wire.Invalid, "the folder %q holds no Go package", source).
			WithHint("`capsule init --layer DIR` writes a data layer to start from")
	}
	c := &copier{workspace: w, roots: map[string]string{}, copied: map[string]bool{}, room: image.MaxSize}
	if err := c.locate(dir); err != nil {
		return nil, err
	}
	if err := module.CheckImportPath(w.layer); err != nil {
		return nil, wire.Errorf(wire.Invalid, "Go cannot import the folder %q: %v", source, err)
	}
	if err := c.copyPackage(w.layer); err != nil {
		return nil, err
	}
	return w, c.checkProvided()
}

// locate finds the module of the layer in dir, and so its import path.
func (c *copier) locate(dir string) error {
	root, found := moduleRoot(dir)
	if !found {
		c.layer, c.roots[looseModule] = looseModule, dir
		c.addModule(looseModule, &modfile.File{Go: &modfile.Go{Version: c.goVersion}}, nil)
		return nil
	}
	definition, sums, err := readModule(root)
	if err != nil {
		return err
	}
	relative, err := filepath.Rel(root, dir)
	if err != nil {
		return err
	}
	name := definition.Module.Mod.Path
	c.layer = path.Join(name, filepath.ToSlash(relative))
	if name == capsuleModule {
		// A layer in a checkout of capsule brings only its own folder.
		c.roots[c.layer] = dir
		maps.DeleteFunc(c.files, func(file string, _ []byte) bool { return strings.HasPrefix(file, copyOf(c.layer)+"/") })
		return nil
	}
	c.roots[name] = root
	c.addModule(name, definition, sums)
	return c.followReplacements(root, definition)
}

func (c *copier) followReplacements(root string, definition *modfile.File) error {
	for _, replace := range definition.Replace {
		name := replace.Old.Path
		applies := replace.Old.Version == "" || replace.Old.Version == c.versions[name]
		switch {
		case name == capsuleModule || c.roots[name] != "" || !applies:
		case replace.New.Version != "":
			c.replaced[replace.Old] = replace.New
		default:
			if err := module.CheckImportPath(name); err != nil {
				return wire.Errorf(wire.Invalid, "%s: %v", filepath.Join(root, "go.mod"), err)
			}
			dir := filepath.FromSlash(replace.New.Path)
			if !filepath.IsAbs(dir) {
				dir = filepath.Join(root, dir)
			}
			replacement, sums, err := readModule(dir)
			if err != nil {
				return fmt.Errorf("the replacement of %s: %w", name, err)
			}
			c.roots[name] = dir
			c.addModule(name, replacement, sums)
		}
	}
	return nil
}

func moduleRoot(dir string) (string, bool) {
	for {
		if info, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil && !info.IsDir() {
			return dir, true
		}
		if filepath.Dir(dir) == dir {
			return "", false
		}
		dir = filepath.Dir(dir)
	}
}

func readModule(dir string) (definition *modfile.File, sums []byte, err error) {
	name := filepath.Join(dir, "go.mod")
	text, err := readFile(name, image.MaxSize)
	if err == nil {
		definition, err = modfile.Parse(name, text, nil)
	}
	if err == nil && definition.Module == nil {
		err = fmt.Errorf("%s names no module", name)
	}
	if err == nil {
		if sums, err = readFile(filepath.Join(dir, "go.sum"), image.MaxSize); errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
	}
	if err != nil {
		return nil, nil, wire.Errorf(wire.Invalid, "%v", err)
	}
	return definition, sums, nil
}

// folderOf returns where a package lies, unless the go command is to find it.
func (c *copier) folderOf(importPath string) (string, bool) {
	if module.CheckImportPath(importPath) != nil {
		return "", false
	}
	for prefix := importPath; prefix != "."; prefix = path.Dir(prefix) {
		if root, local := c.roots[prefix]; local {
			return filepath.Join(root, filepath.FromSlash(strings.TrimPrefix(importPath, prefix))), true
		}
		if _, required := c.versions[prefix]; required {
			break
		}
	}
	return "", false
}

func (c *copier) copyPackage(importPath string) error {
	dir, local := c.folderOf(importPath)
	if !local || c.copied[importPath] {
		return nil
	}
	c.copied[importPath] = true
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil // checkProvided says who imports it
	}
	if err != nil {
		return err
	}
	c.origins[copyOf(importPath)] = dir
	for _, entry := range entries {
		name := entry.Name()
		if !entry.IsDir() && !isTest(name) && !isHidden(name) && slices.Contains(sourceExtensions, path.Ext(name)) {
			if err := c.copyFile(importPath, dir, name); err != nil {
				return err
			}
		}
	}

	// Every file counts, as the layer is compiled for this machine too. What is
	// wrong with one is for the compiler to say.
	anySystem := build.Context{Compiler: "gc", UseAllFiles: true, CgoEnabled: true}
	parsed, _ := anySystem.ImportDir(dir, 0)
	for _, pattern := range parsed.EmbedPatterns {
		if err := c.copyEmbedded(importPath, dir, pattern); err != nil {
			return err
		}
	}
	for _, imported := range parsed.Imports {
		if err := c.copyPackage(imported); err != nil {
			return err
		}
	}
	return nil
}

// copyEmbedded copies what a go:embed pattern matches.
func (c *copier) copyEmbedded(importPath, dir, pattern string) error {
	pattern, all := strings.CutPrefix(pattern, "all:")
	folder := os.DirFS(dir)
	matches, _ := fs.Glob(folder, pattern) // the go command reports a bad pattern
	for _, match := range matches {
		err := fs.WalkDir(folder, match, func(name string, entry fs.DirEntry, err error) error {
			skipped := name != match && !all && isHidden(path.Base(name))
			switch {
			case err != nil:
				return err
			case skipped && entry.IsDir():
				return fs.SkipDir
			case skipped || !entry.Type().IsRegular() || name == "go.mod":
				return nil
			}
			return c.copyFile(importPath, dir, name)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *copier) copyFile(importPath, dir, name string) error {
	content, err := readFile(filepath.Join(dir, filepath.FromSlash(name)), c.room)
	c.files[path.Join(copyOf(importPath), name)] = content
	c.room -= int64(len(content))
	return err
}

func isHidden(name string) bool { return strings.HasPrefix(name, ".") || strings.HasPrefix(name, "_") }
