//go:build linux

package launcher

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"capsule.example/capsule/internal/guesttest"
	"capsule.example/capsule/orchestrator/internal/hypervisor"
	"capsule.example/capsule/runtime/wire"
)

// Every path still works through the link, as it would in a folder that another
// user had prepared.
func TestNothingIsTakenFromAFolderInPlaceOfTheRuntimeFolder(t *testing.T) {
	t.Parallel()
	h := openHost(t, awkwardDir(t), "")
	running, sleeping := h.boot(), h.create()
	swap := func(h *host) {
		other := h.runtimeDir + ".other"
		h.ok(errors.Join(os.Rename(h.runtimeDir, other), os.Symlink(other, h.runtimeDir)))
		t.Cleanup(func() { h.ok(errors.Join(os.Remove(h.runtimeDir), os.RemoveAll(other))) })
	}

	// A libvirtd that is not the host's own goes on answering.
	joined := openHost(t, awkwardDir(t), "qemu+unix:///session?socket="+filepath.Join(h.runtimeDir, "v/libvirt/libvirt-sock"))
	paused, err := joined.launcher.driver.Create(h.ctx, hypervisor.Spec{Instance: wire.NewID(), Image: guesttest.Build(t, testGuest), MemoryMiB: testMemory, Console: io.Discard})
	h.ok(err)
	swap(joined)
	resumed := paused.Resume(h.ctx)
	h.ok(errors.Join(paused.Close(), joined.launcher.Close()))
	h.fails(resumed, wire.Unavailable, "socket folder was removed")

	swap(h)
	h.expect(running, "hub", "")
	h.fails(h.Start(h.ctx, sleeping), wire.Unavailable, "socket folder was removed")
	h.ok(h.launcher.Close())
	for _, name := range append(hypervisor.RuntimeFiles(), "hub") {
		must(os.Stat(filepath.Join(h.runtimeDir, name)))
	}
}

func TestTwoLaunchersNeverShareARuntimeFolder(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	first := must(HoldRuntimeDir(dir))
	defer first.Release()
	second := must(HoldRuntimeDir(dir))
	defer second.Release()
	if first.Refusal != nil || second.Refusal == nil || second.Path == first.Path {
		t.Errorf("got %+v and %+v", first, second)
	}
}
