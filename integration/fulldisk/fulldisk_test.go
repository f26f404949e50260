//go:build linux

// Package fulldisk runs a host on a small file system, and fills it.
package fulldisk

import (
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/orchestrator"
)

// The isolation is for its right to make a mount namespace.
func TestMain(m *testing.M) { os.Exit(harness.MainIsolated(m)) }

func check(err error) { harness.Must(0, err) }

// disk is a tmpfs that only the test's goroutine, and the commands that it runs, see.
type disk struct {
	t   *testing.T
	dir string
}

func mount(t *testing.T, dir string) disk {
	runtime.LockOSThread() // for good: the thread ends with the test
	check(os.MkdirAll(dir, 0o700))
	check(unix.Unshare(unix.CLONE_NEWNS))
	check(unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
	check(unix.Mount("tmpfs", dir, "tmpfs", 0, "size=32m,mode=0700"))
	t.Cleanup(func() { check(unix.Unmount(dir, unix.MNT_DETACH)) })
	return disk{t, dir}
}

// fill takes whatever is free.
func (d disk) fill() {
	file := harness.Must(os.OpenFile(filepath.Join(d.dir, "filler"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600))
	defer file.Close()
	if _, err := file.Write(make([]byte, 32<<20)); !errors.Is(err, syscall.ENOSPC) {
		d.t.Fatalf("the disk is not full: %v", err)
	}
}

func (d disk) free() { check(os.Remove(filepath.Join(d.dir, "filler"))) }

func declare(names ...string) (declarations string) {
	for _, name := range names {
		declarations += fmt.Sprintf(`
capsule %q {
  image = "v1.img"
  owner = "alice"
  host  = "east"
  allow "Echo" {
    to = ["shop"]
    budget "calls" {
      limit = 1000
      spend = 1
    }
  }
}
`, name)
	}
	return declarations
}

func TestAHostSaysThatItsDiskIsFullAndRecovers(t *testing.T) {
	h := harness.NewHome(t, "alice", "shop")
	d := mount(t, filepath.Join(h.Dir, "hosts"))
	t.Cleanup(func() { h.OK("host", "stop", "east") })
	east := h.StartHost("east")
	released := harness.Must(os.Open(harness.Repository(t, "integration", "testdata", "echo-v1.img.gz")))
	defer released.Close()
	h.Write("v1.img", string(harness.Must(io.ReadAll(harness.Must(gzip.NewReader(released))))))
	h.Apply(declare("hello", "doomed"))

	answered := 0
	call := func(text string) harness.Result {
		r := h.Run("call", "hello", "Echo", "text="+text, "--as", "shop")
		if r.Code == 0 {
			answered++
		}
		return r
	}
	wantCounted := func() {
		t.Helper()
		status := harness.JSON[orchestrator.Status](h.OK("status", "hello", "--json"))
		if left := status.Budgets[0].Left.String(); left != fmt.Sprint(1000-answered) {
			t.Fatalf("%d calls were answered, and %s are left", answered, left)
		}
	}
	// Small commits fit into the last block of the log, and so reach the vTPM.
	callUntilRefused := func() {
		t.Helper()
		for range 100 {
			d.fill()
			if r := call("hi"); r.Code != 0 {
				r.Exits(1).Says("disk is full", "nothing was changed")
				return
			}
		}
		t.Fatal("no call needed room")
	}

	callUntilRefused()
	if answered == 0 {
		t.Fatal("no commit reached the vTPM")
	}
	wantCounted()
	d.free()
	call(strings.Repeat("x", 100)).Exits(0)

	// A guest boots and ends, a hub starts, and a capsule is erased, all with no room.
	h.OK("stop", "hello")
	callUntilRefused()
	h.OK("stop", "hello")
	check(syscall.Kill(east.HubPID, syscall.SIGKILL))
	d.fill()
	wantCounted()
	h.Write("main.hcl", declare("hello", "doomed", "late"))
	d.fill()
	h.Fails(1, "apply", "--yes").Says("disk is full")
	d.fill()
	h.OK("destroy", "--yes", "--name", "doomed")

	d.free()
	call("hi").Exits(0)
	h.Apply(declare("hello", "late")).Says("1 created")

	d.fill()
	h.OK("host", "stop", "east")
	d.fill()
	h.Fails(1, "host", "start", "east").Says("disk is full")
	d.free()
	h.StartHost("east")
	wantCounted()
	h.OK("call", "late", "Echo", "text=hi", "--as", "shop")
}
