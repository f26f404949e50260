//go:build linux

package vhost

import (
	"bytes"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// Conn is a stream between host and guest. Write copies straight into the
// guest's buffers, so what it reports as written has reached the guest.
type Conn struct {
	device  *Device
	ports   portPair
	dialled bool
	writeMu sync.Mutex // keeps concurrent writes whole

	// Guarded by device.mu.
	readable, writable          sync.Cond
	readDeadline, writeDeadline deadline

	established  bool
	closed       bool
	writeClosed  bool
	peerShutdown uint32
	err          error // why it is off the wire

	received     bytes.Buffer
	consumed     uint32 // bytes that Read has returned
	reported     uint32 // consumed, as the guest last heard it
	creditQueued bool

	sent, peerConsumed, peerWindow uint32
}

// Read implements net.Conn. It returns io.EOF only if the guest ended the
// stream in good order.
func (c *Conn) Read(p []byte) (int, error) {
	c.device.mu.Lock()
	defer c.device.mu.Unlock()
	for {
		switch {
		case c.closed:
			return 0, c.opError("read", net.ErrClosed)
		case c.readDeadline.passed():
			return 0, c.opError("read", os.ErrDeadlineExceeded)
		case c.received.Len() > 0 || len(p) == 0:
			n, _ := c.received.Read(p)
			c.consumed += uint32(n)
			if c.consumed-c.reported >= window/4 {
				c.queueCredit()
				c.device.flush()
			}
			return n, nil
		case c.peerShutdown&shutdownSend != 0:
			return 0, io.EOF
		case c.err != nil:
			return 0, c.opError("read", c.err)
		}
		c.readable.Wait()
	}
}

// Write implements net.Conn.
func (c *Conn) Write(p []byte) (written int, err error) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	for {
		n, err := c.writeSome(p[written:])
		if written += n; err != nil {
			return written, c.opError("write", err)
		}
		if written == len(p) {
			return written, nil
		}
	}
}

// writeSome sends at most a window's worth, so that others get the lock too.
func (c *Conn) writeSome(p []byte) (written int, err error) {
	d := c.device
	d.mu.Lock()
	defer d.mu.Unlock()
	for {
		if err := c.writeError(); err != nil || len(p) == 0 {
			return 0, err
		}
		allowed := p[:min(len(p), c.credit(), window)]
		for written < len(allowed) {
			n := d.sendData(c, allowed[written:])
			if n == 0 {
				break
			}
			written += n
			c.sent += uint32(n)
		}
		if written > 0 {
			d.rx.signal()
			return written, nil
		}
		if c.err != nil {
			continue
		}
		if len(allowed) > 0 {
			d.starved[c] = true
		}
		c.writable.Wait()
	}
}

func (c *Conn) writeError() error {
	switch {
	case c.closed:
		return net.ErrClosed
	case c.writeDeadline.passed():
		return os.ErrDeadlineExceeded
	case c.writeClosed || c.peerShutdown&shutdownReceive != 0:
		return syscall.EPIPE
	}
	return c.err
}

// CloseWrite lets the guest read io.EOF after what was written. Reading goes on.
func (c *Conn) CloseWrite() error {
	c.device.mu.Lock()
	defer c.device.mu.Unlock()
	if c.closed {
		return c.opError("close", net.ErrClosed)
	}
	if !c.writeClosed {
		c.writeClosed = true
		c.queue(opShutdown, shutdownSend)
		c.writable.Broadcast()
		c.device.flush()
	}
	return nil
}

// Close implements net.Conn. The guest can still read what was written.
func (c *Conn) Close() error {
	c.device.mu.Lock()
	defer c.device.mu.Unlock()
	if c.closed {
		return c.opError("close", net.ErrClosed)
	}
	c.closeLocked()
	c.device.flush()
	return nil
}

func (c *Conn) closeLocked() {
	c.closed = true
	c.received = bytes.Buffer{}
	c.queue(opShutdown, shutdownBoth)
	if c.err != nil {
		c.device.release(c)
	}
	c.readDeadline.set(time.Time{}, &c.readable)
	c.writeDeadline.set(time.Time{}, &c.writable)
}

// LocalAddr implements net.Conn.
func (c *Conn) LocalAddr() net.Addr { return Addr{hostCID, c.ports.host} }

// RemoteAddr implements net.Conn.
func (c *Conn) RemoteAddr() net.Addr { return Addr{guestCID, c.ports.guest} }

// SetDeadline implements net.Conn.
func (c *Conn) SetDeadline(t time.Time) error {
	if err := c.SetReadDeadline(t); err != nil {
		return err
	}
	return c.SetWriteDeadline(t)
}

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(t time.Time) error {
	return c.setDeadline(&c.readDeadline, t, &c.readable)
}

// SetWriteDeadline implements net.Conn.
func (c *Conn) SetWriteDeadline(t time.Time) error {
	return c.setDeadline(&c.writeDeadline, t, &c.writable)
}

func (c *Conn) setDeadline(d *deadline, t time.Time, waiters *sync.Cond) error {
	c.device.mu.Lock()
	defer c.device.mu.Unlock()
	if c.closed {
		return c.opError("set", net.ErrClosed)
	}
	d.set(t, waiters)
	return nil
}

func (c *Conn) opError(op string, err error) error {
	return &net.OpError{Op: op, Net: "vsock", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: err}
}

// deadline wakes the waiters of a condition when its time comes.
type deadline struct {
	at    time.Time
	timer *time.Timer
}

func (d *deadline) passed() bool { return !d.at.IsZero() && time.Until(d.at) <= 0 }

func (d *deadline) set(at time.Time, waiters *sync.Cond) {
	if d.timer != nil {
		d.timer.Stop()
	}
	*d = deadline{}
	if !at.IsZero() {
		// On the monotonic clock, as the timer is, so that the two agree.
		wait := time.Until(at)
		d.at = time.Now().Add(wait)
		d.timer = time.AfterFunc(wait, func() {
			waiters.L.Lock()
			defer waiters.L.Unlock()
			waiters.Broadcast()
		})
	}
	waiters.Broadcast()
}
