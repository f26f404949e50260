//go:build linux

package hypervisor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/digitalocean/go-libvirt"
	"golang.org/x/sys/unix"

	"capsule.example/capsule/orchestrator/internal/vhost"
)

// The part of a Xen guest's RAM that the launcher maps, as the kernel's xen.go
// lays it out: a xenControl page, and then for each of the socket device's
// queues a page of rings and the buffers. No other process sees any of it.
const (
	xenPageSize = 4096
	xenArea     = 64 << 10
	xenPages    = 69

	xenQueueSize     = 32
	xenReceiveRings  = xenArea + xenPageSize
	xenTransmitRings = xenReceiveRings + (1+xenQueueSize)*xenPageSize
	xenAvailOffset   = 512
	xenUsedOffset    = 584

	xenConsoleSize = 2048
)

// xenControl is under the guest's control once it runs.
type xenControl struct {
	hostPort uint32
	halted   atomic.Uint32
	written  atomic.Uint32
	console  [xenConsoleSize]byte
}

// readConsole returns what was written from position on, as far as the ring
// still holds it, and the next position.
func (c *xenControl) readConsole(position uint32) (text []byte, next uint32) {
	next = c.written.Load()
	for i := next - min(next-position, xenConsoleSize); i != next; i++ {
		text = append(text, c.console[i%xenConsoleSize])
	}
	return text, next
}

func xenQueue(rings uint64) vhost.Queue {
	return vhost.Queue{Size: xenQueueSize, Descriptors: rings, Available: rings + xenAvailOffset, Used: rings + xenUsedOffset}
}

// xenGuest is one PVH domain.
type xenGuest struct {
	// Its streams and its domain are handled as QEMU's are.
	libvirtGuest
	xen *Xen

	area    []byte
	events  *eventChannel
	serving sync.WaitGroup

	console         io.Writer
	consolePosition uint32

	close func() error
}

func newXenGuest(x *Xen, name string, console io.Writer) *xenGuest {
	g := &xenGuest{libvirtGuest: libvirtGuest{driver: &x.libvirt, name: name, device: vhost.New()}, xen: x, console: console}
	g.close = sync.OnceValue(g.end)
	return g
}

func (g *xenGuest) control() *xenControl { return (*xenControl)(unsafe.Pointer(&g.area[0])) }

// attach sets the shared area up in a domain that has not run yet.
func (g *xenGuest) attach(domain uint16) (err error) {
	if g.area, err = mapForeign(domain, xenArea/xenPageSize, xenPages); err != nil {
		return fmt.Errorf("map the guest's queues: %w", err)
	}
	if g.events, err = openEventChannel(domain); err != nil {
		return fmt.Errorf("open an event channel: %w", err)
	}
	clear(g.area)
	g.control().hostPort = g.events.port
	if err := g.device.AttachShared(vhost.Shared{
		Memory: g.area, Address: xenArea, Interrupt: g.events.notify,
		Receive: xenQueue(xenReceiveRings), Transmit: xenQueue(xenTransmitRings),
	}); err != nil {
		return err
	}
	g.serving.Go(g.serve)
	return nil
}

func (g *xenGuest) serve() {
	defer g.device.Disconnect()
	for g.events.wait() == nil && g.control().halted.Load() == 0 {
		g.copyConsole()
		g.device.Notify()
	}
}

func (g *xenGuest) copyConsole() {
	var text []byte
	if text, g.consolePosition = g.control().readConsole(g.consolePosition); len(text) > 0 {
		_, _ = g.console.Write(text)
	}
}

func (g *xenGuest) Close() error { return g.close() }

func (g *xenGuest) end() error {
	g.xen.forget(g)
	g.device.Close()
	if g.events != nil {
		g.events.file.Close()
	}
	g.serving.Wait()
	var err error
	if g.area != nil {
		g.copyConsole()
		// Xen cannot free a domain while its pages are mapped.
		err = os.NewSyscallError("munmap", unix.Munmap(g.area))
	}
	ctx, done := g.driver.attend(context.Background())
	defer done()
	if failure := g.driver.endpoint.repeat(ctx, func(client *libvirt.Libvirt) error {
		return destroyDomain(client, g.name)
	}); failure != nil {
		err = errors.Join(err, fmt.Errorf("destroy the virtual machine: %w", failure))
	}
	return err
}
