//go:build linux

package launcher

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/runtime/wire"
)

// A guest with more memory than usualMiB may compute for longer in proportion,
// as it has more state. So may one whose boot took more CPU time than
// usualBootCPU, as its machine is slower.
const (
	usualMiB     = 64
	usualBootCPU = 750 * time.Millisecond
)

// vitals is what a boot knows of its guest beside the scheduler's view.
type vitals struct {
	bootCPU atomic.Int64
	// awaitsTPM is set from a command to its response, which waits for the disk.
	awaitsTPM    atomic.Bool
	tpmResponses atomic.Uint64
}

// tpmStream is the guest's stream to its vTPM.
type tpmStream struct {
	net.Conn
	vitals *vitals
}

func (s tpmStream) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	s.vitals.awaitsTPM.Store(n > 0)
	return n, err
}

func (s tpmStream) Write(p []byte) (int, error) {
	s.vitals.tpmResponses.Add(1)
	s.vitals.awaitsTPM.Store(false)
	return s.Conn.Write(p)
}

func (b *boot) endFrozen(frozen *watchdog.Frozen) { b.end(frozen) }

// watchStopped ends the boot if its guest or vTPM is stopped, though nobody
// waits for either.
func (b *boot) watchStopped() {
	for part, pid := range map[watchdog.Part]watchdog.PID{watchdog.Guest: b.guest.PID(), watchdog.VTPM: b.tpm.PID()} {
		watch := b.launcher.monitor.Watch(watchdog.Subject{Part: part, PID: func() watchdog.PID { return pid }, Replace: b.endFrozen})
		context.AfterFunc(b.ctx, watch.Stop)
	}
}

// measureBoot takes the CPU time up to now as a measure of the machine's speed.
func (b *boot) measureBoot() {
	if sample, err := b.guest.Sample(b.ctx); err == nil {
		b.vitals.bootCPU.Store(int64(sample.CPU))
	}
}

// reportFrozen tells the operator and the owner, if that is why the boot ends.
func (b *boot) reportFrozen() {
	if frozen, ok := errors.AsType[*watchdog.Frozen](context.Cause(b.ctx)); ok {
		b.launcher.monitor.Replaced(frozen, "instance", b.id)
		fmt.Fprintf(b.console, "capsule: ended by the host: %v\n", frozen)
	}
}

func (l *Launcher) sample(id wire.ID) (watchdog.Sample, error) {
	b := l.bootOf(id)
	if b == nil || !b.running() {
		return watchdog.Sample{}, wire.Errorf(wire.Unavailable, "instance %s is not running", id)
	}
	sample, err := b.guest.Sample(b.ctx)
	sample.Waiting, sample.Progress = b.vitals.awaitsTPM.Load(), b.vitals.tpmResponses.Load()
	sample.Weight = max(float64(b.record.MemoryMiB)/usualMiB, 1) * max(float64(b.vitals.bootCPU.Load())/float64(usualBootCPU), 1)
	return sample, err
}

func (l *Launcher) endFrozen(id wire.ID, symptom watchdog.Symptom) error {
	if !symptom.Valid() {
		return wire.Errorf(wire.Invalid, "%.20q is not a way to be frozen", symptom)
	}
	if b := l.bootOf(id); b != nil {
		b.endFrozen(&watchdog.Frozen{Part: watchdog.Guest, Symptom: symptom})
		<-b.done
	}
	return nil
}

func (l *Launcher) health() control.Health {
	health := control.Health{Replacements: l.monitor.Replacements()}
	for _, problem := range l.monitor.Problems(l.ctx) {
		health.Problems = append(health.Problems, l.public(errors.New(problem)).Message)
	}
	return health
}

// WatchHub calls kill if the hub, which is process pid, is frozen. It must answer
// on its socket once ready is set.
func (l *Launcher) WatchHub(pid int, ready *atomic.Bool, kill func()) (stop func()) {
	return l.monitor.Watch(watchdog.Subject{
		Part: watchdog.Hub, PID: func() watchdog.PID { return watchdog.PID(pid) }, Interval: l.monitor.Times(0.5),
		Probe: func(ctx context.Context) error {
			if !ready.Load() {
				return nil
			}
			return l.probeHub(ctx)
		},
		Replace: func(frozen *watchdog.Frozen) {
			l.monitor.Replaced(frozen, "pid", pid)
			kill()
		},
	}).Stop
}

// probeHub speaks for an instance that does not exist. The hub takes its main
// lock, reads its records and hangs up.
func (l *Launcher) probeHub(ctx context.Context) error {
	hub, err := l.dialHub(ctx, wire.ID{})
	if err != nil {
		return err
	}
	defer hub.Close()
	defer context.AfterFunc(ctx, func() { hub.Close() })()
	_ = hub.CloseWrite()
	_, _ = hub.Read(make([]byte, 1))
	return ctx.Err()
}
