//go:build linux

package hypervisor

import (
	"context"
	"os"

	"golang.org/x/sys/unix"

	"capsule.example/capsule/internal/kvm"
	"capsule.example/capsule/runtime/wire"
)

// CheckLibvirt lists what the machine lacks for OpenLibvirt with this URI and user.
func CheckLibvirt(uri, user string) (lacks []error) {
	note := func(err error) {
		if err != nil {
			lacks = append(lacks, err)
		}
	}
	_, err := qemuProgram.Find()
	if IsXen(uri) {
		err = checkXenDevices()
	}
	note(err)
	if uri == "" {
		_, err = libvirtdProgram.Find()
		note(err)
		_, err = guestCredential(user)
		note(err)
	} else {
		note(checkEndpoint(uri))
	}
	if fd, err := unix.PidfdOpen(os.Getpid(), 0); err == nil {
		unix.Close(fd)
	} else {
		note(wire.Errorf(wire.Failed, "the kernel does not offer pidfd_open: %v", err).WithHint("run Linux 5.3 or later"))
	}
	return lacks
}

func checkEndpoint(uri string) error {
	e, err := parseEndpoint(uri)
	if err != nil {
		return err
	}
	conn, err := e.dialOnce()
	if err != nil {
		return err
	}
	conn.Close()
	return e.greet(context.Background())
}

// CheckKVM says why this user's guests would be emulated, if they would be.
func CheckKVM() error {
	const emulated = "guests run under QEMU's emulator, which is slower and is not a security boundary"
	if !kvm.Present() {
		return wire.Errorf(wire.Failed, "there is no %s with VT-x or AMD-V, so %s", kvm.Device, emulated).
			WithHint("turn on virtualisation in the firmware, or nested virtualisation for this VM")
	}
	if unix.Access(kvm.Device, unix.R_OK|unix.W_OK) != nil {
		return wire.Errorf(wire.Failed, "this user may not open %s, so %s", kvm.Device, emulated).
			WithHint("sudo usermod -aG kvm $USER")
	}
	return nil
}
