package host

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"capsule.example/capsule/orchestrator/internal/proc"
	"capsule.example/capsule/runtime/wire"
)

// Whatever a folder says of processes is copied with it. So a launcher counts as
// a folder's own only if the kernel shows that it has that folder's runLock.

// relation is what a launcher is to a folder.
type relation int

const (
	launcherEnded relation = iota
	launcherOwn
	// launcherOfOriginal runs the folder of which this one is a copy.
	launcherOfOriginal
	// launcherOfLinked does too, and the copy's files are hard links to its own.
	launcherOfLinked
)

// recorded returns what statusFile says, or nothing.
func (f folder) recorded() running {
	r, _ := readFile[running](f.path(statusFile))
	return r
}

func (f folder) runs(r running) bool { return f.relationOf(r) == launcherOwn }

// originalRuns reports whether the folder was copied from a host that still runs.
func (f folder) originalRuns() bool {
	relation := f.relationOf(f.recorded())
	return relation == launcherOfOriginal || relation == launcherOfLinked
}

func (f folder) relationOf(r running) relation {
	if !r.alive() {
		return launcherEnded
	}
	relation, err := f.relationByFiles(r.LauncherPID)
	if err != nil && slices.Contains(f.lockHolders(), r.LauncherPID) {
		relation = launcherOwn
	}
	// Asked last, since a launcher that is dying has no files either.
	if process, err := proc.Find(r.LauncherPID); err != nil || !process.Running() {
		return launcherEnded
	}
	return relation
}

// relationByFiles fails if the files of the process are not ours to see.
func (f folder) relationByFiles(pid int) (relation, error) {
	process := "/proc/" + strconv.Itoa(pid)
	descriptors, err := os.ReadDir(process + "/fd")
	for _, descriptor := range descriptors {
		link := process + "/fd/" + descriptor.Name()
		target, linkErr := os.Readlink(link)
		if errors.Is(linkErr, fs.ErrPermission) {
			err = linkErr
		}
		if filepath.Base(strings.TrimSuffix(target, " (deleted)")) != runLock {
			continue
		}
		// The folder settles it where the lock has no name left, or several.
		switch lock, same := sameFile(link, f.path(runLock)); {
		case same && lock.Nlink == 1, isSameFile(process+"/root"+filepath.Dir(target), f.path("")):
			return launcherOwn, nil
		case same:
			return launcherOfLinked, nil
		}
	}
	return launcherOfOriginal, err
}

func sameFile(a, b string) (first syscall.Stat_t, same bool) {
	var second syscall.Stat_t
	same = syscall.Stat(a, &first) == nil && syscall.Stat(b, &second) == nil && first.Dev == second.Dev && first.Ino == second.Ino
	return first, same
}

func isSameFile(a, b string) bool {
	_, same := sameFile(a, b)
	return same
}

// lockHolders may also name the holder of a lock on another file system.
func (f folder) lockHolders() []int {
	var lock syscall.Stat_t
	if syscall.Stat(f.path(runLock), &lock) != nil {
		return nil
	}
	return proc.LockHolders(lock.Ino)
}

// findLauncher also finds one whose statusFile is lost or overwritten.
func (f folder) findLauncher() (running, relation) {
	r := f.recorded()
	relation := f.relationOf(r)
	if relation == launcherOwn {
		return r, relation
	}
	for _, pid := range f.lockHolders() {
		holder := running{LauncherPID: pid, Start: startOf(pid)}
		if relation, _ := f.relationByFiles(pid); relation != launcherOfOriginal {
			return holder, relation
		}
	}
	return r, relation
}

func (f folder) errLinked() error {
	return wire.Errorf(wire.Failed, "the files of the host %s are hard links to those of a host that is running", f.name).
		WithHint("make a real copy, with `cp -a`")
}

// explainCopy adds why the address of a copy is taken.
func (f folder) explainCopy(err error) error {
	if !f.originalRuns() {
		return err
	}
	return wire.Errorf(wire.Failed, "the host %s is a copy of one that is running, as process %d: %v", f.name, f.recorded().LauncherPID, err).
		WithHint("use the original home, or stop the host there first")
}
