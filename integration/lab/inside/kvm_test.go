//go:build inlab

package inside

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"capsule.example/capsule/integration/conformance"
)

const systemURI = "qemu:///system"

// The hosts are an ordinary user's, who is in the group libvirt and no other.
// Debian's polkit rules let her in.
func TestKVMConformance(t *testing.T) {
	if os.Geteuid() == 0 {
		t.Log(shell(t, `
			id ordinary 2>/dev/null || useradd --create-home --groups libvirt ordinary
			cd /home/ordinary
			HOME=$PWD setpriv --reuid=ordinary --regid=ordinary --init-groups inside.test -test.v -test.run '^TestKVMConformance$'`))
		return
	}
	conformance.Run(t, conformance.Target{
		Binary: capsule,
		Host:   conformance.Host{Flags: []string{"--libvirt", systemURI, "--pool", "0"}, Drivers: []string{"kvm"}},
	})
}

// This host is root's, with a private libvirtd.
func TestKVMGuest(t *testing.T) {
	// KVM traces each write to the register that turns kvmclock on.
	const tracing = "cd /sys/kernel/tracing; "
	shell(t, "mountpoint -q /sys/kernel/tracing || mount -t tracefs trace /sys/kernel/tracing\n"+tracing+
		"echo 'ecx == 0x4b564d01' >events/kvm/kvm_msr/filter; echo >trace; echo 1 >events/kvm/kvm_msr/enable")
	// A domain that is paused for as long as the clock's test takes would count as frozen.
	home := installEcho(t, "--vsock", vsockPort, "--watchdog", "300")
	if driver := home.Report(t, "attest", "hello").Driver; driver != "kvm" {
		t.Fatalf("the driver is %q", driver)
	}
	t.Run("it turns kvmclock on", func(t *testing.T) {
		if trace := shell(t, tracing+"echo 0 >events/kvm/kvm_msr/enable; cat trace"); !strings.Contains(trace, "msr_write 4b564d01") {
			t.Errorf("KVM saw:\n%s", trace)
		}
	})
	t.Run("its clock follows the host", func(t *testing.T) {
		checkClockOverPause(t, home, "qemu+unix:///session?socket="+shell(t, "find /run/capsule-* -name libvirt-sock"))
	})
	t.Run("a service's machine calls over vsock", func(t *testing.T) { callFromServiceMachine(t, home) })
}

func TestKVMLackingFeatures(t *testing.T) {
	for feature, want := range map[string]string{"rdrand": "RDRAND", "nx": "NX"} {
		console, _ := exec.CommandContext(t.Context(), "qemu-system-x86_64",
			"-nodefaults", "-no-reboot", "-display", "none", "-serial", "stdio", "-accel", "kvm", "-cpu", "host,-"+feature,
			"-machine", "microvm,acpi=off,pit=off,pic=off,rtc=on", "-m", "32", "-kernel", "/opt/capsule/images/echo.img",
		).CombinedOutput()
		if !strings.Contains(string(console), "capsule: halted: the CPU lacks "+want) {
			t.Errorf("without %s, the guest printed:\n%s", feature, console)
		}
	}
}
