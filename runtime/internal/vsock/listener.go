package vsock

import (
	"net"
	"slices"
	"sync"
	"syscall"
)

// listener has a limit of its own, so that a flood at one port starves neither
// the other ports nor the guest's own dials.
type listener struct {
	device *Device
	port   uint32

	// Guarded by device.mu.
	changed sync.Cond
	backlog []*conn
	open    int
	closed  bool
}

// Listen accepts the host's connections to port.
func (d *Device) Listen(port uint32) (net.Listener, error) {
	d.mu.Lock()
	defer d.unlock()
	l := &listener{device: d, port: port}
	l.changed.L = &d.mu
	if d.listeners[port] != nil {
		return nil, l.opError("listen", syscall.EADDRINUSE)
	}
	d.listeners[port] = l
	return l, nil
}

// hasRoom is false for a nil listener.
func (l *listener) hasRoom() bool {
	return l != nil && len(l.backlog) < maxBacklog && l.open < maxPerListener
}

func (l *listener) admit(p ports, request header) {
	c := l.device.newConn(p, opResponse, &l.open)
	c.established, c.peerWindow = true, request.bufAlloc
	c.sendControl()
	l.backlog = append(l.backlog, c)
	l.changed.Signal()
}

func (l *listener) Accept() (net.Conn, error) {
	d := l.device
	d.mu.Lock()
	defer d.unlock()
	for {
		switch {
		case l.closed:
			return nil, l.opError("accept", net.ErrClosed)
		case d.err != nil:
			return nil, l.opError("accept", d.err)
		case len(l.backlog) > 0:
			c := l.backlog[0]
			l.backlog = slices.Delete(l.backlog, 0, 1)
			return c, nil
		}
		l.changed.Wait()
	}
}

// Close resets the connections that were not yet accepted.
func (l *listener) Close() error {
	d := l.device
	d.mu.Lock()
	defer d.unlock()
	if l.closed {
		return l.opError("close", net.ErrClosed)
	}
	l.closed = true
	delete(d.listeners, l.port)
	for _, c := range l.backlog {
		c.reset(net.ErrClosed)
		c.close()
	}
	l.backlog = nil
	l.changed.Broadcast()
	return nil
}

func (l *listener) Addr() net.Addr { return address{l.device.cid, l.port} }

func (l *listener) opError(op string, err error) error {
	return &net.OpError{Op: op, Net: "vsock", Addr: l.Addr(), Err: err}
}
