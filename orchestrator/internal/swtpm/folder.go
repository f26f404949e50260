//go:build linux

package swtpm

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/runtime/wire"
)

const (
	// workingDir is where swtpm keeps its state while it runs. Nothing in it
	// is synced or survives a restart; see store.
	workingDir = "running"
	// workingFile is swtpm's name for the permanent state of a TPM 2.0.
	workingFile = "tpm2-00.permall"

	// lockPatience lets the swtpm of a launcher that was just killed die.
	lockPatience = time.Second
	lockInterval = 20 * time.Millisecond
)

// folder is a vTPM's state folder, locked. swtpm inherits the lock.
type folder struct {
	path string
	lock *os.File
	// spare, if set, stands in for workingDir while useSpare is.
	spare    string
	useSpare bool
	// checkSpare, if set, fails once the path of spare may lead to another user's folder.
	checkSpare func() error
}

func lockFolder(ctx context.Context, path string, create bool) (*folder, error) {
	if create {
		if err := makeDurableDir(path); err != nil {
			return nil, fmt.Errorf("making the vTPM's folder: %w", err)
		}
	}
	lock, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errMissing(path)
	}
	if err != nil {
		return nil, fmt.Errorf("opening the vTPM's folder: %w", err)
	}
	for deadline := time.Now().Add(lockPatience); ; time.Sleep(lockInterval) {
		err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			return &folder{path: path, lock: lock}, nil
		}
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			lock.Close()
			return nil, fmt.Errorf("locking the vTPM's folder %q: %w", path, err)
		}
		if ctx.Err() != nil || time.Now().After(deadline) {
			lock.Close()
			return nil, wire.Errorf(wire.Unavailable, "the vTPM in %q is already running", path).
				WithHint("stop the capsule or the host that uses it")
		}
	}
}

func (f *folder) workingDir() string {
	if f.useSpare {
		return f.spare
	}
	return filepath.Join(f.path, workingDir)
}

func (f *folder) checkWorkingDir() error {
	if f.useSpare && f.checkSpare != nil {
		return f.checkSpare()
	}
	return nil
}

func (f *folder) removeWorkingDir() error {
	if err := f.checkWorkingDir(); err != nil {
		return err
	}
	return os.RemoveAll(f.workingDir())
}

// switchWorkingDir changes to the other place for the working copy, if there is one.
func (f *folder) switchWorkingDir() {
	_ = f.removeWorkingDir() // the next start removes it before use
	f.useSpare = !f.useSpare && f.spare != ""
}

// writeWorkingCopy gives swtpm state to start from. With none, it makes a new TPM.
func (f *folder) writeWorkingCopy(state []byte) error {
	err := f.removeWorkingDir()
	if err == nil {
		err = os.Mkdir(f.workingDir(), 0o700)
	}
	if err == nil && state != nil {
		err = os.WriteFile(filepath.Join(f.workingDir(), workingFile), state, 0o600)
	}
	if err != nil {
		return fmt.Errorf("preparing the vTPM's folder: %w", err)
	}
	return nil
}

func (f *folder) readWorkingCopy() ([]byte, error) {
	state, err := os.ReadFile(filepath.Join(f.workingDir(), workingFile))
	if err == nil {
		err = f.checkWorkingDir()
	}
	if err != nil {
		return nil, err
	}
	return state, nil
}

func (f *folder) release() error {
	err := f.removeWorkingDir()
	// Closing would not do: a child that is being forked shares the descriptor.
	return errors.Join(err, syscall.Flock(int(f.lock.Fd()), syscall.LOCK_UN), f.lock.Close())
}

// makeDurableDir syncs a folder that exists too: its maker may have been killed.
func makeDurableDir(path string) error {
	parent := filepath.Dir(filepath.Clean(path))
	if err := home.MakeFolder(parent); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return SyncDir(parent)
}

// SyncDir makes the names in a folder durable. Unlike package home it passes over
// no failure: a vTPM, or a folder above it, that loses a name has been rolled back.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

const lostHint = "the host's operator must put back its newest state, since an older one is a rollback; see docs/recovery.md"

func errMissing(path string) error {
	return wire.Errorf(wire.Untrusted, "the vTPM's state is missing from %q", path).WithHint(lostHint)
}
