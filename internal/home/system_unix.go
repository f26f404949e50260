//go:build unix

package home

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
)

// Exposed reports whether users other than its owner have rights to a file.
func Exposed(info fs.FileInfo) bool { return info.Mode().Perm()&0o077 != 0 }

func lockFile(file *os.File) error {
	err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return ErrLocked
	}
	return err
}

// Closing is not enough while a child between fork and exec shares the file.
func unlockFile(file *os.File) { _ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN) }

// SyncFolder makes the names in dir durable, where that can be done.
func SyncFolder(dir string) error {
	folder, err := os.Open(dir)
	if errors.Is(err, fs.ErrPermission) {
		return nil // a folder that can be written but not listed
	} else if err != nil {
		return err
	}
	defer folder.Close()
	// Some file systems cannot sync a folder.
	if err := folder.Sync(); err != nil && !errors.Is(err, syscall.EINVAL) && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil
}
