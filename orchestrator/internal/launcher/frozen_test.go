//go:build linux

package launcher

import (
	"context"
	"log/slog"
	"net"
	"os/exec"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"capsule.example/capsule/orchestrator/internal/hypervisor"
	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/runtime/wire"
)

func openImpatient(t *testing.T, uri string) *host {
	dir := awkwardDir(t)
	runtimeDir := must(MakeRuntimeDir(dir))
	l := must(Open(t.Context(), Config{
		Dir: dir, RuntimeDir: runtimeDir, MachineKey: machineKey, LibvirtURI: uri,
		HubSocket: filepath.Join(runtimeDir, "hub"), Patience: watchdog.Patience(time.Second),
	}))
	listener := listenAnew(filepath.Join(runtimeDir, "launcher"))
	go func() { must(0, l.Serve(listener)) }()
	h := newHost(t, dir, runtimeDir)
	h.launcher = l
	t.Cleanup(h.close)
	return h
}

func TestAFrozenLibvirtdOfAnothersIsReportedAndLeftAlone(t *testing.T) {
	// Its owner is stopped too, or it would replace it.
	owner, process := spawnHost(t, awkwardDir(t), "", nil)
	libvirtd := owner.only("libvirtd")
	h := openImpatient(t, "qemu:///session?socket="+owner.runtimeDir+"/v/libvirt/libvirt-sock")
	id := h.create()
	signal := func(signal syscall.Signal) {
		h.ok(syscall.Kill(libvirtd.PID, signal))
		h.ok(process.Process.Signal(signal))
	}
	signal(syscall.SIGSTOP)
	defer signal(syscall.SIGCONT)
	const frozen = "libvirtd is frozen: it is stopped by a signal"
	h.fails(h.Start(h.ctx, id), wire.Unavailable, frozen)
	if health := must(h.Health(h.ctx)); !slices.Equal(health.Problems, []string{frozen}) || health.Replacements[watchdog.Libvirtd] != 0 {
		t.Errorf("the health is %+v", health)
	}

	signal(syscall.SIGCONT)
	h.eventually("the host is healthy", func() bool { return len(must(h.Health(h.ctx)).Problems) == 0 })
	h.ok(h.Start(h.ctx, id))
	if owner.only("libvirtd") != libvirtd {
		t.Error("libvirtd was replaced")
	}
}

type sleepingGuest struct{ hypervisor.Guest }

func (sleepingGuest) Sample(context.Context) (watchdog.Sample, error) {
	return watchdog.Sample{State: watchdog.Asleep}, nil
}

func sleepingBoot(memoryMiB int) (*Launcher, *boot) {
	l := &Launcher{ctx: context.Background(), boots: map[wire.ID]*boot{}}
	b := l.newBoot(wire.ID{}, record{MemoryMiB: memoryMiB})
	b.guest, l.boots[b.id] = sleepingGuest{}, b
	b.markReady()
	b.streams.Wait()
	return l, b
}

func TestAGuestThatWaitsForItsVTPMSaysSo(t *testing.T) {
	l, b := sleepingBoot(32)
	guest, near := net.Pipe()
	defer guest.Close()
	go func() {
		must(guest.Write([]byte{1}))
		must(guest.Read(make([]byte, 1)))
	}()
	stream := tpmStream{near, &b.vitals}
	must(stream.Read(make([]byte, 1)))
	before := must(l.sample(b.id))
	must(stream.Write([]byte{1}))
	if after := must(l.sample(b.id)); !before.Waiting || after.Waiting || after.Progress == before.Progress {
		t.Errorf("before the response: %+v; after it: %+v", before, after)
	}
}

func TestALargeGuestOnASlowMachineMayComputeForLonger(t *testing.T) {
	l, b := sleepingBoot(4 * usualMiB)
	b.vitals.bootCPU.Store(int64(10 * usualBootCPU))
	if weight := must(l.sample(b.id)).Weight; weight != 40 {
		t.Errorf("its weight is %v", weight)
	}
}

func TestADeadlockedHubIsKilled(t *testing.T) {
	hub := exec.Command("sleep", "600")
	must(0, hub.Start())
	defer time.AfterFunc(patience, func() { _ = hub.Process.Signal(syscall.SIGTERM) }).Stop()
	socket := filepath.Join(t.TempDir(), "hub")
	defer listenAnew(socket).Close()
	l := &Launcher{config: Config{HubSocket: socket}, monitor: watchdog.NewMonitor(watchdog.Patience(200*time.Millisecond), slog.New(slog.DiscardHandler))}
	var ready atomic.Bool
	ready.Store(true)
	stop := l.WatchHub(hub.Process.Pid, &ready, func() { _ = hub.Process.Kill() })
	err := hub.Wait()
	stop()
	if count := l.monitor.Replacements()[watchdog.Hub]; count != 1 {
		t.Errorf("it ended with %v, and %d replacements are counted", err, count)
	}
}
