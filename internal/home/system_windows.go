package home

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/windows"
)

// Exposed is always false: Windows has no mode bits, and a file inherits the
// access list of the user's profile.
func Exposed(fs.FileInfo) bool { return false }

func lockFile(file *os.File) error {
	const flags = windows.LOCKFILE_EXCLUSIVE_LOCK | windows.LOCKFILE_FAIL_IMMEDIATELY
	err := windows.LockFileEx(windows.Handle(file.Fd()), flags, 0, 1, 0, new(windows.Overlapped))
	if errors.Is(err, windows.ERROR_LOCK_VIOLATION) {
		return ErrLocked
	}
	return err
}

func unlockFile(file *os.File) {
	_ = windows.UnlockFileEx(windows.Handle(file.Fd()), 0, 1, 0, new(windows.Overlapped))
}

// SyncFolder does nothing: Windows cannot sync a folder.
func SyncFolder(string) error { return nil }
