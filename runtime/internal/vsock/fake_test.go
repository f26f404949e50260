package vsock

import (
	"net"
	"testing"
)

const (
	guestCID = 3
	testPort = 7
)

// fake is a device. It knows the driver's memory only by the addresses that
// the driver gives it, and reads the rings by the specification's offsets.
type fake struct {
	t        testing.TB
	driver   *Device
	memory   []byte
	free     int
	values   map[uint32]uint32
	queues   [3]fakeQueue
	notified int
}

type fakeQueue struct {
	descriptors, available, used []byte
	next                         uint16
}

func newFake(t testing.TB) *fake {
	return &fake{t: t, memory: make([]byte, 320<<10), values: map[uint32]uint32{
		regMagicValue: magicValue, regVersion: modernVersion, regDeviceID: socketDeviceID,
		regDeviceFeatures: featureVersion1Bit, regQueueNumMax: 1024, regGuestCID: guestCID,
	}}
}

// start returns a running device with a listener at testPort.
func start(t testing.TB) (*fake, net.Listener) {
	f := newFake(t)
	var err error
	if f.driver, err = Open(f, f.allocate); err != nil {
		t.Fatal(err)
	}
	listener, err := f.driver.Listen(testPort)
	if err != nil {
		t.Fatal(err)
	}
	return f, listener
}

func (f *fake) allocate(size int) ([]byte, uint64) {
	start := f.free
	f.free += (size + 4095) / 4096 * 4096
	return f.memory[start : start+size : start+size], uint64(start)
}

func (f *fake) Load(offset uint32) uint32 { return f.values[offset] }

func (f *fake) Store(offset, value uint32) {
	f.values[offset] = value
	switch offset {
	case regQueueReady:
		f.queues[f.values[regQueueSel]] = fakeQueue{
			descriptors: f.memory[f.values[regQueueDesc]:],
			available:   f.memory[f.values[regQueueDriver]:],
			used:        f.memory[f.values[regQueueDevice]:],
		}
	case regQueueNotify:
		f.notified++
	}
}

// take returns the next buffer that the driver offers, or nil.
func (f *fake) take(queue int) (id uint32, buffer []byte) {
	q := &f.queues[queue]
	if le.Uint16(q.available[2:]) == q.next {
		return 0, nil
	}
	id = uint32(le.Uint16(q.available[4+2*(q.next%queueSize):])) % queueSize
	q.next++
	address, length := le.Uint64(q.descriptors[16*id:]), uint64(le.Uint32(q.descriptors[16*id+8:]))
	if address > uint64(f.free) || length > packetSize {
		return 0, nil // the fuzzer has been here
	}
	return id, f.memory[address:][:length]
}

func (f *fake) complete(queue int, id, length uint32) {
	used := f.queues[queue].used
	index := le.Uint16(used[2:])
	le.PutUint32(used[4+8*(index%queueSize):], id)
	le.PutUint32(used[8+8*(index%queueSize):], length)
	le.PutUint16(used[2:], index+1)
}

// deliverRaw gives the driver a buffer and an interrupt. The lock stands in
// for the ordering that hardware has and the race detector cannot see.
func (f *fake) deliverRaw(queue int, data []byte) error {
	f.driver.mu.Lock()
	if id, buffer := f.take(queue); buffer != nil {
		f.complete(queue, id, uint32(copy(buffer, data)))
	}
	f.driver.mu.Unlock()
	return f.driver.HandleInterrupt()
}

func fromHost(port uint32, op operation) header {
	return header{srcCID: hostCID, dstCID: guestCID, srcPort: port, dstPort: testPort, socketType: typeStream, op: op, bufAlloc: 1 << 20}
}

func packetOf(h header, payload []byte) []byte {
	h.length += uint32(len(payload))
	packet := make([]byte, headerSize)
	h.encode(packet)
	return append(packet, payload...)
}

func (f *fake) deliver(h header, payload []byte) {
	f.t.Helper()
	if err := f.deliverRaw(receiveQueue, packetOf(h, payload)); err != nil {
		f.t.Fatal(err)
	}
}

// collect takes what the driver has sent, and interrupts only if it was asked to.
func (f *fake) collect() (headers []header, data []byte) {
	f.driver.mu.Lock()
	for id, buffer := f.take(transmitQueue); buffer != nil; id, buffer = f.take(transmitQueue) {
		if len(buffer) >= headerSize {
			headers, data = append(headers, decodeHeader(buffer)), append(data, buffer[headerSize:]...)
		}
		f.complete(transmitQueue, id, 0)
	}
	wanted := le.Uint16(f.queues[transmitQueue].available)&availFNoInterrupt == 0
	f.driver.mu.Unlock()
	if wanted && len(headers) > 0 {
		_ = f.driver.HandleInterrupt()
	}
	return headers, data
}

func (f *fake) expect(ops ...operation) []header {
	f.t.Helper()
	headers, _ := f.collect()
	same := len(headers) == len(ops)
	for i := 0; same && i < len(ops); i++ {
		same = headers[i].op == ops[i]
	}
	if !same {
		f.t.Fatalf("the driver sent %+v, want the operations %v", headers, ops)
	}
	return headers
}

func (f *fake) connect(listener net.Listener, port uint32) net.Conn {
	f.t.Helper()
	f.deliver(fromHost(port, opRequest), nil)
	f.expect(opResponse)
	conn, err := listener.Accept()
	if err != nil {
		f.t.Fatal(err)
	}
	return conn
}
