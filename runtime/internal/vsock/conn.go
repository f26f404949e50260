package vsock

import (
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// conn is a stream to the host. It is a net.Conn with CloseWrite.
type conn struct {
	device    *Device
	ports     ports
	openCount *int       // the limit that it counts against until it is closed
	writeMu   sync.Mutex // keeps concurrent writes apart

	// Guarded by device.mu.
	reader, writer         waiter
	received               buffer
	established, closed    bool
	err                    error // why it has left the device's table
	shutdown, peerShutdown uint32

	sent, peerConsumed, peerWindow uint32
	consumed, consumedReported     uint32

	owesOpening              operation // a request or a response, or 0
	owesShutdown, owesCredit bool
}

func (d *Device) newConn(p ports, opening operation, openCount *int) *conn {
	c := &conn{device: d, ports: p, openCount: openCount, owesOpening: opening}
	c.reader.changed.L, c.writer.changed.L = &d.mu, &d.mu
	d.conns[p] = c
	*openCount++
	return c
}

// Dial connects to a port of the host.
func (d *Device) Dial(port uint32) (net.Conn, error) {
	d.mu.Lock()
	defer d.unlock()
	c, err := d.dial(port)
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: "vsock", Addr: address{hostCID, port}, Err: err}
	}
	return c, nil
}

func (d *Device) dial(port uint32) (*conn, error) {
	if d.err != nil {
		return nil, d.err
	}
	if d.dialled >= maxDialled {
		return nil, syscall.EMFILE
	}
	c := d.newConn(d.unusedPorts(port), opRequest, &d.dialled)
	c.sendControl()
	c.writer.setDeadline(time.Now().Add(dialTimeout))
	for !c.established && c.err == nil {
		if c.writer.expired {
			c.reset(os.ErrDeadlineExceeded)
		} else {
			c.writer.wait(d)
		}
	}
	c.writer.setDeadline(time.Time{})
	if !c.established {
		c.close()
		return nil, c.err
	}
	return c, nil
}

func (d *Device) unusedPorts(peer uint32) ports {
	for {
		d.lastPort = firstEphemeralPort + (d.lastPort+1)%firstEphemeralPort
		if p := (ports{d.lastPort, peer}); d.conns[p] == nil {
			return p
		}
	}
}

func (c *conn) Read(p []byte) (int, error) {
	d := c.device
	d.mu.Lock()
	defer d.unlock()
	for {
		switch {
		case c.closed:
			return 0, c.opError("read", net.ErrClosed)
		case c.reader.expired:
			return 0, c.opError("read", os.ErrDeadlineExceeded)
		case c.received.size > 0 || len(p) == 0:
			n := c.received.read(p, &d.chunks)
			c.consumedMore(n)
			return n, nil
		case c.peerShutdown&shutdownSend != 0:
			return 0, io.EOF
		case c.err != nil:
			return 0, c.opError("read", c.err)
		}
		c.reader.wait(d)
	}
}

// Readable reports whether there is data to read, without waiting for an interrupt.
func (c *conn) Readable() bool {
	d := c.device
	d.mu.Lock()
	defer d.unlock()
	if c.received.size == 0 {
		d.takePackets()
	}
	return c.received.size > 0
}

// Write returns once all of p is with the device.
func (c *conn) Write(p []byte) (int, error) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	d := c.device
	d.mu.Lock()
	defer d.unlock()
	for written := 0; ; {
		c.sendControl() // the response goes before any data
		switch {
		case c.closed:
			return written, c.opError("write", net.ErrClosed)
		case c.writer.expired:
			return written, c.opError("write", os.ErrDeadlineExceeded)
		case c.err != nil:
			return written, c.opError("write", c.err)
		case c.shutdown&shutdownSend != 0 || c.peerShutdown&shutdownReceive != 0:
			return written, c.opError("write", syscall.EPIPE)
		}
		for written < len(p) && c.owesOpening == 0 && c.credit() > 0 && c.canTransmit() {
			n := min(len(p)-written, int(min(c.credit(), maxPayload)))
			c.send(opReadWrite, 0, p[written:][:n])
			written += n
		}
		if written == len(p) {
			return written, nil
		}
		if c.err == nil {
			c.writer.wait(d)
		}
	}
}

// CloseWrite ends the stream to the host, which can go on sending.
func (c *conn) CloseWrite() error {
	c.device.mu.Lock()
	defer c.device.unlock()
	if c.closed {
		return c.opError("close", net.ErrClosed)
	}
	c.shutDown(shutdownSend)
	return nil
}

// Close does not wait. The host still gets all that was written.
func (c *conn) Close() error {
	c.device.mu.Lock()
	defer c.device.unlock()
	if c.closed {
		return c.opError("close", net.ErrClosed)
	}
	c.close()
	return nil
}

func (c *conn) LocalAddr() net.Addr  { return address{c.device.cid, c.ports.local} }
func (c *conn) RemoteAddr() net.Addr { return address{hostCID, c.ports.peer} }

func (c *conn) SetDeadline(t time.Time) error      { return c.setDeadline(t, &c.reader, &c.writer) }
func (c *conn) SetReadDeadline(t time.Time) error  { return c.setDeadline(t, &c.reader) }
func (c *conn) SetWriteDeadline(t time.Time) error { return c.setDeadline(t, &c.writer) }

func (c *conn) setDeadline(t time.Time, waiters ...*waiter) error {
	c.device.mu.Lock()
	defer c.device.unlock()
	if c.closed {
		return c.opError("set", net.ErrClosed)
	}
	for _, w := range waiters {
		w.setDeadline(t)
	}
	return nil
}

func (c *conn) opError(op string, err error) error {
	return &net.OpError{Op: op, Net: "vsock", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: err}
}
