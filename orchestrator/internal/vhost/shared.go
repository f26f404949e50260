//go:build linux

package vhost

import "errors"

// Shared is a guest whose queues lie at known places in memory that the caller
// has mapped. It takes the place of QEMU, for hypervisors without vhost-user.
type Shared struct {
	// Memory is guest memory from the guest-physical Address on. It must stay
	// mapped until the device is closed.
	Memory  []byte
	Address uint64

	Receive, Transmit Queue
	// Interrupt interrupts the guest, and does not wait.
	Interrupt func()
}

// Queue is the size and the guest-physical addresses of an empty virtqueue.
type Queue struct {
	Size                         uint16
	Descriptors, Available, Used uint64
}

// AttachShared serves a guest on a device from New. Call Notify whenever the
// guest signals.
func (d *Device) AttachShared(guest Shared) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	layout := regionLayout{guestAddr: guest.Address, frontendAddr: guest.Address, size: uint64(len(guest.Memory))}
	d.memory = memory{{regionLayout: layout, mapping: guest.Memory, borrowed: true}}
	attach := func(r *ring, q Queue) error {
		r.size, r.descAddr, r.availAddr, r.usedAddr = q.Size, q.Descriptors, q.Available, q.Used
		r.interrupt = guest.Interrupt
		return r.attach(d.memory)
	}
	return errors.Join(attach(&d.rx, guest.Receive), attach(&d.tx, guest.Transmit))
}

// Notify serves the queues, until they are empty or the device has ended.
func (d *Device) Notify() { d.serveAll() }

// Disconnect ends the device with ErrDisconnected, after the guest's last words.
func (d *Device) Disconnect() {
	d.serveQueues()
	d.end(ErrDisconnected)
}
