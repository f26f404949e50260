package host

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

// copyHome copies the home with cp, and returns a world of the copy.
func (w *world) copyHome(flags string) *world {
	copied := *w
	copied.home = filepath.Join(w.TempDir(), "copy")
	eventually(w, "no file goes while it is copied", func() bool {
		return os.RemoveAll(copied.home) == nil && exec.Command("cp", flags, w.home, copied.home).Run() == nil
	})
	w.Cleanup(func() { check(w, Stop(context.Background(), copied.home, "")) })
	return &copied
}

func (w *world) wantAlive(processes map[int]string) {
	w.Helper()
	for pid, start := range processes {
		if startOf(pid) != start {
			w.Fatalf("process %d has ended", pid)
		}
	}
}

// asReleased rewrites a copy's list of processes in the format of version 1.
func (w *world) asReleased(at Status) {
	dir := filepath.Join(w.path(at, launcherDir), "processes")
	for _, entry := range must(os.ReadDir(dir)) {
		fields := strings.Fields(entry.Name())
		check(w, os.Rename(filepath.Join(dir, entry.Name()), filepath.Join(dir, fmt.Sprintf("v1 %s %s %s", fields[1], fields[2], fields[3]))))
	}
}

func TestCopyOfARunningHomeLeavesTheOriginalAlone(t *testing.T) {
	t.Parallel()
	w, ctx := newWorld(t), t.Context()
	at := w.start("", Settings{})
	ref := w.install(at, "card", w.settings(nil, at))
	processes := family(at.LauncherPID)

	copied, linked := w.copyHome("-a"), w.copyHome("-al")
	copied.asReleased(at)
	for _, other := range []*world{copied, linked} {
		if must(Lookup(other.home, "")).Running {
			t.Error("a copy counts as running")
		}
		check(t, Stop(ctx, other.home, ""))
		if reached := must(Ensure(ctx, other.home, "")); reached.Address != at.Address {
			t.Errorf("commands in a copy go to %q", reached.Address)
		}
	}
	wantError(t, errOf(Start(ctx, Config{Home: linked.home})), wire.Failed, "hard links")
	wantError(t, Run(ctx, Config{Home: linked.home}), wire.Failed, "hard links")
	wantError(t, errOf(Start(ctx, Config{Home: copied.home})), wire.Failed, "is a copy of one that is running")
	wantError(t, Run(ctx, Config{Home: copied.home}), wire.Failed, "is a copy of one that is running")
	w.wantAlive(processes)

	// The second has only its list of processes to tell that it is a copy.
	partial := w.copyHome("-a")
	check(t, os.Remove(partial.path(at, statusFile)))
	for _, other := range []*world{copied, partial} {
		own := other.start("", Settings{Listen: "127.0.0.1:0", Driver: processDriver})
		other.stopAndCheck(own, family(own.LauncherPID))
		w.wantAlive(processes)
	}
	check(t, w.call(at, ref))
	if !must(Lookup(w.home, "")).Running {
		t.Error("the original does not count as running")
	}
}

func TestHostIsFoundByAnyPathAndWithoutItsFiles(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	byLink := *w
	byLink.home = filepath.Join(t.TempDir(), "link")
	for _, lost := range []string{"", statusFile, runLock} {
		check(t, os.Symlink(w.home, byLink.home))
		at := byLink.start("", Settings{Driver: processDriver})
		check(t, os.Remove(byLink.home))
		if !must(Lookup(w.home, "")).Running {
			t.Error("the host does not count as running by its real path")
		}
		if lost != "" {
			check(t, os.Remove(w.path(at, lost)))
		}
		wantError(t, Run(t.Context(), Config{Home: w.home}), wire.Unavailable, "already running")
		w.stopAndCheck(at, family(at.LauncherPID))
	}
}

func TestHostEndsWhenItsHomeIsMoved(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	at := w.start("", Settings{})
	ref := w.install(at, "card", w.settings(nil, at))
	check(t, w.call(at, ref))
	processes, before := family(at.LauncherPID), w.home
	w.home += "-moved"
	check(t, os.Rename(before, w.home))
	eventually(t, "the host has ended", func() bool { return startOf(at.LauncherPID) != processes[at.LauncherPID] })
	for pid, start := range processes {
		if startOf(pid) == start {
			t.Errorf("process %d outlives the host", pid)
		}
	}
	if log := string(must(os.ReadFile(w.path(at, logFile)))); !strings.Contains(log, "was moved or removed") {
		t.Errorf("the log does not say why: %s", log)
	}
	if _, err := os.Stat(before); err == nil {
		t.Error("the host made its old home again")
	}
	w.wantLeft(must(Ensure(t.Context(), w.home, "")), ref, "99")
}
