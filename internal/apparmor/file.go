package apparmor

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"capsule.example/capsule/internal/home"
)

// file is a file of rules as it was found.
type file struct {
	path    string
	exists  bool
	content []byte
	mode    fs.FileMode
}

// readFile follows links, so that a write keeps an administrator's link.
func readFile(path string) (file, error) {
	resolved, err := filepath.EvalSymlinks(path)
	if errors.Is(err, fs.ErrNotExist) {
		return file{path: path, mode: 0o644}, nil
	} else if err != nil {
		return file{}, err
	}
	info, err := os.Stat(resolved)
	if err != nil {
		return file{}, err
	}
	content, err := os.ReadFile(resolved)
	return file{resolved, true, content, info.Mode().Perm()}, err
}

// write leaves a file alone that has this content already.
func (f file) write(content []byte) error {
	if now, err := os.ReadFile(f.path); err == nil && bytes.Equal(now, content) {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(f.path), 0o755); err != nil {
		return err
	}
	return home.WriteFile(f.path, content, f.mode)
}

func (f file) restore() error {
	if !f.exists {
		return home.RemoveFile(f.path)
	}
	return f.write(f.content)
}

func hasLine(text []byte, line string) bool { return len(withoutLine(text, line)) < len(text) }

// withLine puts line first, since the last line of text may have no end.
func withLine(text []byte, line string) []byte {
	if hasLine(text, line) {
		return text
	}
	return slices.Concat([]byte(line+"\n"), text)
}

func withoutLine(text []byte, line string) (rest []byte) {
	for each := range bytes.Lines(text) {
		if string(bytes.TrimSpace(each)) != line {
			rest = append(rest, each...)
		}
	}
	return rest
}
