// Package lab boots Debian machines under QEMU's emulator, and runs the tests of
// package inside in them, where there are Xen, KVM, a system libvirtd, systemd
// and AppArmor. It needs the build tag lab; see docs/lab.md.
package lab
