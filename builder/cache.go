package builder

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"capsule.example/capsule/runtime/wire"
)

const (
	programsDir = "programs-v1"
	workDirs    = "work"

	programLifetime = 30 * 24 * time.Hour // since its last use
	workLifetime    = 24 * time.Hour      // for what a killed build left
)

// cache keeps compiled programs. The folder of one is named for the digest of
// all its inputs, and its file for the digest of its content, so damage shows
// and writers need no lock.
type cache struct{ dir string }

type entry struct {
	path    string
	content []byte
}

func nameOf(content []byte) string {
	return wire.Digest(sha256.Sum256(content)).String() + executableSuffix()
}

func (c cache) find(key wire.Digest) (entry, bool) {
	dir := filepath.Join(c.dir, programsDir, key.String())
	files, _ := os.ReadDir(dir) // an unreadable entry is a missing one
	for _, file := range files {
		path := filepath.Join(dir, file.Name())
		if content, err := os.ReadFile(path); err == nil && nameOf(content) == file.Name() {
			_ = os.Chtimes(dir, time.Time{}, time.Now()) // only trim reads it
			return entry{path, content}, true
		}
	}
	return entry{}, false
}

// adopt moves the file at built into the cache, over a damaged one if need be.
func (c cache) adopt(key wire.Digest, built string) (entry, error) {
	content, err := os.ReadFile(built)
	if err != nil {
		return entry{}, cacheError(err)
	}
	path := filepath.Join(c.dir, programsDir, key.String(), nameOf(content))
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return entry{}, cacheError(err)
	}
	if err := os.Rename(built, path); err != nil {
		// Windows does not replace a file that another process has open.
		if cached, found := c.find(key); found {
			return cached, nil
		}
		return entry{}, cacheError(err)
	}
	return entry{path, content}, nil
}

// workDir makes a folder, on the cache's file system, for the caller to remove.
func (c cache) workDir() (string, error) {
	parent := filepath.Join(c.dir, workDirs)
	if err := os.MkdirAll(parent, 0o700); err != nil {
		return "", cacheError(err)
	}
	dir, err := os.MkdirTemp(parent, "")
	if err != nil {
		return "", cacheError(err)
	}
	return dir, nil
}

// trim removes what has long been unused, as far as it can.
func (c cache) trim() {
	for name, lifetime := range map[string]time.Duration{programsDir: programLifetime, workDirs: workLifetime} {
		dirs, _ := os.ReadDir(filepath.Join(c.dir, name))
		for _, dir := range dirs {
			if info, err := dir.Info(); err == nil && time.Since(info.ModTime()) > lifetime {
				_ = os.RemoveAll(filepath.Join(c.dir, name, dir.Name()))
			}
		}
	}
}

func cacheError(err error) error { return fmt.Errorf("cannot use the build cache: %w", err) }
