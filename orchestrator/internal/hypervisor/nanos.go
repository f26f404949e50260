//go:build linux

package hypervisor

import (
	"io"
	"path/filepath"
	"slices"

	"libvirt.org/go/libvirtxml"

	"capsule.example/capsule/runtime/wire"
)

// forNanos turns the description of a native guest into that of a PC that boots
// the image as its disk. QEMU opens that read-only, and each boot has a new copy
// of the measured bytes, so a guest can leave nothing on it.
func (d domain) forNanos(description *libvirtxml.Domain) {
	description.OS.Type.Machine, description.OS.Kernel = "pc", ""
	description.Features = &libvirtxml.DomainFeatureList{ACPI: &libvirtxml.DomainFeature{}}
	description.Devices.Disks = []libvirtxml.DomainDisk{{
		Device:   "disk",
		Driver:   &libvirtxml.DomainDiskDriver{Name: "qemu", Type: "raw"},
		Source:   &libvirtxml.DomainDiskSource{File: &libvirtxml.DomainDiskSourceFile{File: filepath.Join(d.dir, imageFile)}},
		Target:   &libvirtxml.DomainDiskTarget{Dev: "vda", Bus: "virtio"},
		ReadOnly: &libvirtxml.DomainDiskReadOnly{},
	}}
	args := description.QEMUCommandline.Args
	for from, to := range map[string]string{
		// Nanos would time the TSC by the PIT, which goes wrong on a busy host.
		// Without one it takes KVM's clock or the HPET.
		microvmOptions: "pit=off",
		// The slot is past those that libvirt gives out.
		microvmVsock: "vhost-user-vsock-pci,chardev=vsock,addr=0x10",
	} {
		args[slices.Index(args, libvirtxml.DomainQEMUCommandlineArg{Value: from})].Value = to
	}
	// The only other interrupt line that a PC's HPET has is one that Nanos avoids.
	description.QEMUCommandline.Args = append(args, []libvirtxml.DomainQEMUCommandlineArg{{Value: "-global"}, {Value: "hpet.msi=on"}}...)
}

// serveConsolePort copies a Nanos guest's first stream to its console port.
func (g *qemuGuest) serveConsolePort(console io.Writer) error {
	port, err := g.device.Listen(wire.PortConsole)
	if err != nil {
		return err
	}
	g.copying.Go(func() {
		conn, err := port.Accept()
		port.Close()
		if err == nil {
			_, _ = io.Copy(console, conn)
			conn.Close()
		}
	})
	return nil
}
