//go:build inlab

package inside

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"strings"
	"testing"

	"capsule.example/capsule/integration/conformance"
	"capsule.example/capsule/integration/lab/internal/bridge"
)

const xenURI = "xen:///system"

// The capsule moves from Xen to a QEMU host outside the lab, and back.
func TestXenConformance(t *testing.T) {
	var plan bridge.Plan
	if err := json.Unmarshal([]byte(shell(t, "cat /lab/bridge.json")), &plan); err != nil {
		t.Fatal(err)
	}
	line, err := os.OpenFile(shell(t, "ls /dev/vport*p1"), os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { line.Close() })
	outside, err := net.Listen("tcp", plan.Outside)
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = bridge.Run(line, true, outside, plan.Inside) }()

	conformance.Run(t, conformance.Target{
		Binary: capsule, OwnerKey: "/lab/alice.key",
		Host: conformance.Host{Flags: []string{"--libvirt", xenURI, "--pool", "0", "--listen", plan.Inside}, Drivers: []string{"xen"}},
		Peer: &conformance.Host{Address: plan.Outside, Key: plan.OutsideKey, Drivers: []string{"qemu", "kvm"}},
	})
}

func TestXenGuest(t *testing.T) {
	home := installEcho(t, "--libvirt", xenURI)
	t.Run("its clock follows the host", func(t *testing.T) { checkClock(t, home) })

	t.Run("only the launcher sees its streams", func(t *testing.T) {
		if logged := shell(t, "find /var/log/xen/console -type f -size +0"); logged != "" {
			t.Errorf("a guest wrote to Xen's console: %s", logged)
		}
		var host struct {
			Launcher int `json:"launcher_pid"`
			Hub      int `json:"hub_pid"`
		}
		if err := json.Unmarshal([]byte(home.Must(t, "host", "status", "--json")), &host); err != nil {
			t.Fatal(err)
		}
		for pid, want := range map[int]bool{host.Launcher: true, host.Hub: false} {
			if held := shell(t, fmt.Sprintf("cd /proc/%d; readlink fd/* || true; cat maps", pid)); strings.Contains(held, "/dev/xen/") != want {
				t.Errorf("the process %d of %+v holds:\n%s", pid, host, held)
			}
		}
		shell(t, fmt.Sprintf("setpriv --reuid=$(ps -o uid:1= %[1]d) --regid=$(ps -o gid:1= %[1]d) --clear-groups test ! -r /dev/xen/privcmd", host.Hub))
	})

	t.Run("a destroyed domain is replaced", func(t *testing.T) {
		const list = "virsh -c " + xenURI + " list --id | sort -n | tail -n 1"
		old := shell(t, list)
		shell(t, "virsh -c "+xenURI+" destroy "+old)
		eventually(t, "there is a new domain", func() bool { id := shell(t, list); return id != old && id != "0" })
		echo(t, home)
	})

	t.Run("a stop leaves no domain", func(t *testing.T) {
		home.Must(t, "host", "stop")
		// xl also lists a dead domain whose pages are still mapped.
		eventually(t, "dom0 is alone", func() bool { return shell(t, "xl list | tail -n +2 | wc -l") == "1" })
	})
}

func TestXenShowsWhyAGuestHalted(t *testing.T) {
	const rdrand, illegal = "\x48\x0f\xc7\xf0", "\x0f\x0b\x0f\x0b"
	image, err := os.ReadFile("/opt/capsule/images/echo.img")
	if err != nil {
		t.Fatal(err)
	}
	home := conformance.NewHome(t, capsule)
	home.Write(t, "broken.img", strings.ReplaceAll(string(image), rdrand, illegal))
	home.Write(t, "main.hcl", "capsule \"broken\" {\n  image = \"broken.img\"\n  owner = \"alice\"\n}\n")
	home.Must(t, "key", "new", "alice")
	home.StartHost(t, "local", "--libvirt", xenURI, "--pool", "0")
	if said := home.Expect(t, 1, "apply", "--yes").Stderr; !strings.Contains(said, "the guest halted: fatal trap 6") {
		t.Errorf("apply said:\n%s", said)
	}
}
