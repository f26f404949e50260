//go:build linux

package hypervisor

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/digitalocean/go-libvirt"
	"libvirt.org/go/libvirtxml"

	"capsule.example/capsule/runtime/wire"
)

// Package launcher tests the driver with real guests under real libvirt.

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func shortDir(t *testing.T) string {
	dir := must(os.MkdirTemp("/tmp", "hypervisor-test-"))
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

func TestPathsStayTextInTheDomain(t *testing.T) {
	const dir = `/a,server=on <b>&'"`
	var parsed libvirtxml.Domain
	must(0, parsed.Unmarshal(must(domain{"name", virtTCG, "/qemu", 32, dir, false}.xml())))
	chardev := libvirtxml.DomainQEMUCommandlineArg{Value: `socket,id=vsock,path=/a,,server=on <b>&'"/vsock`}
	if parsed.OS.Kernel != dir+"/image" || !slices.Contains(parsed.QEMUCommandline.Args, chardev) {
		t.Errorf("kernel %q, arguments %q", parsed.OS.Kernel, parsed.QEMUCommandline.Args)
	}
}

func TestOnlyQEMUsUserGetsAGuestsSockets(t *testing.T) {
	self := uint32(os.Geteuid())
	for qemuUID, want := range map[uint32]string{self: "served", self + 1: ""} {
		g := &qemuGuest{libvirtGuest: libvirtGuest{driver: &Libvirt{qemuUID: qemuUID}}, dir: shortDir(t)}
		must(0, g.acceptQEMU(vsockSocket, func(conn *net.UnixConn, _ int) {
			must(io.WriteString(conn, "served"))
			conn.Close()
		}))
		conn := must(net.Dial("unix", filepath.Join(g.dir, vsockSocket)))
		if got := string(must(io.ReadAll(conn))); got != want {
			t.Errorf("user %d got %q from a socket for user %d", self, got, qemuUID)
		}
		conn.Close()
		g.stopAccepting()
	}
}

func TestCallEndsWhenLibvirtdIsSilentOrHangsUp(t *testing.T) {
	e := endpoint{filepath.Join(shortDir(t), "socket"), libvirt.QEMUSession}
	listener := must(net.Listen("unix", e.socket))
	defer listener.Close()
	nothing := func(*libvirt.Libvirt) error { return nil }

	go func() {
		conn := must(listener.Accept())
		must(conn.Read(make([]byte, 1)))
		conn.Close()
	}()
	if err := e.call(t.Context(), nothing); !errors.Is(err, errInterrupted) {
		t.Errorf("after a hang-up got %v", err)
	}

	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := e.call(ctx, nothing); wire.CodeOf(err) != wire.Unavailable {
		t.Errorf("after silence got %v", err)
	}
}

func TestOnlyLocalQEMUURIsAreTaken(t *testing.T) {
	t.Setenv("XDG_RUNTIME_DIR", "/nonexistent")
	for uri, want := range map[string]endpoint{
		"qemu:///session":                  {"/nonexistent/libvirt/libvirt-sock", libvirt.QEMUSession},
		"qemu+unix:///system?socket=/a%20": {"/a ", libvirt.QEMUSystem},
		"qemu://host.invalid/system":       {},
		"qemu+tcp:///system":               {},
		"lxc:///system":                    {},
		"%":                                {},
	} {
		if got, err := parseEndpoint(uri); got != want || (err == nil) != (want != endpoint{}) {
			t.Errorf("%s: got %v, %v", uri, got, err)
		}
	}
}

func TestSystemQEMUUser(t *testing.T) {
	uid, err := systemQEMUUser(`<capabilities><host>
		<secmodel><model>apparmor</model><doi>0</doi></secmodel>
		<secmodel><model>dac</model><doi>0</doi><baselabel type='kvm'>+64055:+108</baselabel></secmodel>
	</host></capabilities>`)
	if uid != 64055 || err != nil {
		t.Errorf("got %d, %v", uid, err)
	}
	if _, err := systemQEMUUser(`<capabilities><host/></capabilities>`); err == nil {
		t.Error("a user was guessed")
	}
}

func TestRootIsNeverTheGuestUser(t *testing.T) {
	if u, err := GuestUser("root"); err == nil {
		t.Errorf("got %v", u)
	}
}
