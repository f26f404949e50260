//go:build linux

package hypervisor

import (
	"path/filepath"
	"strings"

	"libvirt.org/go/libvirtxml"
)

const (
	guestArch    = "x86_64"
	guestMachine = "microvm"

	microvmOptions = "pit=off,pic=off,rtc=on"
	microvmVsock   = "vhost-user-vsock-device,chardev=vsock"

	virtKVM = "kvm"
	virtTCG = "qemu"
)

// Files in the folder of one boot.
const (
	imageFile     = "image"
	vsockSocket   = "vsock"
	consoleSocket = "console"
)

// domain describes a guest with no disk and no network card.
type domain struct {
	name      string
	virtType  string
	emulator  string
	memoryMiB int
	dir       string
	nanos     bool
}

func (d domain) xml() (string, error) {
	// libvirt cannot spell a vhost-user vsock device, or these parts of microvm.
	var args []libvirtxml.DomainQEMUCommandlineArg
	for _, arg := range []string{
		"-machine", microvmOptions,
		"-global", "virtio-mmio.force-legacy=false",
		"-chardev", "socket,id=vsock,path=" + strings.ReplaceAll(filepath.Join(d.dir, vsockSocket), ",", ",,"),
		"-device", microvmVsock,
		"-device", "isa-debug-exit,iobase=0xf4,iosize=4",
	} {
		args = append(args, libvirtxml.DomainQEMUCommandlineArg{Value: arg})
	}
	description := libvirtxml.Domain{
		Type:   d.virtType,
		Name:   d.name,
		Memory: &libvirtxml.DomainMemory{Value: uint(d.memoryMiB), Unit: "MiB", DumpCore: "off"},
		MemoryBacking: &libvirtxml.DomainMemoryBacking{
			MemorySource:       &libvirtxml.DomainMemorySource{Type: "memfd"},
			MemoryAccess:       &libvirtxml.DomainMemoryAccess{Mode: "shared"},
			MemoryNosharepages: &libvirtxml.DomainMemoryNosharepages{},
		},
		VCPU: &libvirtxml.DomainVCPU{Value: 1},
		OS: &libvirtxml.DomainOS{
			Type:   &libvirtxml.DomainOSType{Arch: guestArch, Machine: guestMachine, Type: "hvm"},
			Kernel: filepath.Join(d.dir, imageFile),
		},
		CPU:        &libvirtxml.DomainCPU{Mode: "maximum"},
		Clock:      &libvirtxml.DomainClock{Offset: "utc"},
		OnPoweroff: "destroy",
		OnReboot:   "destroy",
		OnCrash:    "destroy",
		Devices: &libvirtxml.DomainDeviceList{
			Emulator:    d.emulator,
			Controllers: []libvirtxml.DomainController{{Type: "usb", Model: "none"}},
			MemBalloon:  &libvirtxml.DomainMemBalloon{Model: "none"},
			Serials: []libvirtxml.DomainSerial{{Source: &libvirtxml.DomainChardevSource{
				UNIX: &libvirtxml.DomainChardevSourceUNIX{Mode: "connect", Path: filepath.Join(d.dir, consoleSocket)},
			}}},
		},
		QEMUCommandline: &libvirtxml.DomainQEMUCommandline{Args: args},
	}
	if d.virtType == virtTCG {
		// The emulator multiplies bit by bit. Without it TLS takes ChaCha20, which is quicker there.
		description.CPU.Features = []libvirtxml.DomainCPUFeature{{Policy: "disable", Name: "pclmuldq"}}
	}
	if d.nanos {
		d.forNanos(&description)
	}
	return description.Marshal()
}
