//go:build linux && amd64

package kernel

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"unsafe"
)

// Booted reports whether the kernel is running. If not, the program is a Linux
// process, and must call nothing else in this package.
func Booted() bool { return k.booted }

// Log prints one line of fixed text on the console.
func Log(line string) { callWithText(sysLog, line) }

// Halt prints a fixed cause on the console and ends the guest.
func Halt(cause string) { callWithText(sysHalt, cause) }

func callWithText(number uintptr, text string) {
	_, _, _ = syscall.RawSyscall(number, uintptr(unsafe.Pointer(unsafe.StringData(text))), uintptr(len(text)), 0)
}

// Memory returns the bytes of RAM in use, the image's included, and in all.
func Memory() (used, total uint64) { return k.memory.total - k.memory.free, k.memory.total }

// AllocateDMA returns zeroed, physically contiguous memory, for good.
func AllocateDMA(size int) (memory []byte, physical uint64) {
	address, _, _ := syscall.RawSyscall(sysAllocateDMA, uintptr(size), 0, 0)
	return arrayAt[byte](alias+uint64(address), uint64(size)), uint64(address)
}

// virtioRegistersSize covers a virtio-mmio device's registers and configuration.
const virtioRegistersSize = 512

// Device is the registers and the interrupt of a virtio-mmio device. Under Xen,
// the zero Device has the event channel's interrupt.
type Device struct{ base, pin uint64 }

// VirtioDevices maps the devices that the command line names. It is the only
// use of the command line.
func VirtioDevices() []Device {
	line, _, _ := strings.Cut(string(k.commandLine[:]), "\x00")
	var mapped []Device
	for _, d := range parseDevices(line) {
		if _, _, errno := syscall.RawSyscall(sysMapDevice, uintptr(d.base), 0, 0); errno == 0 {
			mapped = append(mapped, d)
		}
	}
	return mapped
}

// parseDevices finds each virtio_mmio.device=SIZE@BASE:PIN.
func parseDevices(line string) (devices []Device) {
	for word := range strings.SplitSeq(line, " ") {
		value, found := strings.CutPrefix(word, "virtio_mmio.device=")
		_, value, _ = strings.Cut(value, "@")
		baseText, pinText, _ := strings.Cut(value, ":")
		base, baseErr := strconv.ParseUint(baseText, 0, 64)
		pin, pinErr := strconv.ParseUint(pinText, 10, 8)
		if found && baseErr == nil && pinErr == nil && base%virtioRegistersSize == 0 {
			devices = append(devices, Device{base, pin})
		}
	}
	return devices
}

// Load reads the register at offset.
func (d Device) Load(offset uint32) uint32 { return load32(d.register(offset)) }

// Store writes the register at offset.
func (d Device) Store(offset, value uint32) { store32(d.register(offset), value) }

func (d Device) register(offset uint32) uint64 {
	return alias + d.base + uint64(offset%virtioRegistersSize)
}

// HandleInterrupts calls handle now and after each of the device's interrupts,
// from more than one goroutine. Only one device can have its interrupts handled.
func (d Device) HandleInterrupts(handle func()) error {
	fd, _, errno := syscall.RawSyscall(sysOpenInterrupt, uintptr(d.pin), 0, 0)
	if errno != 0 {
		return fmt.Errorf("routing the device's interrupt: %w", errno)
	}
	interrupts := os.NewFile(fd, "interrupts")
	go func() {
		var count [eventfdSize]byte
		for {
			handle()
			if _, err := interrupts.Read(count[:]); err != nil {
				Halt("the device's interrupt is lost")
			}
		}
	}()
	go func() {
		var count [eventfdSize]byte
		for {
			awaitOverdue()
			if _, err := syscall.Read(int(fd), count[:]); err == nil {
				handle()
			}
		}
	}()
	return nil
}

// awaitOverdue blocks its thread, having first passed the other goroutines on
// to another. syscall.Syscall would keep them waiting for the runtime's monitor.
//
//go:nosplit
func awaitOverdue() {
	entersyscallblock()
	_, _, _ = syscall.RawSyscall(sysAwaitOverdue, 0, 0, 0)
	exitsyscall()
}

// The runtime promises to keep these two (go.dev/issue/67401).

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()
