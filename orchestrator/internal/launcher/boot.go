//go:build linux

package launcher

import (
	"context"
	"errors"
	"net"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/orchestrator/internal/hypervisor"
	"capsule.example/capsule/orchestrator/internal/swtpm"
	"capsule.example/capsule/runtime/wire"
)

// spareTPMPrefix names the folders, among the sockets, where vTPMs work while the disk is full.
const spareTPMPrefix = "tpm-"

// bootTimeout is how long a running guest may take to dial the hub.
const bootTimeout = 2 * time.Minute

var (
	errStopped = wire.Errorf(wire.Unavailable, "the guest was stopped")
	errSilent  = wire.Errorf(wire.Failed, "the guest did not dial the hub within %v", bootTimeout).
			WithHint("see its console with `capsule logs`")
)

// boot is one life of an instance: a vTPM process, a guest and their streams,
// which end together. While it is in Launcher.boots, it alone writes to the
// instance's folder.
type boot struct {
	launcher *Launcher
	id       wire.ID
	console  *console

	ctx context.Context // ends, with the cause, as soon as any part does
	end context.CancelCauseFunc

	record  record
	tpm     *swtpm.TPM
	guest   hypervisor.Guest
	streams sync.WaitGroup
	vitals  vitals
	// listening tells, by port, whether the guest has ever taken a stream.
	listening [wire.PortHost + 1]atomic.Bool

	markReady func()
	ready     chan struct{} // closed when the guest has dialled the hub
	startedAt time.Time     // set before ready is closed
	done      chan struct{} // closed when nothing of the boot is left
	exit      *wire.Error   // set before done is closed
}

func (l *Launcher) newBoot(id wire.ID, r record) *boot {
	b := &boot{
		launcher: l, id: id, record: r,
		console: newConsole(l.instances.loadConsole(id)),
		ready:   make(chan struct{}), done: make(chan struct{}),
	}
	b.ctx, b.end = context.WithCancelCause(l.ctx)
	b.markReady = sync.OnceFunc(func() {
		b.startedAt = time.Now()
		close(b.ready)
		b.streams.Go(b.measureBoot)
	})
	return b
}

func (b *boot) running() bool {
	select {
	case <-b.ready:
		return b.ctx.Err() == nil
	default:
		return false
	}
}

func (b *boot) run() {
	if err := b.start(); err != nil {
		b.end(err)
	} else {
		b.watch()
	}
	b.finish()
	l := b.launcher
	l.mu.Lock()
	delete(l.boots, b.id)
	l.mu.Unlock()
	close(b.done)
}

func (b *boot) start() error {
	l := b.launcher
	if err := l.bootSlots.take(b.ctx); err != nil {
		return err
	}
	defer l.bootSlots.give()

	var tpmErr error
	var starting sync.WaitGroup
	starting.Go(func() { tpmErr = b.startTPM() })
	guestErr := b.createGuest()
	starting.Wait()
	if tpmErr != nil {
		return tpmErr
	}
	if guestErr != nil {
		return guestErr
	}

	b.watchStopped()
	tpmPort, err := b.guest.Listen(wire.PortTPM)
	if err != nil {
		return err
	}
	hubPort, err := b.guest.Listen(wire.PortHub)
	if err != nil {
		return err
	}
	b.streams.Go(func() { b.serveTPM(tpmPort) })
	b.streams.Go(func() { b.serveHubPort(hubPort) })
	if err := b.guest.Resume(b.ctx); err != nil {
		select {
		case <-b.guest.Done(): // it was so quick to end that libvirt lost it
		default:
			return err
		}
	}
	return nil
}

func (b *boot) startTPM() (err error) {
	l := b.launcher
	b.tpm, err = swtpm.Start(b.ctx, swtpm.Config{
		StateDir:    l.instances.path(b.id, tpmDir),
		SpareDir:    filepath.Join(l.config.RuntimeDir, spareTPMPrefix+b.id.String()),
		CheckSpare:  func() error { return hypervisor.CheckRuntimeDir(l.config.RuntimeDir) },
		Create:      !b.record.Provisioned,
		Measurement: b.record.Measurement,
		MachineKey:  l.config.MachineKey,
		Operators:   l.config.Operators,
		Driver:      l.driver.Name(),
		Instance:    b.id,
		Guard:       b.guard(),
		Patience:    l.config.Patience,
		OnFrozen:    b.endFrozen,
	})
	if err != nil || b.record.Provisioned {
		return err
	}
	b.record.Provisioned = true
	return l.instances.save(b.id, b.record)
}

// createGuest hands the driver the very bytes that were checked against the
// measurement that the vTPM reports.
func (b *boot) createGuest() error {
	l := b.launcher
	file, err := l.images.getForInstance(b.record.Measurement)
	if err != nil {
		return err
	}
	if name := l.driver.Name(); image.IsNanos(file) && name != "qemu" && name != "kvm" {
		return wire.Errorf(wire.Invalid, "a Nanos image needs QEMU or KVM, and this host's driver is %s", name).WithHint("use the target native")
	}
	// A hypervisor that is left in mid-start could finish it with nobody watching.
	b.guest, err = l.driver.Create(context.WithoutCancel(b.ctx), hypervisor.Spec{
		Instance: b.id, Image: file, MemoryMiB: b.record.MemoryMiB, Console: b.console,
	})
	return err
}

// serveTPM gives the vTPM to the guest's first stream, and refuses all others.
func (b *boot) serveTPM(port net.Listener) {
	conn, err := port.Accept()
	port.Close()
	if err != nil {
		return
	}
	if err := b.tpm.Serve(tpmStream{conn, &b.vitals}); err != nil {
		b.end(err)
	}
}

// watch returns when any part of the boot has ended.
func (b *boot) watch() {
	silence := time.AfterFunc(bootTimeout, func() {
		if !b.running() {
			b.end(errSilent)
		}
	})
	defer silence.Stop()
	select {
	case <-b.ctx.Done():
	case <-b.guest.Done():
		b.end(b.guest.Err())
	case <-b.tpm.Done():
		b.end(b.tpm.Err())
	}
}

func (b *boot) finish() {
	l := b.launcher
	log := l.log.With("instance", b.id)
	b.reportFrozen()
	if b.guest != nil {
		if err := b.guest.Close(); err != nil {
			log.Error("a guest is cut off but may still run", "cause", err)
		}
	}
	if b.tpm != nil {
		if err := b.tpm.Close(); err != nil {
			log.Error("a vTPM did not close cleanly", "cause", err)
		}
	}
	b.streams.Wait()

	cause := context.Cause(b.ctx)
	if said, ok := b.console.haltCause(); ok && errors.Is(cause, hypervisor.ErrExited) {
		cause = wire.Errorf(wire.Failed, "the guest halted: %s", said)
	}
	log.Info("guest ended", "cause", cause)
	b.exit = l.public(cause)

	var err error
	if b.console.changed() {
		err = l.instances.saveConsole(b.id, b.console.String())
	}
	if b.record.LastExit != b.exit.Message {
		b.record.LastExit = b.exit.Message
		err = errors.Join(err, l.instances.save(b.id, b.record))
	}
	if err != nil {
		log.Error("could not store how a guest ended", "cause", err)
	}
}
