//go:build lab

package lab

import (
	"encoding/json"
	"net"
	"path/filepath"
	"testing"

	"capsule.example/capsule/integration/conformance"
	"capsule.example/capsule/integration/lab/internal/bridge"
)

func TestXen(t *testing.T) {
	t.Parallel()
	run(t, func() machine { return xenMachine(t) })
}

// xenMachine also runs the QEMU host that the capsule migrates to. In dom0 that
// host's guests would be emulated twice over, and take minutes to boot.
func xenMachine(t *testing.T) machine {
	home := conformance.NewHome(t, filepath.Join(programs, "capsule"))
	home.Must(t, "key", "new", "alice")
	home.StartHost(t, "outside", "--pool", "0")
	var outside struct{ Address, Machine string }
	if err := json.Unmarshal([]byte(home.Must(t, "host", "status", "outside", "--json")), &outside); err != nil {
		t.Fatal(err)
	}

	listen := func(network, address string) net.Listener {
		listener, err := net.Listen(network, address)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { listener.Close() })
		return listener
	}
	inside, serial := listen("tcp", "127.0.0.1:0"), listen("unix", filepath.Join(t.TempDir(), "line"))
	go func() {
		if line, err := serial.Accept(); err == nil {
			_ = bridge.Run(line, false, inside, outside.Address)
		}
	}()
	plan, err := json.Marshal(bridge.Plan{Inside: inside.Addr().String(), Outside: outside.Address, OutsideKey: outside.Machine})
	if err != nil {
		t.Fatal(err)
	}
	return machine{
		xen: true, tests: "^TestXen",
		files:   map[string]string{"bridge.json": string(plan), "alice.key": home.Must(t, "key", "export", "alice", "--private")},
		devices: []string{"-chardev", "socket,id=line,path=" + serial.Addr().String(), "-device", "virtio-serial-pci", "-device", "virtserialport,chardev=line"},
	}
}
