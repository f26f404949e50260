package conformance

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

var (
	processHost = Host{Flags: []string{"--driver", "process"}, Drivers: []string{"process"}}
	qemuHost    = Host{Drivers: []string{"qemu", "kvm"}}
)

const acceptProcess = "accept_process = true"

func TestProcessDriver(t *testing.T) {
	binary := Build(t)
	t.Run("to a process", func(t *testing.T) {
		Run(t, Target{Binary: binary, Host: processHost, Attributes: acceptProcess})
	})
	t.Run("to a virtual machine", func(t *testing.T) {
		Run(t, Target{Binary: binary, Host: processHost, Peer: &qemuHost, Attributes: acceptProcess})
	})
	t.Run("only if accepted", func(t *testing.T) { testOnlyIfAccepted(t, binary) })
	t.Run("console", func(t *testing.T) {
		testPanicStaysInside(t, binary, processHost, acceptProcess, "the guest halted: panic, or out of memory")
	})
	t.Run("without libvirt", func(t *testing.T) { testDoctor(t, binary) })
}

func testOnlyIfAccepted(t *testing.T, binary string) {
	h := NewHome(t, binary)
	h.Must(t, "key", "new", "alice", "shop")
	h.StartHost(t, "first", processHost.Flags...)
	h.StartHost(t, "second")
	refused := func(args ...string) {
		t.Helper()
		if r := h.Expect(t, exitDenied, args...); !strings.Contains(r.Stderr, acceptProcess) {
			t.Errorf("the refusal does not name the remedy: %s", r.Stderr)
		}
		if blobs := filesBelow(t, filepath.Join(h.Dir, "home", "hosts", "first", "hub", "blobs")); len(blobs) > 0 {
			t.Errorf("the process host stored %q", blobs)
		}
	}
	const block = `capsule "hello" {
  image       = "echo"
  owner       = "alice"
  host        = %q
  may_move_to = ["first", "second"]
  %s
}`
	h.Write(t, "main.hcl", fmt.Sprintf(block, "first", ""))
	refused("apply", "--yes")

	h.Write(t, "main.hcl", fmt.Sprintf(block, "second", ""))
	h.Must(t, "apply", "--yes")
	refused("migrate", "hello", "--to", "first", "--as", "alice")
	refused("share", "hello", "--to", "first", "--name", "copy", "--as", "alice")
	if at := h.Report(t, "attest", "hello"); at.Host != "second" {
		t.Fatalf("after the refusals it is on %s", at.Host)
	}

	h.Write(t, "main.hcl", fmt.Sprintf(block, "second", acceptProcess))
	h.Must(t, "apply", "--yes")
	h.Must(t, "migrate", "hello", "--to", "first", "--as", "alice")
	if len(filesBelow(t, filepath.Join(h.Dir, "home", "hosts", "first", "hub", "blobs"))) == 0 {
		t.Error("the test looks for stored state in the wrong place")
	}
}

// filesBelow lists the files below dir, which need not exist.
func filesBelow(t *testing.T, dir string) (paths []string) {
	t.Helper()
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			paths = append(paths, path)
		}
		return nil
	})
	return paths
}

const (
	canary = "CANARY-4111111111111111"

	leakyLayer = `package leaky

import (
	"capsule.example/capsule/runtime/layer"
)

type data struct {
	Secret string ` + "`json:\"secret\"`" + `
}

var Layer = layer.New("leaky", layer.Query("Crash", func(_ *layer.Call, d *data, _ struct{}) (struct{}, error) {
	println(d.Secret)
	go panic(d.Secret)
	select {}
}))
`
)

// testPanicStaysInside has a guest print its secret and then panic with it.
func testPanicStaysInside(t *testing.T, binary string, host Host, attributes, cause string) {
	h := NewHome(t, binary)
	h.Must(t, "key", "new", "alice")
	h.StartHost(t, "first", host.Flags...)
	if err := os.Mkdir(filepath.Join(h.Dir, "leaky"), 0o700); err != nil {
		t.Fatal(err)
	}
	h.Write(t, "leaky/layer.go", leakyLayer)
	h.Write(t, "main.hcl", fmt.Sprintf(`capsule "leaky" {
  image = "./leaky"
  owner = "alice"
  host  = "first"
  data  = { secret = %q }
  %s
}`, canary, attributes))
	h.Must(t, "apply", "--yes")
	if r := h.Run(t, "call", "leaky", "Crash", "--as", "alice"); r.Exit == 0 {
		t.Fatal("the guest did not crash")
	}
	if logs := h.Must(t, "logs", "leaky"); strings.Contains(logs, canary) || strings.Contains(logs, "goroutine") {
		t.Errorf("the console has the panic:\n%s", logs)
	}
	h.Must(t, "host", "stop", "first")
	var crashed bool
	for _, path := range filesBelow(t, filepath.Join(h.Dir, "home", "hosts")) {
		content, err := os.ReadFile(path)
		if err != nil || strings.Contains(string(content), canary) {
			t.Errorf("%s has the secret, or cannot be read: %v", path, err)
		}
		crashed = crashed || filepath.Base(path) == "host.log" && strings.Contains(string(content), cause)
	}
	if !crashed {
		t.Errorf("the host's log does not say %q", cause)
	}
}

func testDoctor(t *testing.T, binary string) {
	onlySwtpm := t.TempDir()
	swtpm, err := exec.LookPath("swtpm")
	if err == nil {
		err = os.Symlink(swtpm, filepath.Join(onlySwtpm, "swtpm"))
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", onlySwtpm)
	h := NewHome(t, binary)
	if r := h.Expect(t, 1, "doctor"); !strings.Contains(r.Stdout, "qemu-system-x86_64 is not installed") {
		t.Errorf("doctor says %s", r.Stdout)
	}
	h.Must(t, "doctor", "--driver", "process")
	h.StartHost(t, "first", processHost.Flags...)
	h.Must(t, "doctor", "first")
}
