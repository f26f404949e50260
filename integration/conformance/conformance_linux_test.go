package conformance

import "testing"

func TestDefaultDriver(t *testing.T) {
	Run(t, Target{Binary: Build(t), Host: Host{Drivers: []string{"qemu", "kvm"}}})
}
