package host

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/orchestrator/internal/launcher"
	"capsule.example/capsule/runtime/wire"
)

// wantWake puts a capsule to sleep and has a call wake it, which needs every socket.
func (w *world) wantWake(at Status, ref hubapi.Ref) {
	w.Helper()
	eventually(w, "a call wakes the capsule", func() bool {
		alice, err := hubapi.Connect(w.Context(), nil, at.Address, &at.Machine, w.alice)
		if err == nil {
			defer alice.Close()
			err = alice.Stop(w.Context(), ref)
		}
		if err == nil {
			_, err = ask(w, at, ref, w.alice, wire.OpStatus, wire.None{})
		}
		return err == nil
	})
}

// systemd-tmpfiles spares a folder that is under a flock, and a socket that the
// kernel lists by its path; see tmpfiles.d(5).
func wantSafeFromCleaners(t *testing.T, dir string) {
	t.Helper()
	for _, name := range []string{".", "g", "v"} {
		folder := must(os.Open(filepath.Join(dir, name)))
		if err := syscall.Flock(int(folder.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); !errors.Is(err, syscall.EWOULDBLOCK) {
			t.Errorf("%s is not locked: %v", name, err)
		}
		folder.Close()
	}
	for _, name := range []string{hubSocket, launcherSocket} {
		path := filepath.Join(dir, name)
		if !strings.Contains(string(must(os.ReadFile("/proc/net/unix"))), " "+path+"\n") || must(os.Stat(path)).Mode().Perm() != 0o600 {
			t.Errorf("%s is not listed, or not private", path)
		}
	}
}

func TestHostMakesRemovedSocketsAgain(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	at := w.start("", Settings{})
	ref := w.install(at, "card", w.settings(nil, at))
	check(t, w.call(at, ref))
	dir := must(launcher.MakeRuntimeDir(w.path(at, launcherDir)))
	wantSafeFromCleaners(t, dir)

	guests, socket := qemus(at.LauncherPID), filepath.Join(dir, "v/libvirt/libvirt-sock")
	check(t, os.Remove(socket))
	eventually(t, "libvirtd listens again", func() bool { return errOf(os.Stat(socket)) == nil })
	if now := qemus(at.LauncherPID); !slices.Contains(now, guests[0]) {
		t.Errorf("the guests were %v, and are %v", guests, now)
	}
	w.wantWake(at, ref)

	before := family(at.LauncherPID)
	check(t, os.RemoveAll(dir))
	w.wantWake(at, ref)
	wantSafeFromCleaners(t, dir)
	w.wantLeft(at, ref, "99")
	for pid, start := range before {
		if alive := startOf(pid) == start; alive != (pid == at.LauncherPID) {
			t.Errorf("process %d is alive: %t", pid, alive)
		}
	}
	w.stopAndCheck(at, family(at.LauncherPID))
}

func TestHostLeavesAFolderThatTookThePlaceOfItsOwn(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	at := w.start("", Settings{Driver: processDriver})
	dir := must(launcher.MakeRuntimeDir(w.path(at, launcherDir)))
	replaced := func() {
		t.Helper()
		eventually(t, "a new hub runs", func() bool { return must(Lookup(w.home, "")).HubPID != at.HubPID })
		at = must(Lookup(w.home, ""))
		must(w.connect(at, w.alice).HasImage(t.Context(), wire.Digest{}))
	}
	check(t, os.Remove(filepath.Join(dir, launcherSocket)))
	replaced()

	// A link is what a test can plant as any user. The launcher is held still meanwhile.
	other := t.TempDir()
	check(t, errors.Join(os.Mkdir(other+"/g", 0o700), os.Mkdir(other+"/v", 0o700), syscall.Kill(at.LauncherPID, syscall.SIGSTOP)))
	check(t, errors.Join(os.RemoveAll(dir), os.Symlink(other, dir), syscall.Kill(at.LauncherPID, syscall.SIGCONT)))
	defer os.Remove(dir)
	replaced()
	if spares := must(filepath.Glob(dir + "-*")); len(spares) != 1 {
		t.Fatalf("the spare folders are %q", spares)
	}
	check(t, syscall.Kill(at.LauncherPID, syscall.SIGKILL))
	check(t, Stop(t.Context(), w.home, ""))
	if spares, entries := must(filepath.Glob(dir+"-*")), must(os.ReadDir(dir)); len(spares) != 0 || len(entries) != 2 {
		t.Errorf("the spare folders are %q, and the other holds %v", spares, entries)
	}
}
