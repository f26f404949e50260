package distro

import (
	"strings"
	"testing"
)

func TestHintsFitTheDistribution(t *testing.T) {
	const noMicrovm = "--driver process"
	for _, c := range []struct {
		osRelease string
		software  Software
		want      string
	}{
		{"VERSION_ID=\"13\"\nID=debian\n", QEMU, "sudo apt-get install qemu-system-x86"},
		{"ID=linuxmint\nID_LIKE=\"ubuntu debian\"", Libvirt, "sudo apt-get install libvirt-daemon libvirt-daemon-driver-qemu"},
		{"ID=fedora\nVARIANT_ID=server\n", QEMU, "sudo dnf install qemu-system-x86-core"},
		{"ID_LIKE=\"fedora\"\nID=\"rhel\"\n", QEMU, noMicrovm},
		{"ID=\"rocky\"\nID_LIKE=\"rhel centos fedora\"\n", Libvirt, noMicrovm},
		{"ID=\"rocky\"\nID_LIKE=\"rhel centos fedora\"\n", Swtpm, "sudo dnf install swtpm"},
		{"ID=manjaro\r\nID_LIKE=arch\r\n", Libvirt, "sudo pacman -S libvirt"},
		{"# ID=debian\nID='opensuse-tumbleweed'\nID_LIKE='opensuse suse'\n", QEMU, "sudo zypper install qemu-x86 qemu-microvm"},
		{"ID=alpine\n", Swtpm, "install swtpm with this distribution's package manager"},
		{"", Swtpm, "install swtpm with this distribution's package manager"},
	} {
		if got := installHint(c.osRelease, c.software); !strings.HasSuffix(got, c.want) {
			t.Errorf("for %s on %q the hint is %q, want %q", c.software, c.osRelease, got, c.want)
		}
	}
}

func FuzzOSRelease(f *testing.F) {
	f.Add("ID=\"rocky\"\nID_LIKE='rhel fedora'\n=\n")
	f.Fuzz(func(t *testing.T, osRelease string) {
		if hint := installHint(osRelease, Swtpm); !strings.Contains(hint, " swtpm") {
			t.Errorf("the hint is %q", hint)
		}
	})
}
