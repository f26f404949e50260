//go:build linux

package vhost

import "errors"

// This file is a stream's side of the protocol (5.10.6). All of it runs under
// the device's lock.

// receive takes a packet of this stream. An error ends the device.
func (c *Conn) receive(h header, payload *chain) error {
	if err := c.takeCredit(h); err != nil {
		return err
	}
	if !c.established {
		if h.op == opResponse {
			c.established = true
		} else {
			c.reset()
		}
		return nil
	}
	switch h.op {
	case opData:
		return c.takeData(h.length, payload)
	case opShutdown:
		c.peerShutdown |= h.flags & shutdownBoth
		c.readable.Broadcast()
		if c.peerShutdown == shutdownBoth {
			c.reset() // which completes a clean disconnect (5.10.6.5)
		}
	case opCreditRequest:
		c.queueCredit()
	case opCreditUpdate:
	default:
		c.reset()
	}
	return nil
}

// takeCredit notes the buffer space that every packet reports (5.10.6.3). The
// counters wrap around.
func (c *Conn) takeCredit(h header) error {
	if advance := h.fwdCnt - c.peerConsumed; int32(advance) > 0 {
		if advance > c.sent-c.peerConsumed {
			return errors.New("a stream acknowledges bytes that were never sent")
		}
		c.peerConsumed = h.fwdCnt
	}
	c.peerWindow = h.bufAlloc
	c.writable.Broadcast()
	return nil
}

// credit is how many more bytes the guest can take.
func (c *Conn) credit() int {
	return max(0, int(min(c.peerWindow, maxInFlight))-int(c.sent-c.peerConsumed))
}

// maxInFlight keeps the wrapping counters comparable whatever window a guest claims.
const maxInFlight = 1 << 30

func (c *Conn) takeData(length uint32, payload *chain) error {
	if uint64(length) > uint64(window-c.received.Len()) {
		return errors.New("a stream was sent more than its credit")
	}
	if c.peerShutdown&shutdownSend != 0 {
		c.reset()
		return nil
	}
	if c.closed {
		return nil // it crossed the shutdown on the wire
	}
	for left := int(length); left > 0; {
		n, _ := c.received.Write(payload.next(left))
		left -= n
	}
	c.readable.Broadcast()
	return nil
}

func (c *Conn) queue(op operation, flags uint32) {
	if c.err == nil {
		c.device.queueControl(controlPacket{ports: c.ports, op: op, flags: flags, stream: c})
	}
}

func (c *Conn) queueCredit() {
	if !c.creditQueued {
		c.creditQueued = true
		c.queue(opCreditUpdate, 0)
	}
}

// reset ends the stream and tells the guest.
func (c *Conn) reset() {
	if c.err == nil {
		c.device.queueReset(c.ports)
		c.disconnect(ErrReset)
	}
}

// disconnect takes the stream off the wire. What it has received stays readable.
func (c *Conn) disconnect(cause error) {
	if c.err != nil {
		return
	}
	c.err = cause
	delete(c.device.streams, c.ports)
	delete(c.device.starved, c)
	if c.closed || !c.established {
		c.device.release(c)
	}
	c.readable.Broadcast()
	c.writable.Broadcast()
}
