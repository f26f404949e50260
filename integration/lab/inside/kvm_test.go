//go:build inlab

package inside

import (
	"testing"

	"capsule.example/capsule/integration/conformance"
)

func TestKVMConformance(t *testing.T) {
	conformance.Run(t, conformance.Target{
		Binary: capsule,
		Host:   conformance.Host{Flags: []string{"--libvirt", "qemu:///system", "--pool", "0"}, Drivers: []string{"kvm"}},
		Peer:   &conformance.Host{Flags: []string{"--pool", "0"}, Drivers: []string{"kvm"}},
	})
}
