//go:build linux

package vhost

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
)

// Streams that the host opens come from the ports from here up.
const firstEphemeralPort = 1 << 30

// Addr is one end of a stream.
type Addr struct{ CID, Port uint32 }

// Network implements net.Addr.
func (Addr) Network() string { return "vsock" }

func (a Addr) String() string { return fmt.Sprintf("%d:%d", a.CID, a.Port) }

// Dial opens a stream to a port of the guest. It waits for the guest's driver
// to come up, and fails with ErrRefused if nothing listens there.
func (d *Device) Dial(ctx context.Context, port uint32) (*Conn, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.err != nil {
		return nil, d.err
	}
	if len(d.control) >= maxControl || !d.makeRoom(true) {
		return nil, ErrBusy
	}
	c := d.addStream(d.freePorts(port), true)
	c.queue(opRequest, 0)
	d.flush()

	defer context.AfterFunc(ctx, func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		c.writable.Broadcast()
	})()
	for !c.established && c.err == nil && ctx.Err() == nil {
		c.writable.Wait()
	}
	switch {
	case c.established:
		return c, nil
	case c.err == ErrReset: //nolint:errorlint // set by this package, never wrapped
		return nil, ErrRefused
	case c.err != nil:
		return nil, c.err
	}
	// A request that is still queued is taken back; one that was sent is reset.
	if i := slices.IndexFunc(d.control, func(p controlPacket) bool { return p.stream == c }); i >= 0 {
		d.control = slices.Delete(d.control, i, i+1)
		c.disconnect(ErrReset)
	} else {
		c.reset()
		d.flush()
	}
	return nil, ctx.Err()
}

func (d *Device) freePorts(guest uint32) portPair {
	for {
		d.lastPort = (d.lastPort + 1) % firstEphemeralPort
		ports := portPair{host: firstEphemeralPort + d.lastPort, guest: guest}
		if d.streams[ports] == nil {
			return ports
		}
	}
}

// makeRoom reports whether one more stream may be opened. At the limit it gives
// up a stream that the host has closed and the guest has not acknowledged.
func (d *Device) makeRoom(dialled bool) bool {
	if dialled && d.dialled < maxDialled || !dialled && d.accepted < maxAccepted {
		return true
	}
	for _, c := range d.streams {
		if c.closed && c.dialled == dialled {
			c.reset()
			return true
		}
	}
	return false
}

func (d *Device) addStream(ports portPair, dialled bool) *Conn {
	c := &Conn{device: d, ports: ports, dialled: dialled}
	c.readable.L, c.writable.L = &d.mu, &d.mu
	d.streams[ports] = c
	if dialled {
		d.dialled++
	} else {
		d.accepted++
	}
	return c
}

// release frees the place of a stream that both sides are done with. Until the
// host has closed it, a stream may hold data, and so counts against the limit.
func (d *Device) release(c *Conn) {
	if c.dialled {
		d.dialled--
	} else {
		d.accepted--
	}
}

// accept answers the guest's request for a stream.
func (d *Device) accept(ports portPair, request header) error {
	l := d.listeners[ports.host]
	if l == nil || !d.makeRoom(false) {
		d.queueReset(ports)
		return nil
	}
	c := d.addStream(ports, false)
	c.established = true
	c.queue(opResponse, 0)
	l.backlog = append(l.backlog, c)
	l.arrived.Signal()
	return c.takeCredit(request)
}

// Listen accepts the streams that the guest opens to a port; they are *Conn.
// Streams to other ports are refused, so call it before the guest starts.
func (d *Device) Listen(port uint32) (net.Listener, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.listeners[port] != nil {
		return nil, fmt.Errorf("vsock port %d has a listener already", port)
	}
	l := &listener{device: d, port: port}
	l.arrived.L = &d.mu
	d.listeners[port] = l
	return l, nil
}

type listener struct {
	device *Device
	port   uint32

	// Guarded by device.mu.
	arrived sync.Cond
	backlog []*Conn
	closed  bool
}

func (l *listener) Accept() (net.Conn, error) {
	l.device.mu.Lock()
	defer l.device.mu.Unlock()
	for len(l.backlog) == 0 {
		if l.closed {
			return nil, net.ErrClosed
		}
		if l.device.err != nil {
			return nil, l.device.err
		}
		l.arrived.Wait()
	}
	c := l.backlog[0]
	l.backlog = slices.Delete(l.backlog, 0, 1)
	return c, nil
}

func (l *listener) Close() error {
	l.device.mu.Lock()
	defer l.device.mu.Unlock()
	if l.closed {
		return net.ErrClosed
	}
	l.closed = true
	delete(l.device.listeners, l.port)
	for _, c := range l.backlog {
		c.reset()
		c.closeLocked()
	}
	l.backlog = nil
	l.arrived.Broadcast()
	l.device.flush()
	return nil
}

func (l *listener) Addr() net.Addr { return Addr{hostCID, l.port} }
