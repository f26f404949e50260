// Package lab boots Debian machines under QEMU's emulator, and runs the tests of
// package inside in them, where there are Xen, KVM and a system libvirtd. It
// needs the build tag lab; see docs/lab.md.
package lab
