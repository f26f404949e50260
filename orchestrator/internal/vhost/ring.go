//go:build linux

package vhost

import (
	"encoding/binary"
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

var le = binary.LittleEndian

// The layout of a split virtqueue (2.7).
const (
	descSize  = 16
	descAlign = 16

	descFlagNext     = 1
	descFlagWrite    = 2
	descFlagIndirect = 4

	ringHeaderSize = 4 // flags and idx, of both the available and the used ring

	availEntrySize       = 2
	availAlign           = 2
	availFlagNoInterrupt = 1

	usedEntrySize    = 8
	usedAlign        = 4
	usedFlagNoNotify = 1
)

// maxRingSize is the most that QEMU lets a driver ask for.
const maxRingSize = 1024

const noFile = -1

// ring is the device's side of a split virtqueue.
type ring struct {
	name         string
	deviceWrites bool // whether its buffers are for the device to fill

	size                          uint16
	descAddr, availAddr, usedAddr uint64
	disabled                      bool
	kick                          *os.File // the guest's notifications; nil while stopped
	// call is the eventfd of the guest's interrupt, or noFile. As an os.File it
	// would wake this process's own poller at each write.
	call int
	// interrupt takes the place of call, if it is set.
	interrupt func()

	desc, avail, used []byte // guest memory; nil while stopped
	nextAvail         uint16
	nextUsed          uint16
	usedFlags         uint16
	unsignalled       bool
	buffers           [][]byte // reused by pop
}

// chain is one descriptor chain. It is valid until the next pop.
type chain struct {
	head    uint16
	buffers [][]byte
	size    uint64
}

// attach finds the ring in guest memory.
func (r *ring) attach(mem memory) error {
	r.detach()
	if r.size == 0 {
		return fmt.Errorf("the %s queue has no size", r.name)
	}
	entries := uint64(r.size)
	desc, descOK := mem.frontendSlice(r.descAddr, entries*descSize)
	avail, availOK := mem.frontendSlice(r.availAddr, ringHeaderSize+entries*availEntrySize)
	used, usedOK := mem.frontendSlice(r.usedAddr, ringHeaderSize+entries*usedEntrySize)
	if !descOK || !availOK || !usedOK {
		return fmt.Errorf("the %s queue lies outside guest memory", r.name)
	}
	if !aligned(desc, descAlign) || !aligned(avail, availAlign) || !aligned(used, usedAlign) {
		return fmt.Errorf("the %s queue is misaligned", r.name)
	}
	r.desc, r.avail, r.used = desc, avail, used
	return nil
}

func (r *ring) detach() { r.desc, r.avail, r.used, r.buffers = nil, nil, nil, nil }

func (r *ring) stop() {
	r.detach()
	if r.kick != nil {
		r.kick.Close()
		r.kick = nil
	}
}

func (r *ring) setCall(call int) {
	if r.call != noFile {
		unix.Close(r.call)
	}
	r.call = call
}

func (r *ring) running() bool { return r.desc != nil && !r.disabled }

// pop takes the next chain that the guest has made available, if any.
func (r *ring) pop(mem memory) (c chain, ok bool, err error) {
	if !r.running() {
		return chain{}, false, nil
	}
	waiting := load16(r.avail[2:]) - r.nextAvail
	if waiting == 0 {
		return chain{}, false, nil
	}
	if waiting > r.size {
		return chain{}, false, fmt.Errorf("the %s queue of %d entries claims to hold %d", r.name, r.size, waiting)
	}
	head := load16(r.avail[ringHeaderSize+int(r.nextAvail%r.size)*availEntrySize:])
	if c, err = r.walk(mem, head); err != nil {
		return chain{}, false, fmt.Errorf("the %s queue holds %w", r.name, err)
	}
	r.nextAvail++
	return c, true, nil
}

func (r *ring) walk(mem memory, head uint16) (chain, error) {
	c := chain{head: head, buffers: r.buffers[:0]}
	for index := head; ; {
		if index >= r.size {
			return chain{}, fmt.Errorf("descriptor index %d, past the end of its table", index)
		}
		if len(c.buffers) == int(r.size) {
			return chain{}, fmt.Errorf("a loop of descriptors from %d", head)
		}
		desc := [descSize]byte(r.desc[int(index)*descSize:])
		addr, size := le.Uint64(desc[0:]), uint64(le.Uint32(desc[8:]))
		flags, next := le.Uint16(desc[12:]), le.Uint16(desc[14:])
		if flags&descFlagIndirect != 0 {
			return chain{}, fmt.Errorf("indirect descriptor %d, a feature that was not offered", index)
		}
		if (flags&descFlagWrite != 0) != r.deviceWrites {
			return chain{}, fmt.Errorf("descriptor %d in the wrong direction", index)
		}
		buffer, ok := mem.guestSlice(addr, size)
		if !ok {
			return chain{}, fmt.Errorf("descriptor %d, whose buffer lies outside guest memory", index)
		}
		c.buffers, c.size = append(c.buffers, buffer), c.size+size
		if flags&descFlagNext == 0 {
			r.buffers = c.buffers
			return c, nil
		}
		index = next
	}
}

// push hands a chain back to the guest, with the count of bytes written to it.
func (r *ring) push(head uint16, written int) {
	entry := r.used[ringHeaderSize+int(r.nextUsed%r.size)*usedEntrySize:]
	le.PutUint32(entry[0:], uint32(head))
	le.PutUint32(entry[4:], uint32(written))
	r.nextUsed++
	r.unsignalled = true
	r.publish()
}

// setUsedFlags tells the guest whether to notify the device (2.7.10).
func (r *ring) setUsedFlags(flags uint16) {
	if r.running() && r.usedFlags != flags {
		r.usedFlags = flags
		r.publish()
	}
}

// publish stores the used ring's flags and index. The atomic store is the
// memory barrier that 2.7.8.2 asks for.
func (r *ring) publish() {
	atomic.StoreUint32((*uint32)(unsafe.Pointer(&r.used[0])), uint32(r.nextUsed)<<16|uint32(r.usedFlags))
}

// signal interrupts the guest if chains were pushed and it wants to know (2.7.7).
func (r *ring) signal() {
	if !r.unsignalled || r.call == noFile && r.interrupt == nil || r.avail == nil {
		return
	}
	r.unsignalled = false
	switch {
	case load16(r.avail)&availFlagNoInterrupt != 0:
	case r.interrupt != nil:
		r.interrupt()
	default:
		var one [8]byte
		binary.NativeEndian.PutUint64(one[:], 1)
		// A raw write never waits; a full counter has an interrupt pending already.
		_, _ = unix.Write(r.call, one[:])
	}
}

// read fills p from the front of the chain.
func (c *chain) read(p []byte) {
	for len(p) > 0 {
		p = p[copy(p, c.next(len(p))):]
	}
}

// write copies p to the front of the chain.
func (c *chain) write(p []byte) {
	for len(p) > 0 {
		p = p[copy(c.next(len(p)), p):]
	}
}

// next consumes up to n contiguous bytes. Callers stay within c.size.
func (c *chain) next(n int) []byte {
	first := c.buffers[0]
	if n < len(first) {
		c.buffers[0] = first[n:]
		return first[:n]
	}
	c.buffers = c.buffers[1:]
	return first
}

func aligned(b []byte, to uintptr) bool { return uintptr(unsafe.Pointer(&b[0]))%to == 0 }

// load16 atomically loads the 2-aligned field at the start of b. Go has no
// 16-bit atomics, so it loads the aligned word around it, which is in the same page.
func load16(b []byte) uint16 {
	field := unsafe.Pointer(&b[0])
	if aligned(b, 4) {
		return uint16(atomic.LoadUint32((*uint32)(field)))
	}
	return uint16(atomic.LoadUint32((*uint32)(unsafe.Add(field, -2))) >> 16)
}
