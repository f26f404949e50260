package vsock

import (
	"slices"
	"sync"
	"syscall"
	"time"
)

// Tuning. Whatever the host sends, these bound the driver's memory.
const (
	packetSize = 4096
	maxPayload = packetSize - headerSize

	// window is how much a connection lets its peer send ahead of the reader.
	window = 64 << 10

	maxPerListener = 96 // open connections, accepted or not
	maxBacklog     = 64
	maxDialled     = 96
	maxLingering   = 128 // closed connections that wait for the peer's reset
	maxResets      = 256 // resets that wait for room in the transmit queue

	firstEphemeralPort = 1 << 30
	dialTimeout        = 30 * time.Second
)

// Device is a running socket device.
type Device struct {
	registers Registers
	cid       uint32

	mu                        sync.Mutex // guards all below, and every conn and listener
	receive, transmit, events *queue
	err                       error // why the driver has ended
	conns                     map[ports]*conn
	listeners                 map[uint32]*listener
	lingering                 []*conn // oldest first
	stalled                   []*conn // waiting for room in the transmit queue
	resets                    []ports // likewise
	dialled                   int
	lastPort                  uint32
	chunks                    chunkPool
}

// Open starts the device. The caller must call HandleInterrupt once, and then
// after each interrupt.
func Open(registers Registers, allocate Allocator) (*Device, error) {
	if err := negotiate(registers); err != nil {
		return nil, err
	}
	d := newDevice(registers, allocate)
	for _, q := range []*queue{d.receive, d.transmit, d.events} {
		if err := attach(registers, q); err != nil {
			return nil, err
		}
	}
	registers.Store(regStatus, statusAcknowledge|statusDriver|statusFeaturesOK|statusDriverOK)
	d.notify()
	return d, nil
}

func newDevice(registers Registers, allocate Allocator) *Device {
	d := &Device{
		registers: registers,
		cid:       registers.Load(regGuestCID),
		receive:   newQueue(receiveQueue, packetSize, allocate),
		transmit:  newQueue(transmitQueue, packetSize, allocate),
		events:    newQueue(eventQueue, eventSize, allocate),
		conns:     map[ports]*conn{},
		listeners: map[uint32]*listener{},
	}
	d.transmit.setFlags(availFNoInterrupt)
	d.receive.refill()
	d.events.refill()
	return d
}

// HandleInterrupt takes in what the device has delivered. An error is final,
// and every connection fails with it.
func (d *Device) HandleInterrupt() error {
	d.mu.Lock()
	defer d.unlock()
	// Acknowledging first lets anything that comes later interrupt again.
	// Reading which causes are set (4.2.3.4.1) would only cost another VM exit.
	d.registers.Store(regInterruptACK, interruptUsedBuffer|interruptConfigChange)
	d.takeEvents()
	d.resumeStalled()
	d.takePackets()
	return d.err
}

func (d *Device) takePackets() {
	// This ends, as no buffer goes back to the device meanwhile.
	for packet := d.takeBack(d.receive); packet != nil; packet = d.takeBack(d.receive) {
		d.handlePacket(packet)
	}
	// Refilling in batches saves notifications.
	if d.err == nil && d.receive.spare() >= queueSize/2 {
		d.receive.refill()
	}
}

// takeEvents keeps the CID over a reset, unlike 5.10.6.7: no guest is live-migrated.
func (d *Device) takeEvents() {
	for event := d.takeBack(d.events); event != nil; event = d.takeBack(d.events) {
		if len(event) == eventSize && le.Uint32(event) == eventTransportReset {
			d.dropAll(syscall.ECONNRESET)
		}
	}
	if d.err == nil {
		d.events.refill()
	}
}

func (d *Device) takeBack(q *queue) []byte {
	if d.err != nil {
		return nil
	}
	buffer, err := q.takeBack()
	if err != nil {
		d.err = err
		d.dropAll(err)
		for _, l := range d.listeners {
			l.changed.Broadcast()
		}
	}
	return buffer
}

func (d *Device) dropAll(err error) {
	for _, c := range d.conns {
		c.drop(err)
	}
}

// unlock ends an operation, with one notification for all that it queued.
func (d *Device) unlock() {
	d.notify()
	d.mu.Unlock()
}

func (d *Device) notify() {
	d.transmit.notify(d.registers)
	d.receive.notify(d.registers)
	d.events.notify(d.registers)
}

// canTransmit reports whether the transmit queue has room. If it has none, an
// interrupt comes when it does.
func (d *Device) canTransmit() bool {
	if d.transmit.spare() == 0 {
		// The request comes before the look, or a buffer could slip between them.
		d.transmit.setFlags(0)
		for d.takeBack(d.transmit) != nil {
		}
		if d.transmit.spare() > 0 && len(d.stalled) == 0 && len(d.resets) == 0 {
			d.transmit.setFlags(availFNoInterrupt)
		}
	}
	return d.err == nil && d.transmit.spare() > 0
}

// send queues a packet. canTransmit must have allowed it.
func (d *Device) send(p ports, h header, payload []byte) {
	h.srcCID, h.srcPort = uint64(d.cid), p.local
	h.dstCID, h.dstPort = hostCID, p.peer
	h.socketType, h.length = typeStream, uint32(len(payload))
	id := d.transmit.firstSpare()
	buffer := d.transmit.buffer(id)
	h.encode(buffer)
	d.transmit.lend(id, headerSize+copy(buffer[headerSize:], payload), 0)
}

// sendReset tells the host that a connection does not exist. A host that
// provokes resets faster than it reads them loses some.
func (d *Device) sendReset(p ports) {
	if d.canTransmit() {
		d.send(p, header{op: opReset}, nil)
	} else if len(d.resets) < maxResets {
		d.resets = append(d.resets, p)
	}
}

// resumeStalled sends what had to wait for room in the transmit queue.
func (d *Device) resumeStalled() {
	for len(d.resets) > 0 && d.canTransmit() {
		d.send(d.resets[0], header{op: opReset}, nil)
		d.resets = slices.Delete(d.resets, 0, 1)
	}
	for len(d.stalled) > 0 && d.canTransmit() {
		c := d.stalled[0]
		d.stalled = slices.Delete(d.stalled, 0, 1)
		c.sendControl()
		c.writer.changed.Broadcast()
	}
}

func remove(list []*conn, c *conn) []*conn {
	if i := slices.Index(list, c); i >= 0 {
		return slices.Delete(list, i, i+1)
	}
	return list
}
