// Package contract holds the source to what a release has promised: the Go API,
// the order of the folders, and the rows of the built-in layers. It boots nothing.
package contract

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const (
	module     = "capsule.example/capsule"
	repository = "../.."
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// folders returns the first column of the table in docs/architecture.md.
func folders(t *testing.T) (order []string) {
	_, table, _ := strings.Cut(string(must(os.ReadFile(filepath.Join(repository, "docs", "architecture.md")))), "| Folder |")
	table, _, _ = strings.Cut(table, "\n\n")
	for _, row := range regexp.MustCompile("(?m)^\\| `([a-z]+)").FindAllStringSubmatch(table, -1) {
		order = append(order, row[1])
	}
	if len(order) == 0 {
		t.Fatal("docs/architecture.md has no table of folders")
	}
	return order
}

func topOf(path string) string {
	top, _, _ := strings.Cut(path, "/")
	return top
}

func TestImportsRunDownTheTableOfFolders(t *testing.T) {
	order, checked := folders(t), 0
	allowed := func(file, imported string) bool {
		from, to := topOf(file), topOf(imported)
		switch {
		case from == "integration" || from == to:
			return true
		case from == "examples":
			return slices.Contains(supported, imported)
		case imported == "": // the source of guests
			return from == "builder"
		}
		return to != "integration" && slices.Contains(order, from) && slices.Index(order, from) < slices.Index(order, to)
	}
	// Reading the files covers every build tag.
	err := fs.WalkDir(os.DirFS(repository), ".", func(file string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && file != "." && (file[0] == '.' || file == "bin" || file == "dist"):
			return fs.SkipDir
		case !strings.HasSuffix(file, ".go") || strings.HasSuffix(file, "_test.go"):
			return nil
		}
		for _, spec := range must(parser.ParseFile(token.NewFileSet(), filepath.Join(repository, file), nil, parser.ImportsOnly)).Imports {
			if imported, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, "\"`"), module); ours {
				if checked++; !allowed(file, strings.TrimPrefix(imported, "/")) {
					t.Errorf("%s imports %s", file, spec.Path.Value)
				}
			}
		}
		return nil
	})
	if err != nil || checked == 0 {
		t.Errorf("checked %d imports: %v", checked, err)
	}
}
