//go:build linux

package vhost

import (
	"errors"
	"fmt"
	"net"
	"sync"
)

// Limits on what one guest can make its host hold.
const (
	// window is the credit of each stream: the most that is buffered for a reader.
	window = 128 << 10
	// maxDialled and maxAccepted bound the streams that the host and the guest
	// open. They are apart so that neither side can crowd out the other.
	maxDialled  = 256
	maxAccepted = 128
	// maxControl is how many packets may wait for the guest to offer buffers
	// before the device stops taking its packets (5.10.6.1) and opening streams.
	maxControl = 256
)

var (
	// ErrDisconnected is the end of a device whose QEMU has exited.
	ErrDisconnected = errors.New("the hypervisor closed the vsock device")
	// ErrClosed is the end of a device that was closed.
	ErrClosed = errors.New("the vsock device was closed")
	// ErrProtocol is wrapped by the end of a device whose guest or QEMU broke the rules.
	ErrProtocol = errors.New("the vsock protocol was broken")
	// ErrRefused means that the guest does not listen on the port, or not yet.
	ErrRefused = errors.New("the guest refused the stream")
	// ErrReset means that the guest ended a stream abruptly.
	ErrReset = errors.New("the guest reset the stream")
	// ErrBusy means that the guest has all the streams that it may have.
	ErrBusy = errors.New("the guest has too many open streams")
)

// Device serves one QEMU, once.
type Device struct {
	socket  *net.UnixListener
	done    chan struct{}
	workers sync.WaitGroup

	mu        sync.Mutex // also guards every Conn and listener of the device
	err       error
	frontend  *net.UnixConn
	memory    memory
	rx, tx    ring // named as the guest sees them; the event queue stays in QEMU
	streams   map[portPair]*Conn
	listeners map[uint32]*listener
	dialled   int
	accepted  int
	lastPort  uint32
	control   []controlPacket // waiting for receive buffers
	starved   map[*Conn]bool  // writers waiting for receive buffers
}

// Open makes a device that waits for QEMU on a new unix socket at path. The
// socket is removed as soon as QEMU has connected.
func Open(path string) (*Device, error) {
	socket, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: path})
	if err != nil {
		return nil, fmt.Errorf("open the vsock device: %w", err)
	}
	d := New()
	d.socket = socket
	d.workers.Go(func() {
		frontend, err := socket.AcceptUnix()
		socket.Close()
		if err != nil {
			d.end(fmt.Errorf("wait for the hypervisor: %w", err))
			return
		}
		d.serve(frontend)
	})
	return d, nil
}

// Attach serves a QEMU that the caller has accepted, on a device from New.
func (d *Device) Attach(frontend *net.UnixConn) {
	d.workers.Go(func() { d.serve(frontend) })
}

// New makes a device with no socket, for callers who choose whom to Attach.
func New() *Device {
	return &Device{
		done:      make(chan struct{}),
		rx:        ring{name: "receive", deviceWrites: true, call: noFile},
		tx:        ring{name: "transmit", call: noFile},
		streams:   map[portPair]*Conn{},
		listeners: map[uint32]*listener{},
		starved:   map[*Conn]bool{},
	}
}

// Done is closed when the device has ended.
func (d *Device) Done() <-chan struct{} { return d.done }

// Err says why the device ended. It is nil until then.
func (d *Device) Err() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.err
}

// Close ends the device and its streams, and lets go of guest memory.
func (d *Device) Close() error {
	d.end(ErrClosed)
	d.workers.Wait()
	return nil
}

func (d *Device) end(cause error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.endLocked(cause)
}

func (d *Device) violated(cause error) { d.endLocked(fmt.Errorf("%w: %w", ErrProtocol, cause)) }

func (d *Device) endLocked(cause error) {
	if d.err != nil {
		return
	}
	d.err = cause
	d.dropStreams(cause)
	for _, l := range d.listeners {
		l.arrived.Broadcast()
	}
	for _, r := range []*ring{&d.rx, &d.tx} {
		r.stop()
		r.setCall(noFile)
	}
	d.memory.unmap()
	d.memory = nil
	if d.socket != nil {
		d.socket.Close()
	}
	if d.frontend != nil {
		d.frontend.Close()
	}
	close(d.done)
}

func (d *Device) dropStreams(cause error) {
	for _, c := range d.streams {
		c.disconnect(cause)
	}
	d.control = nil
}
