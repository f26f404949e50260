package conformance

import (
	"bytes"
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// commandTimeout leaves room for a guest in an emulator on a loaded machine.
const commandTimeout = 10 * time.Minute

// Home runs a capsule binary with a CAPSULE_HOME and a working folder of its own.
type Home struct {
	Binary string
	// Dir is the working folder. CAPSULE_HOME is Dir/home.
	Dir string
}

// Result is what a command printed, and its exit status.
type Result struct {
	Stdout, Stderr string
	Exit           int
}

// NewHome makes a home that is removed when the test ends.
func NewHome(t testing.TB, binary string) Home {
	return Home{Binary: binary, Dir: t.TempDir()}
}

// Run runs one command. Any exit status is a result.
func (h Home) Run(t testing.TB, args ...string) Result {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, h.Binary, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = h.Dir, &stdout, &stderr
	cmd.Env = append(os.Environ(), "CAPSULE_HOME="+filepath.Join(h.Dir, "home"))
	if err := cmd.Run(); cmd.ProcessState == nil || !cmd.ProcessState.Exited() {
		t.Fatalf("capsule %s: %v\n%s", strings.Join(args, " "), err, &stderr)
	}
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Expect runs a command that must exit with the given status.
func (h Home) Expect(t testing.TB, exit int, args ...string) Result {
	t.Helper()
	r := h.Run(t, args...)
	if r.Exit != exit {
		t.Fatalf("capsule %s: exit status %d, want %d\n%s%s", strings.Join(args, " "), r.Exit, exit, r.Stdout, r.Stderr)
	}
	return r
}

// Must runs a command that must succeed, and returns its output.
func (h Home) Must(t testing.TB, args ...string) string {
	t.Helper()
	return h.Expect(t, 0, args...).Stdout
}

// Write puts a file in the working folder.
func (h Home) Write(t testing.TB, name, content string) {
	t.Helper()
	if err := os.WriteFile(filepath.Join(h.Dir, name), []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
}

// StartHost starts a host, and stops it when the test ends. A test that failed
// shows the host's log.
func (h Home) StartHost(t testing.TB, name string, flags ...string) {
	t.Helper()
	t.Cleanup(func() {
		if r := h.Run(t, "host", "stop", name); r.Exit != 0 {
			t.Errorf("stop the host %s: %s", name, r.Stderr)
		}
		if t.Failed() {
			log, _ := os.ReadFile(filepath.Join(h.Dir, "home", "hosts", name, "host.log"))
			t.Logf("the log of the host %s:\n%s", name, log)
		}
	})
	h.Must(t, append([]string{"host", "start", name}, flags...)...)
}

// Status is part of what `capsule status` and `capsule attest` report.
type Status struct {
	ID, Host, Driver, Measurement string
	Budgets                       []struct{ Left int }
}

// Report runs `capsule status` or `capsule attest` on a capsule.
func (h Home) Report(t testing.TB, command, capsule string) (s Status) {
	t.Helper()
	if err := json.Unmarshal([]byte(h.Must(t, command, capsule, "--json")), &s); err != nil {
		t.Fatal(err)
	}
	return s
}
