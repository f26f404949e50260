package builder

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"capsule.example/capsule"
	"capsule.example/capsule/runtime/wire"
)

// tree holds files by their slash-separated paths. It has no times, modes or
// owners, so none of those can reach an image.
type tree map[string][]byte

// guestSource is the embedded source without its tests. Callers only read it.
var guestSource = sync.OnceValues(func() (tree, error) { return withoutTests(capsule.GuestSource) })

func withoutTests(source fs.FS) (tree, error) {
	files := tree{}
	err := fs.WalkDir(source, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case entry.IsDir() && entry.Name() == "testdata":
			err = fs.SkipDir
		case !entry.IsDir() && !isTest(name):
			files[name], err = fs.ReadFile(source, name)
		}
		return err
	})
	return files, err
}

func isTest(name string) bool { return strings.HasSuffix(name, "_test.go") }

// add puts files into t under dir.
func (t tree) add(dir string, files tree) {
	for name, content := range files {
		t[path.Join(dir, name)] = content
	}
}

// digest hashes settings and every file.
func (t tree) digest(settings ...string) wire.Digest {
	hash := sha256.New()
	fmt.Fprintf(hash, "%q\n", settings)
	for _, name := range slices.Sorted(maps.Keys(t)) {
		fmt.Fprintf(hash, "%q %d\n", name, len(t[name]))
		hash.Write(t[name])
	}
	return wire.Digest(hash.Sum(nil))
}

func (t tree) write(dir string) error {
	for name, content := range t {
		target := filepath.Join(dir, filepath.FromSlash(name))
		if err := os.MkdirAll(filepath.Dir(target), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(target, content, 0o644); err != nil {
			return err
		}
	}
	return nil
}
