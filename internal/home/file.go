package home

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

const folderMode = 0o700

// WriteFile replaces the file at path, making its folder if need be. A reader,
// or a crash, finds the old content or the new, and the new once it returns.
func WriteFile(path string, data []byte, mode fs.FileMode) error {
	return publish(path, data, mode, os.Rename)
}

// CreateFile is WriteFile, but fails with fs.ErrExist in place of replacing.
func CreateFile(path string, data []byte, mode fs.FileMode) error {
	return publish(path, data, mode, func(draft, path string) error {
		err := os.Link(draft, path)
		if err == nil || errors.Is(err, fs.ErrExist) {
			return err
		}
		// Some file systems have no hard links: claim the name, then fill it.
		claim, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, mode)
		if err != nil {
			return err
		}
		claim.Close()
		return os.Rename(draft, path)
	})
}

// RemoveFile durably removes the file at path, if there is one.
func RemoveFile(path string) error {
	if err := os.Remove(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return SyncFolder(filepath.Dir(path))
}

// MakeFolder durably makes a private folder and its missing parents.
func MakeFolder(dir string) error {
	if info, err := os.Stat(dir); err == nil && info.IsDir() {
		return nil
	}
	parent := filepath.Dir(dir)
	if parent != dir {
		if err := MakeFolder(parent); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(dir, folderMode); err != nil {
		return err
	}
	return SyncFolder(parent)
}

func publish(path string, data []byte, mode fs.FileMode, move func(draft, path string) error) error {
	dir := filepath.Dir(path)
	if err := MakeFolder(dir); err != nil {
		return err
	}
	draft, err := os.CreateTemp(dir, ".draft-*")
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	_, err = draft.Write(data)
	if err = errors.Join(err, draft.Chmod(mode), draft.Sync(), draft.Close()); err != nil {
		return err
	}
	if err := move(draft.Name(), path); err != nil {
		return err
	}
	return SyncFolder(dir)
}
