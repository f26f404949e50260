//go:build lab

package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// programs becomes /opt/capsule in the lab.
var programs string

func TestMain(m *testing.M) {
	if err := prepareAndRun(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func prepareAndRun(m *testing.M) error {
	scratch, err := os.MkdirTemp("", "capsule-lab-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	programs = filepath.Join(scratch, "bin")
	if err := os.MkdirAll(filepath.Join(programs, "images"), 0o755); err != nil {
		return err
	}
	// The lab has no Go, so its capsule finds the image beside itself.
	capsule := filepath.Join(programs, "capsule")
	for _, args := range [][]string{
		{"go", "build", "-ldflags=-s", "-o", capsule, "../../cmd/capsule"},
		{"go", "test", "-c", "-ldflags=-s", "-tags", "inlab", "-o", filepath.Join(programs, "inside.test"), "./inside"},
		{capsule, "build", "echo", "-o", filepath.Join(programs, "images", "echo.img")},
	} {
		cmd := exec.Command(args[0], args[1:]...)
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0", "CAPSULE_HOME="+filepath.Join(scratch, "home"))
		if output, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%v: %w\n%s", args, err, output)
		}
	}
	m.Run()
	return nil
}

func TestKVM(t *testing.T) {
	t.Parallel()
	run(t, func() machine {
		return machine{tests: "^TestKVM"}
	})
}
