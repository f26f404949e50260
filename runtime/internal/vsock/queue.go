package vsock

import (
	"errors"
	"math/bits"
	"sync/atomic"
	"unsafe"
)

// Split virtqueues (2.7).
const (
	queueSize  = 32
	allBuffers = 1<<queueSize - 1

	descFWrite        = 2 // VIRTQ_DESC_F_WRITE
	availFNoInterrupt = 1 // VIRTQ_AVAIL_F_NO_INTERRUPT
	usedFNoNotify     = 1 // VIRTQ_USED_F_NO_NOTIFY

	availableOffset = uint64(unsafe.Offsetof(rings{}.available))
	usedOffset      = uint64(unsafe.Offsetof(rings{}.used))
)

var errBadRing = errors.New("the socket device returned a buffer that it did not have")

// rings is shared with the device. Each head is the ring's 16 bits of flags
// and, above them, its 16-bit index.
type rings struct {
	descriptors [queueSize]descriptor
	available   struct {
		head atomic.Uint32
		ring [queueSize]uint16
		_    uint16 // used_event
	}
	used struct {
		head atomic.Uint32
		ring [queueSize]struct{ id, length atomic.Uint32 }
		_    uint16 // avail_event
	}
}

type descriptor struct {
	address  uint64
	length   uint32
	flags, _ uint16
}

// queue is a virtqueue in which descriptor i always stands for buffer i.
type queue struct {
	index           uint32
	rings           *rings
	ringsPhysical   uint64
	buffers         []byte
	buffersPhysical uint64
	bufferSize      int

	lent           uint32 // a bit for each buffer that the device has
	availableIndex uint16
	availableFlags uint16
	usedIndex      uint16
	unannounced    bool // buffers were lent since the last notification
}

func newQueue(index uint32, bufferSize int, allocate Allocator) *queue {
	q := &queue{index: index, bufferSize: bufferSize}
	memory, physical := allocate(int(unsafe.Sizeof(rings{})))
	q.rings, q.ringsPhysical = (*rings)(unsafe.Pointer(&memory[0])), physical
	q.buffers, q.buffersPhysical = allocate(queueSize * bufferSize)
	return q
}

func (q *queue) buffer(id int) []byte { return q.buffers[id*q.bufferSize:][:q.bufferSize] }

// spare returns how many buffers the driver has.
func (q *queue) spare() int { return queueSize - bits.OnesCount32(q.lent) }

// firstSpare returns a buffer that the driver has. There must be one.
func (q *queue) firstSpare() int { return bits.TrailingZeros32(^q.lent) }

// lend gives a buffer to the device.
func (q *queue) lend(id, length int, flags uint16) {
	address := q.buffersPhysical + uint64(id*q.bufferSize)
	q.rings.descriptors[id] = descriptor{address: address, length: uint32(length), flags: flags}
	q.rings.available.ring[q.availableIndex%queueSize] = uint16(id)
	q.availableIndex++
	q.lent |= 1 << id
	q.unannounced = true
	q.publish()
}

// refill gives the device every spare buffer to write to.
func (q *queue) refill() {
	for q.lent != allBuffers {
		q.lend(q.firstSpare(), q.bufferSize, descFWrite)
	}
}

// setFlags changes the available ring's flags.
func (q *queue) setFlags(flags uint16) {
	q.availableFlags = flags
	q.publish()
}

// publish is also the memory barrier of 2.7.13.
func (q *queue) publish() {
	q.rings.available.head.Store(uint32(q.availableIndex)<<16 | uint32(q.availableFlags))
}

// takeBack returns the next buffer that the device has finished with, cut to
// the length that it wrote, or nil if there is none.
func (q *queue) takeBack() ([]byte, error) {
	if uint16(q.rings.used.head.Load()>>16) == q.usedIndex {
		return nil, nil
	}
	used := &q.rings.used.ring[q.usedIndex%queueSize]
	id, length := used.id.Load(), used.length.Load()
	if id >= queueSize || q.lent&(1<<id) == 0 || length > uint32(q.bufferSize) {
		return nil, errBadRing
	}
	q.usedIndex++
	q.lent &^= 1 << id
	return q.buffer(int(id))[:length], nil
}

// notify tells the device of new buffers, if it wants that. It costs a VM exit.
func (q *queue) notify(r Registers) {
	if q.unannounced && q.rings.used.head.Load()&usedFNoNotify == 0 {
		r.Store(regQueueNotify, q.index)
	}
	q.unannounced = false
}
