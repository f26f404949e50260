// Package distro says how to install what a host needs on this Linux distribution.
package distro

import (
	"os"
	"strings"
)

// Software is something that a host needs. Its value is its name for people.
type Software string

// What a host needs.
const (
	QEMU    Software = "QEMU for x86-64"
	Libvirt Software = "libvirtd with its QEMU driver"
	Swtpm   Software = "swtpm"
)

// family is the distributions that share a package manager and package names.
type family struct {
	install  string
	packages map[Software]string
}

const libvirtPackages = "libvirt-daemon libvirt-daemon-driver-qemu"

var (
	debian = family{"apt-get install", map[Software]string{QEMU: "qemu-system-x86", Libvirt: libvirtPackages, Swtpm: "swtpm"}}
	fedora = family{"dnf install", map[Software]string{QEMU: "qemu-system-x86-core", Libvirt: libvirtPackages, Swtpm: "swtpm"}}
	rhel   = family{"dnf install", map[Software]string{Swtpm: "swtpm"}}
	arch   = family{"pacman -S", map[Software]string{QEMU: "qemu-system-x86", Libvirt: "libvirt", Swtpm: "swtpm"}}
	suse   = family{"zypper install", map[Software]string{QEMU: "qemu-x86 qemu-microvm", Libvirt: libvirtPackages, Swtpm: "swtpm"}}
)

// families is by the values of ID and ID_LIKE in os-release(5).
var families = map[string]family{
	"debian": debian, "ubuntu": debian,
	"fedora": fedora,
	"rhel":   rhel, "centos": rhel, "ol": rhel,
	"arch": arch,
	"suse": suse, "opensuse": suse, "sles": suse,
}

// InstallHint returns the command that installs software here, or else says what to do.
func InstallHint(software Software) string {
	release, err := os.ReadFile("/etc/os-release")
	if err != nil {
		release, _ = os.ReadFile("/usr/lib/os-release") // without either, the hint names no command
	}
	return installHint(string(release), software)
}

func installHint(osRelease string, software Software) string {
	for _, id := range ids(osRelease) {
		f, known := families[id]
		if !known {
			continue
		}
		if packages, has := f.packages[software]; has {
			return "sudo " + f.install + " " + packages
		}
		return "this distribution has no QEMU with the machine type microvm: build one, or run the host with --driver process"
	}
	return "install " + string(software) + " with this distribution's package manager"
}

// ids returns a distribution's own id, and then those of its relatives, nearest first.
func ids(osRelease string) []string {
	values := map[string]string{}
	for line := range strings.Lines(osRelease) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		values[name] = strings.Trim(value, `"'`)
	}
	return strings.Fields(values["ID"] + " " + values["ID_LIKE"])
}
