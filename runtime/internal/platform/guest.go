//go:build linux && amd64 && !nanos

package platform

import (
	"errors"
	"runtime/debug"
	"sync"

	"capsule.example/capsule/runtime/internal/kernel"
	"capsule.example/capsule/runtime/internal/vsock"
)

var open = sync.OnceValues(func() (Transport, error) {
	if !kernel.Booted() {
		return openProcess()
	}
	transport, err := openVsock()
	tuneCollector()
	return transport, err
})

func openVsock() (Transport, error) {
	if kernel.OnXen() {
		return drive(kernel.Device{}, vsock.OpenShared(kernel.XenAllocator(), kernel.NotifyXen))
	}
	for _, hardware := range kernel.VirtioDevices() {
		device, err := vsock.Open(hardware, kernel.AllocateDMA)
		if errors.Is(err, vsock.ErrNoDevice) {
			continue
		}
		if err != nil {
			return nil, err
		}
		return drive(hardware, device)
	}
	return nil, vsock.ErrNoDevice
}

func drive(hardware kernel.Device, device *vsock.Device) (Transport, error) {
	return device, hardware.HandleInterrupts(func() {
		if device.HandleInterrupt() != nil {
			Halt("the socket device broke the virtio protocol")
		}
	})
}

// tuneCollector has Go collect garbage before the kernel runs out of pages.
func tuneCollector() {
	const (
		// Go's limit is soft, and leaves out page tables and the BSS.
		limitPercent = 85
		// With this much to spare, fewer collections are worth a larger heap.
		roomy          = 48 << 20
		roomyGCPercent = 200
	)
	used, total := kernel.Memory()
	free := int64(total - used)
	debug.SetMemoryLimit(free * limitPercent / 100)
	if free >= roomy {
		debug.SetGCPercent(roomyGCPercent)
	}
}

func log(line string) {
	if kernel.Booted() {
		kernel.Log(line)
	} else {
		logInProcess(line)
	}
}

func halt(cause string) {
	if kernel.Booted() {
		kernel.Halt(cause)
	}
	haltProcess(cause)
}

func memory() (used, total uint64) {
	if !kernel.Booted() {
		return 0, processMemory
	}
	return kernel.Memory()
}
