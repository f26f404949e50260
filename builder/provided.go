package builder

import (
	"go/build"
	"path"
	"strings"

	"golang.org/x/mod/module"

	"capsule.example/capsule/runtime/wire"
)

// checkProvided refuses an import that no module of the workspace can hold. The
// go command would first download the go.mod of everything that capsule's own
// dependencies require, and without a network it would blame one of those.
func (c *copier) checkProvided() error {
	copiedPackages := map[string]bool{}
	for file := range c.files {
		if path.Ext(file) == ".go" {
			copiedPackages[path.Dir(file)] = true
		}
	}
	forGuest := build.Context{GOOS: guestProgram.system.os, GOARCH: guestProgram.system.arch, Compiler: "gc", ReleaseTags: build.Default.ReleaseTags}
	seen := map[string]bool{c.layer: true}
	for queue := []string{c.layer}; len(queue) > 0; queue = queue[1:] {
		dir, local := c.folderOf(queue[0])
		if !local {
			continue
		}
		parsed, _ := forGuest.ImportDir(dir, 0) // the compiler reports what is wrong
		for _, imported := range parsed.Imports {
			switch {
			case seen[imported]:
			case copiedPackages[copyOf(imported)]:
				seen[imported], queue = true, append(queue, imported)
			case !c.isForGoToFind(imported):
				return wire.Errorf(wire.Invalid, "the data layer %q does not build: %s imports %q, which no required module provides",
					c.source, parsed.ImportPos[imported][0], imported).
					WithHint("check the spelling, or run `go mod tidy` in the layer's folder")
			}
		}
	}
	return nil
}

// isForGoToFind reports whether a package may be a standard one, or in a module to download.
func (w *workspace) isForGoToFind(importPath string) bool {
	if first, _, _ := strings.Cut(importPath, "/"); !strings.Contains(first, ".") || module.CheckImportPath(importPath) != nil {
		return true
	}
	for prefix := importPath; prefix != "."; prefix = path.Dir(prefix) {
		_, required := w.versions[prefix]
		if copied := w.files[path.Join(copyOf(prefix), "go.mod")] != nil; required && !copied {
			return true
		}
	}
	return false
}
