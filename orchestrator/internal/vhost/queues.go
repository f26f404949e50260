//go:build linux

package vhost

import (
	"errors"
	"fmt"
	"os"
	"runtime"
)

// portPair names a stream.
type portPair struct{ host, guest uint32 }

// controlPacket is a packet with no payload, on its way to the guest.
type controlPacket struct {
	ports  portPair
	op     operation
	flags  uint32
	stream *Conn // whose credit it carries; nil for a reset
}

// watch serves the queues each time that the guest notifies one of them.
func (d *Device) watch(kick *os.File) {
	var count [8]byte
	for {
		d.serveAll()
		if _, err := kick.Read(count[:]); err != nil {
			if !errors.Is(err, os.ErrClosed) {
				d.end(fmt.Errorf("%w: wait for a notification: %w", ErrProtocol, err))
			}
			return
		}
	}
}

func (d *Device) serveAll() {
	for d.serveQueues() {
		runtime.Gosched()
	}
}

// serveQueues does a bounded amount of work, so that a guest that floods its
// queue cannot keep the lock. It reports whether there may be more.
func (d *Device) serveQueues() (more bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.flushControl()
	more = d.drainTransmit()
	d.wakeStarved()
	d.rx.signal()
	d.tx.signal()
	return more
}

// wakeStarved lets the writers that found no receive buffer try again. One that
// still finds none asks the guest for a notification.
func (d *Device) wakeStarved() {
	if len(d.control) > 0 {
		return
	}
	for c := range d.starved {
		c.writable.Broadcast()
	}
	clear(d.starved)
}

func (d *Device) drainTransmit() (more bool) {
	for range d.tx.size {
		if len(d.control) >= maxControl {
			return false
		}
		packet, ok, err := d.tx.pop(d.memory)
		if ok {
			err = d.receive(&packet)
		}
		if err != nil {
			d.violated(err)
		}
		if !ok || d.err != nil {
			return false
		}
		d.tx.push(packet.head, 0)
		d.flushControl()
	}
	return d.tx.running()
}

// queueControl queues a packet. It touches no guest memory, so it cannot end
// the device under a caller who is still reading some.
func (d *Device) queueControl(p controlPacket) {
	if d.err == nil {
		d.control = append(d.control, p)
	}
}

func (d *Device) queueReset(ports portPair) { d.queueControl(controlPacket{ports: ports, op: opReset}) }

// flush sends the queued control packets that there are buffers for.
func (d *Device) flush() {
	d.flushControl()
	d.wakeStarved()
	d.rx.signal()
}

func (d *Device) flushControl() {
	for len(d.control) > 0 {
		p := d.control[0]
		buffer, ok := d.receiveBuffer()
		if !ok {
			return
		}
		d.deliver(&buffer, p, nil)
		d.control[0] = controlPacket{}
		d.control = d.control[1:]
		if p.op == opCreditUpdate {
			p.stream.creditQueued = false
		}
	}
}

// sendData copies as much of data as fits straight into one of the guest's
// buffers. It returns 0 when there is none.
func (d *Device) sendData(c *Conn, data []byte) int {
	if len(d.control) > 0 {
		return 0 // data must not overtake the response that opens its stream
	}
	buffer, ok := d.receiveBuffer()
	if !ok {
		return 0
	}
	data = data[:min(uint64(len(data)), buffer.size-headerSize, maxPayload)]
	d.deliver(&buffer, controlPacket{ports: c.ports, op: opData, stream: c}, data)
	return len(data)
}

// receiveBuffer takes a buffer with room for a header and some payload. The
// guest is asked to announce new ones only while the device is short of them.
func (d *Device) receiveBuffer() (chain, bool) {
	buffer, ok, err := d.rx.pop(d.memory)
	if !ok && err == nil {
		d.rx.setUsedFlags(0)
		buffer, ok, err = d.rx.pop(d.memory) // one may have come before the guest saw the flag
	}
	if ok && buffer.size <= headerSize {
		err = fmt.Errorf("a receive buffer of %d bytes has no room for a packet", buffer.size)
	}
	if err != nil {
		d.violated(err)
		return chain{}, false
	}
	if ok && len(d.starved) == 0 && len(d.control) == 0 {
		d.rx.setUsedFlags(usedFlagNoNotify)
	}
	return buffer, ok
}

func (d *Device) deliver(buffer *chain, p controlPacket, payload []byte) {
	h := header{
		srcCID: hostCID, srcPort: p.ports.host,
		dstCID: guestCID, dstPort: p.ports.guest,
		socketType: typeStream, op: p.op, flags: p.flags, length: uint32(len(payload)),
	}
	if c := p.stream; c != nil {
		h.bufAlloc, h.fwdCnt = window, c.consumed
		c.reported = c.consumed
	}
	raw := h.marshal()
	buffer.write(raw[:])
	buffer.write(payload)
	d.rx.push(buffer.head, headerSize+len(payload))
}

// receive takes one packet from the guest. An error ends the device.
func (d *Device) receive(packet *chain) error {
	if packet.size < headerSize {
		return fmt.Errorf("a packet of %d bytes is shorter than its header", packet.size)
	}
	var raw [headerSize]byte
	packet.read(raw[:])
	h := parseHeader(&raw)
	if uint64(h.length) > packet.size-headerSize {
		return errors.New("a packet claims more payload than its buffers hold")
	}
	if h.srcCID != guestCID {
		return errors.New("a packet has a forged source address")
	}
	if h.dstCID != hostCID {
		return nil // nobody else is on this wire
	}
	ports := portPair{host: h.dstPort, guest: h.srcPort}
	c := d.streams[ports]
	switch {
	case h.op == opReset:
		if c != nil && h.socketType == typeStream {
			c.disconnect(ErrReset)
		}
	case h.socketType != typeStream:
		d.queueReset(ports)
	case h.op == opRequest && (c == nil || c.closed):
		if c != nil {
			c.disconnect(ErrReset)
		}
		return d.accept(ports, h)
	case c == nil:
		d.queueReset(ports)
	default:
		return c.receive(h, packet)
	}
	return nil
}
