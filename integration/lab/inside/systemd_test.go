//go:build inlab

package inside

import (
	"encoding/json"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const (
	// asOperator runs the packaged program on the service's home.
	asOperator = "cd /root; CAPSULE_HOME=/var/lib/capsule /usr/bin/capsule "
	localRules = "/etc/apparmor.d/local/usr.sbin.libvirtd"
	ownRule    = "/srv/an-administrators-rule r,"
)

// swtpmProfile is stricter than Ubuntu's. Debian 13 has none.
const swtpmProfile = `include <tunables/global>
profile swtpm /usr/bin/swtpm {
  include <abstractions/base>
  include <abstractions/openssl>
  include <local/usr.bin.swtpm>
  /usr/bin/swtpm rm,
}
`

func writeFile(t *testing.T, path, content string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, script, want string) {
	t.Helper()
	if got := shell(t, script); got != want {
		t.Errorf("%s printed %q, want %q", script, got, want)
	}
}

func TestSystemdInstall(t *testing.T) {
	writeFile(t, localRules, ownRule)
	writeFile(t, "/etc/apparmor.d/usr.bin.swtpm", swtpmProfile)
	shell(t, "touch /etc/apparmor.d/local/usr.bin.swtpm; apparmor_parser /etc/apparmor.d/usr.bin.swtpm")
	// Each emulator costs every libvirtd seconds.
	shell(t, "rm /usr/bin/qemu-system-i386")

	if output := shell(t, "dpkg --install /lab/capsule.deb"); strings.Contains(output, "capsule: ") {
		t.Fatalf("the package complains:\n%s", output)
	}
	shell(t, `echo 'CAPSULE_HOST_FLAGS="--listen 0.0.0.0:7400 --pool 0"' >>/etc/default/capsule; systemctl enable --now capsule`)
	awaitService(t)
	writeFile(t, "/root/main.hcl", echoDeclaration)
	shell(t, asOperator+"key new alice shop; "+asOperator+"apply --yes")
	callService(t, 99)
}

// awaitService also keeps a later command from starting a host of its own.
func awaitService(t *testing.T) {
	t.Helper()
	eventually(t, "the service is ready", func() bool {
		if restarts := shell(t, "systemctl show --property=NRestarts --value capsule"); restarts != "0" {
			t.Fatalf("the service has restarted %s times", restarts)
		}
		return strings.Contains(shell(t, "sleep 2; journalctl --boot --unit capsule"), "host ready")
	})
}

// callService calls the capsule, and checks its budget and what confines it.
func callService(t *testing.T, left int) {
	t.Helper()
	expect(t, asOperator+"call hello Echo text=hi --as shop", `{"text":"hi"}`)
	if status := shell(t, asOperator+"status hello --json"); !strings.Contains(status, `"left":`+strconv.Itoa(left)) || !strings.Contains(status, `"driver":"kvm"`) {
		t.Errorf("it should run under KVM, with %d calls left: %s", left, status)
	}
	// A capsule's QEMU stays in the profile of the private libvirtd.
	expect(t, `for pid in $(cat /sys/fs/cgroup/system.slice/capsule.service/cgroup.procs); do
		echo $(ps -o comm=,user:20=,label= $pid) $(grep NoNewPrivs /proc/$pid/status)
	done | grep -E '^(libvirtd|qemu|swtpm)' | sort`,
		"libvirtd capsule-vm libvirtd (enforce) NoNewPrivs: 1\n"+
			"qemu-system-x86 capsule-vm libvirtd (enforce) NoNewPrivs: 1\n"+
			"swtpm root swtpm (enforce) NoNewPrivs: 1")
}

type finding struct {
	Message, Hint string
	Required      bool
}

// doctor runs as after `sudo`, in root's own home, and returns what is missing.
func doctor(t *testing.T, flags ...string) []finding {
	t.Helper()
	command := exec.CommandContext(t.Context(), "/usr/bin/capsule", append([]string{"doctor", "--json"}, flags...)...)
	output, _ := command.Output()
	var report struct {
		Ready, Booted bool
		Service       string
		Findings      []finding
	}
	err := json.Unmarshal(output, &report)
	t.Logf("doctor %q: %s", flags, output)
	missing := slices.DeleteFunc(report.Findings, func(f finding) bool { return !f.Required })
	if ready := len(missing) == 0; err != nil || report.Service != "capsule.service" ||
		report.Ready != ready || report.Booted != ready || command.ProcessState.Success() != ready {
		t.Fatalf("doctor ended with %v: %v", command.ProcessState, err)
	}
	return missing
}

// remedyFor returns the command that doctor gives for a denial.
func remedyFor(t *testing.T, denial string, missing []finding) string {
	t.Helper()
	i := slices.IndexFunc(missing, func(f finding) bool { return strings.Contains(f.Message, denial) })
	if i < 0 {
		t.Fatalf("doctor does not name the denial %q", denial)
	}
	return strings.TrimPrefix(missing[i].Hint, "sudo ")
}

func TestSystemdAfterReboot(t *testing.T) {
	t.Run("the capsule answers with its state", func(t *testing.T) {
		awaitService(t)
		callService(t, 98)
	})
	t.Run("doctor fails without the rules, and its remedy works", func(t *testing.T) {
		shell(t, "/usr/bin/capsule apparmor remove")
		remedyFor(t, "in the profile swtpm", doctor(t, "--driver", "process"))
		shell(t, remedyFor(t, "exec /usr/bin/qemu-system-x86_64 in the profile libvirtd", doctor(t)))
		if missing := doctor(t); len(missing) > 0 {
			t.Errorf("after the remedy: %v", missing)
		}
	})
	t.Run("a guest runs on the system's libvirtd", func(t *testing.T) {
		if missing := doctor(t, "--libvirt", systemURI); len(missing) > 0 {
			t.Errorf("doctor says %v", missing)
		}
		shell(t, `dmesg | grep 'operation="profile_load".*name="libvirt-'`)
	})
	t.Run("doctor finds wrong flags of the service", func(t *testing.T) {
		shell(t, "echo CAPSULE_HOST_FLAGS=--lisen >>/etc/default/capsule")
		remedyFor(t, "there is no flag --lisen", doctor(t))
		expect(t, "find /var/lib/capsule /run /run/systemd/system -maxdepth 1 -name '*doctor*'", "")
	})
	t.Run("a purge leaves the administrator's rules and the capsule", func(t *testing.T) {
		shell(t, "dpkg --purge capsule; test -e /var/lib/capsule/hosts/local/machine.key")
		expect(t, "cat "+localRules+"; find /etc/apparmor.d -name '*capsule*'; grep -rl capsule /etc/apparmor.d || true", ownRule)
		expect(t, "grep -E '^(libvirtd|swtpm) ' /sys/kernel/security/apparmor/profiles | sort", "libvirtd (enforce)\nswtpm (enforce)")
		expect(t, "pgrep --list-name --uid capsule-vm,capsule-hub || true", "")
	})
}
