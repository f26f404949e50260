//go:build inlab

package inside

import (
	"testing"

	"capsule.example/capsule/integration/conformance"
)

func TestXenConformance(t *testing.T) {
	conformance.Run(t, conformance.Target{
		Binary: capsule,
		Host:   conformance.Host{Flags: []string{"--libvirt", "xen:///system", "--pool", "0"}, Drivers: []string{"xen"}},
		Peer:   &conformance.Host{Flags: []string{"--libvirt", "qemu:///system", "--pool", "0"}, Drivers: []string{"qemu"}},
	})
}
