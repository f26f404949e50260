//go:build linux

package launcher

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"capsule.example/capsule/orchestrator/internal/hypervisor"
)

const (
	// spareSuffix is the number of random characters in a spare name. No more fit
	// in hypervisor.MaxRuntimeDir.
	spareSuffix = 8
	// lockPatience waits out a cleaner, which locks each folder that it looks into.
	lockPatience = 2 * time.Second
)

// RuntimeDir is a folder for sockets that this process alone uses. It holds a
// flock on it, which also makes systemd-tmpfiles pass it over; see tmpfiles.d(5).
type RuntimeDir struct {
	Path string
	// Refusal says why the folder does not have its usual name, if it does not.
	Refusal error

	info  fs.FileInfo
	locks []*os.File
	kept  []string
}

// HoldRuntimeDir is MakeRuntimeDir, but takes a spare name if someone else has
// the usual one. It finds the folder of a killed launcher under either.
func HoldRuntimeDir(dir string) (*RuntimeDir, error) {
	dir, err := canonical(dir)
	if err != nil {
		return nil, err
	}
	usual := runtimeDirOf(dir)
	spares, _ := filepath.Glob(usual + "-*") // the pattern is well formed
	for _, path := range spares {
		if held, err := holdRuntimeDir(path); err == nil {
			return held, nil
		}
	}
	held, refusal := holdRuntimeDir(usual)
	if refusal == nil {
		return held, nil
	}
	if held, err = holdRuntimeDir(usual + "-" + rand.Text()[:spareSuffix]); err != nil {
		return nil, err
	}
	held.Refusal = refusal
	return held, nil
}

func holdRuntimeDir(path string) (*RuntimeDir, error) {
	if err := claimRuntimeDir(path); err != nil {
		return nil, err
	}
	r := &RuntimeDir{Path: path}
	err := r.lock(path)
	if err == nil {
		r.info, err = r.locks[0].Stat()
	}
	if err == nil {
		err = r.Check()
	}
	if err != nil {
		r.Release()
		return nil, err
	}
	return r, nil
}

func (r *RuntimeDir) lock(path string) error {
	folder, err := os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	r.locks = append(r.locks, folder)
	for giveUp := time.Now().Add(lockPatience); ; time.Sleep(acceptPause) {
		if err := syscall.Flock(int(folder.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); !errors.Is(err, syscall.EWOULDBLOCK) {
			return nil // a file system may have no locks
		} else if time.Now().After(giveUp) {
			return fmt.Errorf("another process is using %q", path)
		}
	}
}

// Keep makes Check want these sockets, and what the launcher's driver has made.
// A cleaner that is pointed at the folder itself ignores the folder's lock, so
// the folders in it are locked too.
func (r *RuntimeDir) Keep(sockets ...string) {
	r.kept = slices.Clone(sockets)
	for _, name := range hypervisor.RuntimeFiles() {
		path := filepath.Join(r.Path, name)
		if info, err := os.Lstat(path); err == nil {
			if r.kept = append(r.kept, name); info.IsDir() {
				_ = r.lock(path) // whoever else has the lock keeps cleaners away as well
			}
		}
	}
}

// ErrRuntimeDirLost is in the errors of Check.
var ErrRuntimeDirLost = errors.New("removed while the host ran")

// Check fails if the folder, or something that is kept in it, has been removed.
func (r *RuntimeDir) Check() error {
	if info, err := os.Lstat(r.Path); err != nil || !os.SameFile(info, r.info) || hypervisor.CheckRuntimeDir(r.Path) != nil {
		return fmt.Errorf("%q was %w", r.Path, ErrRuntimeDirLost)
	}
	for _, name := range r.kept {
		path := filepath.Join(r.Path, name)
		if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%q was %w", path, ErrRuntimeDirLost)
		}
	}
	return nil
}

// Release lets go of the folder, and removes it if it is empty.
func (r *RuntimeDir) Release() {
	if info, err := os.Lstat(r.Path); err == nil && r.info != nil && os.SameFile(info, r.info) {
		_ = syscall.Rmdir(r.Path)
	}
	for _, folder := range r.locks {
		// Closing would not do: a child that is being forked shares the descriptor.
		_ = syscall.Flock(int(folder.Fd()), syscall.LOCK_UN)
		folder.Close()
	}
}
