package host

import (
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/runtime/wire"
)

// homeKeys follows the keys whose private halves are in the home's keyring. A
// public key that was merely imported gives its holder nothing.
type homeKeys struct {
	home home.Home

	mu sync.Mutex
	// files is by the key's name.
	files   map[string]homeKey
	counted map[wire.Key]bool
	changed time.Time
}

type homeKey struct {
	changed time.Time
	entry   keyring.Entry
}

// has reads the keyring only if it may have changed, and then only the files that have.
func (k *homeKeys) has(key wire.Key) bool {
	// Two changes within one step of the file system's clock leave one time.
	const clockStep = 2 * time.Second
	k.mu.Lock()
	defer k.mu.Unlock()
	dir := k.home.Path("keys")
	info, err := os.Stat(dir)
	if err != nil {
		return false
	}
	if info.ModTime().Equal(k.changed) {
		return k.counted[key]
	}
	if k.changed = info.ModTime(); time.Since(k.changed) < clockStep {
		k.changed = time.Time{}
	}
	entries, _ := os.ReadDir(dir)
	files, ring := map[string]homeKey{}, keyring.Open(k.home)
	k.counted = map[wire.Key]bool{}
	for _, entry := range entries {
		name, valid := home.NameOfFile(strings.TrimSuffix(entry.Name(), filepath.Ext(entry.Name())))
		info, err := entry.Info()
		if !valid || err != nil {
			continue
		}
		file := k.files[name]
		if !file.changed.Equal(info.ModTime()) || time.Since(file.changed) < clockStep {
			// One damaged file must not lock the other keys out.
			if file.entry, err = ring.Lookup(name); err != nil {
				continue
			}
		}
		file.changed = info.ModTime()
		if files[name] = file; file.entry.Private {
			k.counted[file.entry.Public] = true
		}
	}
	k.files = files
	return k.counted[key]
}
