package home

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

func TestDefault(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	t.Setenv("HOME", filepath.Join(dir, "user"))
	for _, c := range []struct{ own, xdg, want string }{
		{"relative", dir, "relative"},
		{"", filepath.Join(dir, "data"), "data/capsule"},
		{"", "relative", "user/.local/share/capsule"},
	} {
		t.Setenv(Variable, c.own)
		t.Setenv("XDG_DATA_HOME", c.xdg)
		if got, err := Default(); err != nil || got.Path() != filepath.Join(dir, c.want) {
			t.Errorf("%+v: got %s, %v", c, got, err)
		}
	}
}

func TestNames(t *testing.T) {
	for _, name := range []string{"", ".", "..", "a/b", `a\b`, "-a", ".a", "a.", "a b", "a:b", "é", "a\n", "a+b", strings.Repeat("a", 64)} {
		if wire.CodeOf(CheckName("key", name)) != wire.Invalid {
			t.Errorf("%q passes", name)
		}
	}
	folded := map[string]bool{"con": true, "nul.x": true}
	for _, name := range []string{"a", "A", "con", "Con", "nul.x", "_9-a.b", strings.Repeat("A", 63)} {
		file := FileName(name)
		if back, ok := NameOfFile(file); CheckName("key", name) != nil || !ok || back != name || folded[strings.ToLower(file)] {
			t.Errorf("%q is stored as %q, and read back as %q", name, file, back)
		}
		folded[strings.ToLower(file)] = true
	}
}

func TestOneOfManyCreatorsWins(t *testing.T) {
	path := filepath.Join(t.TempDir(), strings.Repeat("deep/", 50), "file")
	var winners, winner atomic.Int32
	var group sync.WaitGroup
	for i := range 8 {
		group.Go(func() {
			if err := CreateFile(path, []byte{byte(i)}, 0o600); err == nil {
				winners.Add(1)
				winner.Store(int32(i))
			} else if !errors.Is(err, fs.ErrExist) {
				t.Error(err)
			}
		})
	}
	group.Wait()
	if got, _ := os.ReadFile(path); winners.Load() != 1 || int32(got[0]) != winner.Load() {
		t.Errorf("%d winners, and the file holds %v", winners.Load(), got)
	}
	if err := WriteFile(path, []byte("new"), 0o640); err != nil {
		t.Fatal(err)
	}
	got, _ := os.ReadFile(path)
	info, _ := os.Stat(path)
	if files, _ := os.ReadDir(filepath.Dir(path)); string(got) != "new" || info.Mode().Perm() != 0o640 || len(files) != 1 {
		t.Errorf("got %q, mode %v, files %v", got, info.Mode(), files)
	}
}

func TestLock(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "lock")
	unlock, err := TryLock(path)
	if err != nil {
		t.Fatal(err)
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Lock(ended, path); !errors.Is(err, ErrLocked) || !errors.Is(err, context.Canceled) {
		t.Errorf("a held lock gave %v", err)
	}
	go unlock()
	if unlock, err = Lock(t.Context(), path); err != nil {
		t.Fatal(err)
	}
	unlock()
}
