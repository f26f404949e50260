//go:build linux

package hypervisor

import (
	"testing"

	"libvirt.org/go/libvirtxml"
)

func TestNanosGetsOnlyAReadOnlyDisk(t *testing.T) {
	var parsed libvirtxml.Domain
	must(0, parsed.Unmarshal(must(domain{name: "name", virtType: virtTCG, memoryMiB: 32, dir: "/boot", nanos: true}.xml())))
	disks := parsed.Devices.Disks
	if len(disks) != 1 || disks[0].ReadOnly == nil || disks[0].Driver.Type != "raw" || disks[0].Source.File.File != "/boot/image" {
		t.Errorf("its disks are %+v", disks)
	}
	if parsed.OS.Kernel != "" || parsed.OS.Cmdline != "" || len(parsed.Devices.Interfaces) > 0 {
		t.Errorf("it has more than its disk: %+v", parsed.OS)
	}
}
