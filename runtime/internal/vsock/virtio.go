// Package vsock drives a virtio socket device over virtio-mmio, and offers its
// streams as net.Listener and net.Conn. Section numbers are those of Virtual
// I/O Device (VIRTIO) Version 1.2.
//
// The device can write to the shared memory at any moment. So the driver reads
// each value from there once, checks it, and keeps its own copy of all that it
// relies on. A bad packet resets its connection; a bad ring ends the driver.
package vsock

import (
	"errors"
	"fmt"
)

// Registers is a device's 32-bit registers.
type Registers interface {
	Load(offset uint32) uint32
	Store(offset, value uint32)
}

// Allocator returns zeroed, page-aligned memory that the device can reach, and
// the address at which the device sees it.
type Allocator func(size int) (memory []byte, physical uint64)

// MMIO registers (4.2.2). Each address has its high half 4 bytes after its low.
const (
	regMagicValue        = 0x000
	regVersion           = 0x004
	regDeviceID          = 0x008
	regDeviceFeatures    = 0x010
	regDeviceFeaturesSel = 0x014
	regDriverFeatures    = 0x020
	regDriverFeaturesSel = 0x024
	regQueueSel          = 0x030
	regQueueNumMax       = 0x034
	regQueueNum          = 0x038
	regQueueReady        = 0x044
	regQueueNotify       = 0x050
	regInterruptACK      = 0x064
	regStatus            = 0x070
	regQueueDesc         = 0x080
	regQueueDriver       = 0x090
	regQueueDevice       = 0x0a0
	regGuestCID          = 0x100 // the configuration (5.10.4); its high half is reserved

	magicValue     = 'v' | 'i'<<8 | 'r'<<16 | 't'<<24
	modernVersion  = 2
	socketDeviceID = 19

	interruptUsedBuffer   = 1 << 0
	interruptConfigChange = 1 << 1
)

// Device status (2.1).
const (
	statusAcknowledge = 1
	statusDriver      = 2
	statusDriverOK    = 4
	statusFeaturesOK  = 8
)

// VIRTIO_F_VERSION_1 (6), the only feature in use, is bit 32.
const (
	featureVersion1Word = 1
	featureVersion1Bit  = 1 << 0
)

// The queues (5.10.2).
const (
	receiveQueue = iota
	transmitQueue
	eventQueue
)

// ErrNoDevice means that the registers are not those of a socket device.
var ErrNoDevice = errors.New("no virtio socket device")

// negotiate resets the device and agrees on features (3.1.1).
func negotiate(r Registers) error {
	if r.Load(regMagicValue) != magicValue || r.Load(regDeviceID) != socketDeviceID {
		return ErrNoDevice
	}
	if r.Load(regVersion) != modernVersion {
		return errors.New("the socket device is a legacy one: set virtio-mmio.force-legacy=false")
	}
	r.Store(regStatus, 0)
	r.Store(regStatus, statusAcknowledge)
	r.Store(regStatus, statusAcknowledge|statusDriver)
	r.Store(regDeviceFeaturesSel, featureVersion1Word)
	offered := r.Load(regDeviceFeatures)
	r.Store(regDriverFeaturesSel, featureVersion1Word)
	r.Store(regDriverFeatures, offered&featureVersion1Bit)
	r.Store(regStatus, statusAcknowledge|statusDriver|statusFeaturesOK)
	if offered&featureVersion1Bit == 0 || r.Load(regStatus)&statusFeaturesOK == 0 {
		return errors.New("the socket device does not speak virtio 1")
	}
	return nil
}

// attach tells the device where a queue is (4.2.3.2).
func attach(r Registers, q *queue) error {
	r.Store(regQueueSel, q.index)
	if r.Load(regQueueNumMax) < queueSize {
		return fmt.Errorf("the socket device's queues are shorter than %d", queueSize)
	}
	storeAddress := func(offset uint32, address uint64) {
		r.Store(offset, uint32(address))
		r.Store(offset+4, uint32(address>>32))
	}
	r.Store(regQueueNum, queueSize)
	storeAddress(regQueueDesc, q.ringsPhysical)
	storeAddress(regQueueDriver, q.ringsPhysical+availableOffset)
	storeAddress(regQueueDevice, q.ringsPhysical+usedOffset)
	r.Store(regQueueReady, 1)
	return nil
}
