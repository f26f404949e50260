package vsock

// OpenShared starts a device that has no registers: the host knows where
// allocate puts the queues, and notify has it look at them. As with Open, the
// caller must call HandleInterrupt.
func OpenShared(allocate Allocator, notify func()) *Device {
	d := newDevice(doorbell(notify), allocate)
	d.notify()
	return d
}

// doorbell stands in for the registers of a running device.
type doorbell func()

// sharedCID is the guest's address, which is all that such a device is asked.
const sharedCID = 3

func (doorbell) Load(uint32) uint32 { return sharedCID }

func (ring doorbell) Store(offset, _ uint32) {
	if offset == regQueueNotify {
		ring()
	}
}
