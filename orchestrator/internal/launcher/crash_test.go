//go:build linux

package launcher

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"capsule.example/capsule/orchestrator/internal/hypervisor"
	"capsule.example/capsule/runtime/wire"
)

func testKilledParts(h *host) {
	id := h.boot()
	for part, cause := range map[string]string{"qemu": "virtual machine exited", "swtpm": "vTPM exited"} {
		h.expect(id, "write-anchor "+part, "done")
		h.ok(h.only(part).Kill())
		h.awaitExit(id, cause)
		h.ok(h.Start(h.ctx, id))
		h.expect(id, "read-anchor", part)
	}
	h.launcher.bootOf(id).guest.Close() // and with it the vsock device
	h.eventually("the guest has ended", func() bool { return !h.info(id).Running })
	h.checkNoGuests()
	h.ok(h.Start(h.ctx, id))
}

func testKilledLibvirtd(h *host) {
	running, starting := h.boot(), h.create()
	qemu, libvirtd := h.only("qemu"), h.only("libvirtd")

	result := make(chan error)
	go func() { result <- h.Start(h.ctx, starting) }()
	h.eventually("libvirtd is in mid-call", func() bool { return len(h.processes("qemu")) > 1 })
	h.ok(libvirtd.Kill())
	if err := <-result; err != nil {
		h.t.Logf("the interrupted start failed: %v", err)
		h.ok(h.Start(h.ctx, starting))
	}
	h.expect(starting, "second-tpm", "refused")
	h.expect(running, "second-tpm", "refused")
	h.ok(h.Destroy(h.ctx, starting))
	if h.only("qemu") != qemu {
		h.t.Fatal("the running guest was replaced")
	}
}

func testHubComesBack(h *host) {
	id := h.boot()
	h.stopHub()
	h.expect(id, "hub", "")
	h.startHub()
	h.expect(id, "hub", fmt.Sprintf("%s said hello", id))
}

// testHubHangsUp leaves streams that the guest neither reads nor closes.
func testHubHangsUp(h *host) {
	id := h.boot()
	before := len(must(os.ReadDir("/proc/self/fd")))
	const streams = 30
	for range streams {
		conn := h.dial(id, wire.PortHost)
		fmt.Fprintln(conn, "hang")
		conn.Close()
	}
	h.eventually("the streams are closed", func() bool { return len(must(os.ReadDir("/proc/self/fd"))) < before+streams/2 })
}

func TestNextLauncherEndsWhatAKilledOneLeft(t *testing.T) {
	dir := awkwardDir(t)
	first, process := spawnHost(t, dir, "", nil)
	id := first.boot()
	first.expect(id, "write-anchor kept", "done")
	_, err := openAndServe(dir, "")
	if wire.CodeOf(err) != wire.Unavailable {
		t.Fatalf("a second launcher of one folder got %v", err)
	}
	first.expect(id, "read-anchor", "kept")

	// A second guest is caught in mid-start.
	starting := first.create()
	go func() { _ = first.Start(first.ctx, starting) }()
	first.eventually("a second QEMU runs", func() bool { return len(first.processes("qemu")) > 1 })
	first.ok(process.Process.Kill())
	_ = process.Wait()
	first.stopHub()
	if len(first.processes("qemu")) == 0 {
		t.Fatal("no QEMU outlived the launcher, so this test shows nothing")
	}

	second := openHost(t, dir, "")
	second.checkNoGuests()
	second.only("libvirtd")
	second.ok(second.Start(second.ctx, id))
	second.expect(id, "read-anchor", "kept")
	second.ok(second.Start(second.ctx, starting))
}

func TestExistingLibvirtdIsSharedAndLeftAlone(t *testing.T) {
	owner := openHost(t, awkwardDir(t), "")
	foreign := owner.boot()
	uri := "qemu:///session?socket=" + owner.runtimeDir + "/v/libvirt/libvirt-sock"

	dir := awkwardDir(t)
	first, process := spawnHost(t, dir, uri, nil)
	id := first.boot()
	first.ok(process.Process.Kill())
	_ = process.Wait()
	first.stopHub()
	// With no record of its QEMU, the next launcher has only libvirt to go by.
	first.only("qemu")
	first.ok(os.RemoveAll(filepath.Join(dir, "processes")))

	second := openHost(t, dir, uri)
	second.checkNoGuests()
	second.ok(second.Start(second.ctx, id))
	second.expect(id, "second-tpm", "refused")
	second.close()
	owner.expect(foreign, "second-tpm", "refused")
}

// The other tests run as whoever runs them; this one drops root if it has it.
func TestOrdinaryUser(t *testing.T) {
	parent := must(os.MkdirTemp("/tmp", "launcher-test-"))
	t.Cleanup(func() { os.RemoveAll(parent) })
	var credential *syscall.Credential
	if os.Geteuid() == 0 {
		user := must(hypervisor.GuestUser("nobody"))
		uid, gid := must(strconv.Atoi(user.Uid)), must(strconv.Atoi(user.Gid))
		must(0, os.Chown(parent, uid, gid))
		credential = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	}
	h, process := spawnHost(t, filepath.Join(parent, "launcher"), "", credential)
	id := h.boot()
	h.expect(id, "hub", fmt.Sprintf("%s said hello", id))
	h.ok(process.Process.Signal(syscall.SIGTERM))
	h.ok(process.Wait())
	h.checkNothingLeft()
}
