//go:build linux

package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"capsule.example/capsule/integration/internal/harness"
)

type doctorReport struct{ Ready, Booted bool }

// pathWith returns a PATH that has no Go, but the real QEMU and swtpm except
// where scripts stand in for them.
func pathWith(t *testing.T, scripts map[string]string) string {
	// Root runs libvirtd as another user, who cannot enter a test's own folders.
	dir := harness.Must(os.MkdirTemp("", "capsule-path-"))
	t.Cleanup(func() { os.RemoveAll(dir) })
	harness.Must(0, os.Chmod(dir, 0o755))
	for _, name := range []string{"qemu-system-x86_64", "swtpm"} {
		if script, has := scripts[name]; has {
			harness.Must(0, os.WriteFile(filepath.Join(dir, name), []byte("#!/bin/sh\n"+script), 0o755))
		} else {
			harness.Must(0, os.Symlink(harness.Must(exec.LookPath(name)), filepath.Join(dir, name)))
		}
	}
	return "PATH=" + dir
}

func expectBoot(t *testing.T, r harness.Result) {
	t.Helper()
	if report := harness.JSON[doctorReport](r); !report.Ready || !report.Booted {
		t.Errorf("no guest ran: %s", r)
	}
}

func TestDoctorBootsACapsuleAndLeavesNothing(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t)
	abandoned, unrelated := filepath.Join(h.Dir, "doctor-1"), filepath.Join(h.Dir, "doctor-notes")
	for dir, file := range map[string]string{abandoned: "lock", unrelated: "notes"} {
		harness.Must(0, os.Mkdir(dir, 0o700))
		harness.Must(0, os.WriteFile(filepath.Join(dir, file), nil, 0o600))
		harness.Must(0, os.Chtimes(dir, time.Time{}, time.Now().Add(-time.Hour)))
	}
	expectBoot(t, h.OK("doctor", "--json").Omits("probe"))
	for _, entry := range harness.Must(os.ReadDir(h.Dir)) {
		if name := entry.Name(); name != "cache" && name != "doctor-notes" {
			t.Errorf("it left %s in the home", name)
		}
	}
	if _, err := os.Stat(unrelated); err != nil {
		t.Error(err)
	}
}

func TestDoctorBootsAProbeWithoutGoOrImages(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t)
	h.Env = []string{pathWith(t, nil)}
	for _, driver := range []string{"libvirt", "process"} {
		expectBoot(t, h.OK("doctor", "--json", "--driver", driver).Says("a probe"))
	}
}

func TestDoctorFailsWhereProgramsAreThereButDoNotWork(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t)
	h.Env = []string{pathWith(t, map[string]string{"swtpm": "echo 'lockfile: Permission denied' >&2; exit 1"})}
	h.Fails(1, "doctor", "--driver", "process").Says("missing: a guest does not run: swtpm", "apparmor install").Omits("can run a host")
	h.Env = []string{pathWith(t, map[string]string{"qemu-system-x86_64": "exit 1"})}
	h.Fails(1, "doctor").Says("missing: a host does not start").Omits("can run a host")
}

func TestDoctorTriesTheSettingsThatAHostRemembers(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t)
	h.Env = []string{pathWith(t, map[string]string{"qemu-system-x86_64": "exit 1"})}
	h.OK("host", "start", "east", "--driver", "process")
	expectBoot(t, h.OK("doctor", "east", "--json"))
	h.Fails(1, "doctor", "east", "--driver", "libvirt", "--libvirt", "qemu:///system?socket="+h.Path("none")).Says("cannot reach libvirtd")
	h.OK("host", "status", "east").Says("running")
}
