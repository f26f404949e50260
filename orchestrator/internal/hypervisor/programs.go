//go:build linux

package hypervisor

import (
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"capsule.example/capsule/internal/distro"
	"capsule.example/capsule/internal/kvm"
	"capsule.example/capsule/runtime/wire"
)

// Program is a program that a host needs.
type Program struct {
	Name     string
	Software distro.Software
}

var (
	qemuProgram     = Program{"qemu-system-x86_64", distro.QEMU}
	libvirtdProgram = Program{"libvirtd", distro.Libvirt}
)

// systemDirs hold daemons, and are often off an ordinary user's PATH.
var systemDirs = []string{"/usr/local/sbin", "/usr/sbin", "/sbin"}

// Find returns the absolute path of the program, or says how to install it.
func (p Program) Find() (string, error) {
	candidates := []string{p.Name}
	for _, dir := range systemDirs {
		candidates = append(candidates, filepath.Join(dir, p.Name))
	}
	for _, candidate := range candidates {
		if path, err := exec.LookPath(candidate); err == nil {
			return filepath.Abs(path)
		}
	}
	return "", wire.Errorf(wire.Failed, "%s is not installed", p.Name).
		WithHint("%s", distro.InstallHint(p.Software))
}

// defaultUsers may run the private libvirtd for root; the first that exists
// does. libvirt refuses to run under an id that has no name.
var defaultUsers = []string{"capsule-vm", "libvirt-qemu", "nobody"}

// GuestUser returns the user whom root runs the private libvirtd and its guests
// as: the named one, or else a default. Whatever else runs as that user can
// read guest memory, so a hub must not.
func GuestUser(name string) (*user.User, error) {
	names := defaultUsers
	if name != "" {
		names = []string{name}
	}
	for _, name := range names {
		if u, err := user.Lookup(name); err == nil && u.Uid != "0" {
			return u, nil
		}
	}
	return nil, wire.Errorf(wire.Invalid, "there is no unprivileged user %q to run guests as", names[0]).
		WithHint("sudo useradd --system --no-create-home %s", defaultUsers[0])
}

// guestCredential returns whom to run the private libvirtd as; nil is this user.
func guestCredential(name string) (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	u, err := GuestUser(name)
	if err != nil {
		return nil, err
	}
	uid, err := strconv.ParseUint(u.Uid, 10, 32)
	if err != nil {
		return nil, err
	}
	gid, err := strconv.ParseUint(u.Gid, 10, 32)
	if err != nil {
		return nil, err
	}
	credential := &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	var device syscall.Stat_t
	if syscall.Stat(kvm.Device, &device) == nil && device.Gid != 0 {
		credential.Groups = []uint32{device.Gid}
	}
	return credential, nil
}
