//go:build linux

package hypervisor

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/digitalocean/go-libvirt"

	"capsule.example/capsule/orchestrator/internal/proc"
	"capsule.example/capsule/orchestrator/internal/watchdog"
)

// idleProbes is the time between probes of a libvirtd that nobody waits for, in
// units of the watchdog's patience.
const idleProbes = 3

// watchLibvirtd probes with a greeting, the one call that waits for no QEMU.
func (l *Libvirt) watchLibvirtd() {
	monitor := l.config.Monitor
	var subject watchdog.Subject
	if d := l.daemon; d != nil {
		subject = watchdog.Subject{
			Part: watchdog.Libvirtd, PID: d.life.pid, Probe: d.probe,
			Replace: func(frozen *watchdog.Frozen) { d.life.replace(monitor, frozen) },
		}
	} else {
		subject = (&otherDaemon{endpoint: l.endpoint}).subject()
	}
	subject.Interval = monitor.Times(idleProbes)
	l.watch = monitor.Watch(subject)
}

// attend is for calls to libvirtd. Their context ends if it is stopped and not ours
// to replace. One that is only silent may be starting, and is waited for.
func (l *Libvirt) attend(ctx context.Context) (_ context.Context, done func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	if l.daemon != nil {
		go l.daemon.cancelIfHomeGoes(ctx, cancel)
	}
	responsive, release := l.watch.Responsive(), l.watch.Need()
	stop := context.AfterFunc(responsive, func() {
		if frozen, ok := errors.AsType[*watchdog.Frozen](context.Cause(responsive)); ok && frozen.Symptom == watchdog.Stopped {
			cancel(frozen)
		}
	})
	return ctx, func() {
		stop()
		release()
		cancel(nil)
	}
}

// killable is a process that a watchdog may end, once it is known.
type killable struct {
	process  atomic.Pointer[proc.Process]
	replaced atomic.Bool
}

func (k *killable) pid() watchdog.PID {
	if process := k.process.Load(); process != nil {
		return watchdog.PID(process.PID)
	}
	return 0
}

func (k *killable) replace(monitor *watchdog.Monitor, frozen *watchdog.Frozen) {
	if process := k.process.Swap(nil); process != nil {
		k.replaced.Store(true)
		monitor.Replaced(frozen, "pid", process.PID)
		_ = process.Kill() // whoever waits for it reports one that lives on
	}
}

// watchStart ends a QEMU that is stopped while libvirtd starts it.
func (g *qemuGuest) watchStart() *watchdog.Watch {
	monitor := g.driver.config.Monitor
	return monitor.Watch(watchdog.Subject{
		Part: watchdog.Guest, PID: g.starting.pid,
		Replace: func(frozen *watchdog.Frozen) { g.starting.replace(monitor, frozen) },
	})
}

// live has a new libvirtd watched until it has ended. It is not probed while it
// starts, since it then sleeps while a QEMU of its own reports its features.
func (d *daemon) live(ctx context.Context, process proc.Process) (ended func()) {
	ctx, cancel := context.WithCancel(ctx)
	d.life.process.Store(&process)
	var greeting sync.WaitGroup
	greeting.Go(func() {
		_ = d.endpoint().greet(ctx)
		d.started.Store(true)
	})
	return func() {
		cancel()
		greeting.Wait()
		d.started.Store(false)
		d.life.process.Store(nil)
	}
}

func (d *daemon) probe(ctx context.Context) error {
	if !d.started.Load() {
		return nil
	}
	return d.endpoint().greet(ctx)
}

// otherDaemon is a libvirtd that this host did not start.
type otherDaemon struct {
	endpoint endpoint
	lastPID  atomic.Int64
	// heard is set once it has begun to answer a probe. It may then wait for polkit.
	heard atomic.Bool
}

func (o *otherDaemon) subject() watchdog.Subject {
	_ = o.find() // a failure is met again by the first probe
	return watchdog.Subject{Part: watchdog.Libvirtd, PID: o.pid, Probe: o.probe, Waiting: o.heard.Load}
}

func (o *otherDaemon) pid() watchdog.PID { return watchdog.PID(o.lastPID.Load()) }

func (o *otherDaemon) probe(ctx context.Context) error {
	o.heard.Store(false)
	if err := o.find(); err != nil {
		return err
	}
	if err := o.endpoint.callAndHear(ctx, &o.heard, func(*libvirt.Libvirt) error { return nil }); !errors.Is(err, errInterrupted) {
		return err
	}
	return nil // it restarts
}

// find dials only for a process that it does not know, since libvirtd logs an
// error for each client that leaves without a word.
func (o *otherDaemon) find() error {
	if _, err := proc.Find(int(o.pid())); err == nil {
		return nil
	}
	o.lastPID.Store(0)
	conn, err := o.endpoint.dialOnce()
	if err != nil {
		return errors.New("cannot reach libvirtd") // without the path, as anyone may read it
	}
	defer conn.Close()
	listener, err := peer(conn)
	if err != nil {
		return err
	}
	pid := int(listener.Pid)
	if name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid)); pid == 1 || string(name) == "systemd\n" {
		pid = readPIDFile(o.endpoint.socket)
	}
	o.lastPID.Store(int64(pid))
	return nil
}

// readPIDFile finds the daemon behind a socket that systemd listens on for it,
// such as /run/libvirtd.pid for /run/libvirt/libvirt-sock. It gives 0 for none.
func readPIDFile(socket string) int {
	dir, name := filepath.Split(socket)
	if name = strings.TrimSuffix(name, "-sock"); name == "libvirt" {
		name = "libvirtd"
	}
	for _, folder := range []string{dir, filepath.Join(dir, "..")} {
		text, _ := os.ReadFile(filepath.Join(folder, name+".pid"))
		if pid, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil {
			return pid
		}
	}
	return 0
}

func (g *qemuGuest) PID() watchdog.PID    { return watchdog.PID(g.process.PID) }
func (g *processGuest) PID() watchdog.PID { return watchdog.PID(g.process.PID()) }
func (*xenGuest) PID() watchdog.PID       { return 0 }

func (g *qemuGuest) Sample(ctx context.Context) (watchdog.Sample, error) { return g.PID().Sample(ctx) }

func (g *processGuest) Sample(ctx context.Context) (watchdog.Sample, error) {
	return g.PID().Sample(ctx)
}

// Sample asks Xen's scheduler, which does not tell a paused CPU from one that
// waits for its turn.
func (g *xenGuest) Sample(ctx context.Context) (watchdog.Sample, error) {
	const vcpuBlocked = 2 // VIR_VCPU_BLOCKED
	found := make(chan watchdog.Sample, 1)
	if err := g.driver.endpoint.call(ctx, func(client *libvirt.Libvirt) error {
		domain, err := client.DomainLookupByName(g.name)
		if err != nil {
			return err
		}
		cpus, _, err := client.DomainGetVcpus(domain, 1, 0)
		if err != nil || len(cpus) == 0 {
			return errors.Join(errors.New("libvirtd does not describe the guest's CPU"), err)
		}
		sample := watchdog.Sample{State: watchdog.Runnable, CPU: time.Duration(cpus[0].CPUTime)}
		if cpus[0].State == vcpuBlocked {
			sample.State = watchdog.Asleep
		}
		found <- sample
		return nil
	}); err != nil {
		return watchdog.Sample{}, err
	}
	return <-found, nil
}
