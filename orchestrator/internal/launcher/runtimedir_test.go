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
	paused, err := h.launcher.driver.Create(h.ctx, hypervisor.Spec{Instance: wire.NewID(), Image: guesttest.Build(t, testGuest), MemoryMiB: testMemory, Console: io.Discard})
	h.ok(err)

	other := h.runtimeDir + ".other"
	h.ok(errors.Join(os.Rename(h.runtimeDir, other), os.Symlink(other, h.runtimeDir)))
	defer os.Remove(h.runtimeDir)
	defer os.RemoveAll(other)
	h.expect(running, "hub", "")
	h.fails(h.Start(h.ctx, sleeping), wire.Unavailable, "socket folder was removed")
	h.fails(paused.Resume(h.ctx), wire.Unavailable, "socket folder was removed")
	h.ok(errors.Join(paused.Close(), h.launcher.Close()))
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
