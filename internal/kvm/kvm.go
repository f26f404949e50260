// Package kvm tells whether this machine's KVM can run an ordinary guest.
package kvm

import (
	"os"
	"slices"
	"strings"
)

// Device is where QEMU finds KVM.
const Device = "/dev/kvm"

// Present reports whether there is a Device with VT-x or AMD-V under it. Some
// clouds have one without, which runs only guests that were built for it (PVM).
func Present() bool {
	if _, err := os.Stat(Device); err != nil {
		return false
	}
	cpus, _ := os.ReadFile("/proc/cpuinfo")
	return virtualises(string(cpus))
}

func virtualises(cpus string) bool {
	words := strings.Fields(cpus)
	return slices.Contains(words, "vmx") || slices.Contains(words, "svm")
}
