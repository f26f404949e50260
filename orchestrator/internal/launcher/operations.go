//go:build linux

package launcher

import (
	"context"
	"errors"
	"time"

	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/orchestrator/internal/hypervisor"
	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/runtime/wire"
)

// maxMemoryMiB keeps all of a guest's memory below microvm's device addresses.
const maxMemoryMiB = 3072

const (
	// dialTimeout is how long a guest may take to answer a request for a stream.
	dialTimeout = 30 * time.Second
	// listenGrace is how long a guest that has just come up may take to listen.
	listenGrace   = 10 * time.Second
	longestRedial = 100 * time.Millisecond
)

func checkMemory(file []byte, memoryMiB int) error {
	info, err := image.Read(file)
	if err != nil {
		return err
	}
	if memoryMiB < info.MinMemoryMiB || memoryMiB > maxMemoryMiB {
		return wire.Errorf(wire.Invalid, "this image cannot run in %d MiB", memoryMiB).
			WithHint("set its memory to between %d and %d MiB", info.MinMemoryMiB, maxMemoryMiB)
	}
	return nil
}

func (l *Launcher) create(measurement wire.Digest, memoryMiB int) (wire.ID, error) {
	l.images.touch(measurement)
	file, err := l.images.get(measurement)
	if err == nil {
		err = checkMemory(file, memoryMiB)
	}
	if err != nil {
		return wire.ID{}, err
	}
	return l.instances.create(measurement, memoryMiB)
}

// resize writes the record while no boot can.
func (l *Launcher) resize(id wire.ID, memoryMiB int) error {
	r, err := l.instances.load(id)
	if err != nil {
		return err
	}
	file, err := l.images.getForInstance(r.Measurement)
	if err == nil {
		err = checkMemory(file, memoryMiB)
	}
	if err == nil {
		err = l.stop(id)
	}
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.boots[id] != nil {
		return wire.Errorf(wire.Unavailable, "instance %s was started again", id)
	}
	if r, err = l.instances.load(id); err != nil {
		return err
	}
	r.MemoryMiB = memoryMiB
	return l.instances.save(id, r)
}

func (l *Launcher) start(id wire.ID) error {
	for {
		b, ending, err := l.ensureBoot(id)
		if err != nil {
			return err
		}
		if ending {
			<-b.done
			continue
		}
		select {
		case <-b.ready:
			return nil
		case <-b.done:
			return b.exit
		}
	}
}

// ensureBoot is the only place where a boot begins, so an instance never has two.
func (l *Launcher) ensureBoot(id wire.ID) (b *boot, ending bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx.Err() != nil {
		return nil, false, errShutDown
	}
	if b := l.boots[id]; b != nil {
		return b, b.ctx.Err() != nil, nil
	}
	r, err := l.instances.load(id)
	if err != nil {
		return nil, false, err
	}
	if r.MemoryMiB == 0 {
		return nil, false, wire.Errorf(wire.Failed, "the record of instance %s was lost, and its memory is not known", id)
	}
	b = l.newBoot(id, r)
	l.boots[id] = b
	l.work.Go(b.run)
	return b, false, nil
}

func (l *Launcher) bootOf(id wire.ID) *boot {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.boots[id]
}

func (l *Launcher) stop(id wire.ID) error {
	b := l.bootOf(id)
	if b == nil {
		_, err := l.instances.load(id)
		return err
	}
	b.end(errStopped)
	<-b.done
	return nil
}

func (l *Launcher) destroy(id wire.ID) error {
	l.mu.Lock()
	for b := l.boots[id]; b != nil; b = l.boots[id] {
		l.mu.Unlock()
		b.end(errStopped)
		<-b.done
		l.mu.Lock()
	}
	l.forget(id)
	erase, err := l.instances.unlink(id)
	l.mu.Unlock()
	if err != nil {
		return err
	}
	return erase()
}

// settledBoot waits out a boot that is ending, so that its cause and its last
// output are there to be read.
func (l *Launcher) settledBoot(id wire.ID) *boot {
	b := l.bootOf(id)
	if b != nil && b.ctx.Err() != nil {
		<-b.done
		return nil
	}
	return b
}

func (l *Launcher) info(id wire.ID) (control.Info, error) {
	var info control.Info
	if b := l.bootOf(id); b != nil && b.running() {
		info.Running, info.StartedAt = true, b.startedAt
	} else {
		l.settledBoot(id)
	}
	r, err := l.instances.load(id)
	if err != nil {
		return control.Info{}, err
	}
	info.Measurement, info.MemoryMiB, info.LastExit = r.Measurement, r.MemoryMiB, r.LastExit
	info.Blank = l.instances.blank(id, r)
	return info, nil
}

func (l *Launcher) logs(id wire.ID) (string, error) {
	if b := l.settledBoot(id); b != nil {
		return b.console.String(), nil
	}
	if _, err := l.instances.load(id); err != nil {
		return "", err
	}
	return newConsole(l.instances.loadConsole(id)).String(), nil
}

// dial opens a stream to one of the two ports that are the hub's business.
func (l *Launcher) dial(id wire.ID, port uint32) (*boot, hypervisor.Stream, error) {
	if port != wire.PortSession && port != wire.PortHost {
		return nil, nil, wire.Errorf(wire.Denied, "port %d of a guest is not open to the hub", port)
	}
	b := l.bootOf(id)
	if b == nil {
		if _, err := l.instances.load(id); err != nil {
			return nil, nil, err
		}
		return nil, nil, wire.Errorf(wire.Unavailable, "instance %s is not running", id)
	}
	stream, err := b.dial(port)
	switch {
	case err == nil:
		return b, stream, nil
	case errors.Is(err, hypervisor.ErrBusy):
		return nil, nil, wire.Errorf(wire.Limit, "instance %s: %v", id, err)
	}
	return nil, nil, wire.Errorf(wire.Unavailable, "instance %s: %v", id, err)
}

func (b *boot) dial(port uint32) (hypervisor.Stream, error) {
	ctx, cancel := context.WithTimeoutCause(b.ctx, dialTimeout, errors.New("the guest does not answer"))
	defer cancel()
	select {
	case <-b.ready:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	giveUp := b.startedAt.Add(listenGrace)
	for pause := time.Millisecond; ; pause = min(2*pause, longestRedial) {
		stream, err := b.guest.Dial(ctx, port)
		if err != nil && ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		if err == nil {
			b.listening[port].Store(true)
		}
		// A guest that refuses on a port that it has served is full: say so at once.
		if !errors.Is(err, hypervisor.ErrRefused) || b.listening[port].Load() || time.Now().After(giveUp) {
			return stream, err
		}
		time.Sleep(pause)
	}
}
