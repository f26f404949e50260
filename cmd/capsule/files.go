package main

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/runtime/wire"
)

// standardStream stands for standard input or output in place of a path.
const standardStream = "-"

const (
	publicFile  fs.FileMode = 0o644
	privateFile fs.FileMode = 0o600
)

// save gives path what write produces, whole or not at all. No path is standard output.
func (o *output) save(path string, mode fs.FileMode, write func(io.Writer) error) error {
	if namesNoFile(path) || isStandardOutput(path) {
		o.reported = true
		return write(o.stdout)
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		// A device or a pipe must not be replaced.
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return wire.Errorf(wire.Invalid, "%v", err)
		}
		return errors.Join(write(file), file.Close())
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	file, err := os.CreateTemp(filepath.Dir(path), ".capsule-*")
	if err != nil {
		return wire.Errorf(wire.Invalid, "%s cannot be written: %v", path, errors.Unwrap(err))
	}
	defer os.Remove(file.Name())
	defer file.Close()
	if err := write(file); err != nil {
		return err
	}
	if err := errors.Join(file.Chmod(mode), file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	return home.SyncFolder(filepath.Dir(path))
}

func namesNoFile(path string) bool { return path == "" || path == standardStream }

// isStandardOutput finds /dev/stdout, which may lead to a regular file.
func isStandardOutput(path string) bool {
	named, namedErr := os.Stat(path)
	standard, err := os.Stdout.Stat()
	return namedErr == nil && err == nil && named.Mode().IsRegular() && os.SameFile(named, standard)
}

// saveText is saveBytes for what others have written, which a terminal must not obey.
func (o *output) saveText(path string, text []byte) error {
	if namesNoFile(path) && isTerminal(o.stdout) {
		text = []byte(plain(string(text)))
	}
	return o.saveBytes(path, privateFile, text)
}

func (o *output) saveBytes(path string, mode fs.FileMode, content []byte) error {
	return o.save(path, mode, func(w io.Writer) error {
		_, err := io.Copy(w, bytes.NewReader(content))
		return err
	})
}

// saved reports a file that was written, unless it went to standard output.
func (o *output) saved(path string) error {
	if o.reported {
		return nil
	}
	return report(o, map[string]string{"file": path}, func(p page) { p.linef("Wrote %s.", path) })
}

func openInput(path string) (*os.File, error) {
	if path == standardStream {
		return os.Stdin, nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, wire.Errorf(wire.Invalid, "%s cannot be read: %v", path, errors.Unwrap(err))
	}
	return file, nil
}

func readInput(path string, limit int) ([]byte, error) {
	file, err := openInput(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	switch {
	case err != nil:
		return nil, wire.Errorf(wire.Invalid, "%v", err)
	case len(content) > limit:
		return nil, wire.Errorf(wire.Limit, "%s is over the limit of %d bytes", path, limit)
	}
	return content, nil
}
