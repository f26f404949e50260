package conformance

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

const targetNanos = `target = "nanos"`

func TestNanos(t *testing.T) {
	ops, err := exec.LookPath("ops")
	if err != nil {
		t.Skip("skipped the Nanos target: there is no ops on the PATH")
	}
	binary := Build(t)
	// ops looks for a new release at every start. It must have fetched Nanos before.
	offline := t.TempDir()
	script := fmt.Sprintf("#!/bin/sh\nexec unshare --map-root-user --net '%s' \"$@\"\n", strings.ReplaceAll(ops, "'", `'\''`))
	if err := os.WriteFile(filepath.Join(offline, "ops"), []byte(script), 0o700); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", offline+":"+os.Getenv("PATH"))

	t.Run("suite", func(t *testing.T) { Run(t, Target{Binary: binary, Host: qemuHost, Attributes: targetNanos}) })
	t.Run("console", func(t *testing.T) {
		testPanicStaysInside(t, binary, qemuHost, targetNanos, "the virtual machine exited")
	})
	t.Run("image file", func(t *testing.T) { testNanosFile(t, binary) })
}

func testNanosFile(t *testing.T, binary string) {
	h := NewHome(t, binary)
	h.Must(t, "key", "new", "alice", "shop")
	h.StartHost(t, "first")
	h.StartHost(t, "second", processHost.Flags...)
	built := strings.TrimSpace(h.Must(t, "build", "echo", "--target", "nanos", "-o", "echo.img"))
	h.Write(t, "main.hcl", fmt.Sprintf(declaration, "./echo.img", acceptProcess, budget))
	h.Must(t, "apply", "--yes")
	if got := h.Report(t, "attest", "hello").Measurement; got != built {
		t.Errorf("built %s, and attested %s", built, got)
	}
	if r := h.Run(t, "migrate", "hello", "--to", "second", "--as", "alice"); r.Exit == 0 || !strings.Contains(r.Stderr, "needs QEMU or KVM") {
		t.Errorf("a move to a process host: status %d, %s", r.Exit, r.Stderr)
	}
	// The source is the same, so there is nothing to upgrade.
	h.Write(t, "main.hcl", fmt.Sprintf(declaration, "echo", acceptProcess+"\n"+targetNanos, budget))
	h.Must(t, "plan", "--detailed-exitcode")
}
