package vsock

import (
	"errors"
	"slices"
	"syscall"
)

// This file is the stream protocol of 5.10.6. All of it runs under Device.mu.

var errProtocol = errors.New("the host broke the vsock protocol")

// handlePacket takes one packet, which still lies in the device's reach.
func (d *Device) handlePacket(packet []byte) {
	if len(packet) < headerSize {
		return
	}
	h, payload := decodeHeader(packet), packet[headerSize:]
	if h.srcCID != hostCID || h.dstCID != uint64(d.cid) {
		return
	}
	p := ports{local: h.dstPort, peer: h.srcPort}
	wellFormed := h.socketType == typeStream && uint64(h.length) <= uint64(len(payload))
	c := d.conns[p]
	if c != nil && c.closed && h.op == opRequest {
		c.drop(syscall.ECONNRESET) // the host has reused the port
		c = nil
	}
	switch {
	case c != nil:
		if !wellFormed || !c.handle(h, payload[:h.length]) {
			c.reset(errProtocol)
		}
	case wellFormed && h.op == opRequest && d.listeners[p.local].hasRoom():
		d.listeners[p.local].admit(p, h)
	case h.op != opReset:
		d.sendReset(p)
	}
}

// handle reports whether the packet is allowed on c.
func (c *conn) handle(h header, payload []byte) bool {
	if h.op == opReset {
		if c.established {
			c.drop(syscall.ECONNRESET)
		} else {
			c.drop(syscall.ECONNREFUSED)
		}
		return true
	}
	// A response comes first on a dialled connection, and at no other time.
	if c.established == (h.op == opResponse) {
		return false
	}
	// The peer cannot have consumed more than it was sent. The counters wrap.
	if h.fwdCnt-c.peerConsumed > c.sent-c.peerConsumed {
		return false
	}
	c.peerWindow, c.peerConsumed = h.bufAlloc, h.fwdCnt
	c.writer.changed.Broadcast()

	switch h.op {
	case opResponse:
		c.established = true
	case opReadWrite:
		return c.handleData(payload)
	case opShutdown:
		c.peerShutdown |= h.flags & shutdownBoth
		c.reader.changed.Broadcast()
		if c.peerShutdown == shutdownBoth {
			c.reset(syscall.EPIPE) // the clean end of 5.10.6.5
		}
	case opCreditRequest:
		c.owesCredit = true
		c.sendControl()
	case opCreditUpdate:
	default:
		return false
	}
	return true
}

func (c *conn) handleData(payload []byte) bool {
	if c.closed {
		return true // it crossed our shutdown
	}
	if c.peerShutdown&shutdownSend != 0 || len(payload) > window-c.received.size {
		return false
	}
	c.received.write(payload, &c.device.chunks)
	c.reader.changed.Broadcast()
	return true
}

// credit returns how many more bytes the peer has room for (5.10.6.3).
func (c *conn) credit() uint32 {
	return c.peerWindow - min(c.sent-c.peerConsumed, c.peerWindow)
}

// consumedMore gives the peer credit for bytes that were read. Every packet
// carries credit, so one is sent for its own sake only after half a window.
func (c *conn) consumedMore(n int) {
	c.consumed += uint32(n)
	if c.consumed-c.consumedReported >= window/2 {
		c.owesCredit = true
		c.sendControl()
	}
}

// sendControl sends the packets without data that c owes, in order. What does
// not fit now is sent after an interrupt.
func (c *conn) sendControl() {
	for c.err == nil && (c.owesOpening != 0 || c.owesShutdown || c.owesCredit) && c.canTransmit() {
		switch {
		case c.owesOpening != 0:
			c.send(c.owesOpening, 0, nil)
			c.owesOpening = 0
		case c.owesShutdown:
			c.send(opShutdown, c.shutdown, nil)
			c.owesShutdown = false
		default:
			c.send(opCreditUpdate, 0, nil)
		}
	}
}

// canTransmit reports whether there is room for a packet, or else has c resumed
// when there is.
func (c *conn) canTransmit() bool {
	d := c.device
	if d.canTransmit() {
		return true
	}
	if c.err == nil && !slices.Contains(d.stalled, c) {
		d.stalled = append(d.stalled, c)
	}
	return false
}

func (c *conn) send(op operation, flags uint32, payload []byte) {
	c.device.send(c.ports, header{op: op, flags: flags, bufAlloc: window, fwdCnt: c.consumed}, payload)
	c.sent += uint32(len(payload))
	c.consumedReported, c.owesCredit = c.consumed, false
}

func (c *conn) shutDown(flags uint32) {
	if c.shutdown|flags != c.shutdown {
		c.shutdown |= flags
		c.owesShutdown = true
		c.sendControl()
	}
	c.wakeAll()
}

// close gives up c's memory and its place. It stays in the table until the
// peer's reset: to answer a late credit update with a reset of our own could
// make the host discard what it has yet to deliver.
func (c *conn) close() {
	d := c.device
	c.closed = true
	*c.openCount--
	c.received.discard(&d.chunks)
	c.reader.end()
	c.writer.end()
	c.shutDown(shutdownBoth)
	if c.err != nil {
		return
	}
	d.lingering = append(d.lingering, c)
	if len(d.lingering) > maxLingering {
		d.lingering[0].reset(syscall.ECONNRESET)
	}
}

// reset ends c, and tells the peer.
func (c *conn) reset(err error) {
	if c.err == nil {
		c.drop(err)
		c.device.sendReset(c.ports)
	}
}

// drop ends c. What it has received can still be read.
func (c *conn) drop(err error) {
	d := c.device
	c.err = err
	delete(d.conns, c.ports)
	d.stalled, d.lingering = remove(d.stalled, c), remove(d.lingering, c)
	c.wakeAll()
}

func (c *conn) wakeAll() {
	c.reader.changed.Broadcast()
	c.writer.changed.Broadcast()
}
