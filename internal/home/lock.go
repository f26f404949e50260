package home

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"
)

// ErrLocked is TryLock's answer when the lock has a holder.
var ErrLocked = errors.New("locked by another process")

const maxLockPause = 100 * time.Millisecond

// TryLock takes the exclusive lock named by path, which it creates if need be.
// The lock ends with unlock or with the process. The file stays.
func TryLock(path string) (unlock func(), err error) {
	if err := MakeFolder(filepath.Dir(path)); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if err := lockFile(file); err != nil {
		file.Close()
		return nil, &os.PathError{Op: "lock", Path: path, Err: err}
	}
	return func() {
		unlockFile(file)
		file.Close()
	}, nil
}

// Lock is TryLock, but waits for the holder until ctx ends.
func Lock(ctx context.Context, path string) (unlock func(), err error) {
	// A blocking system call could not be cancelled, so this asks again.
	for pause := time.Millisecond; ; pause = min(2*pause, maxLockPause) {
		unlock, err := TryLock(path)
		if !errors.Is(err, ErrLocked) {
			return unlock, err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, errors.Join(err, ctx.Err())
		}
	}
}
