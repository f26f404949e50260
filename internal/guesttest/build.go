// Package guesttest builds guests for tests, and boots them in QEMU.
package guesttest

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"capsule.example/capsule/internal/image"
)

// Probe is the package of the guest that exercises the kernel and its driver.
const Probe = "capsule.example/capsule/runtime/internal/probe"

var (
	buildMu sync.Mutex
	built   = map[string][]byte{}
)

// Build returns the image of the main package pkg, with an empty manifest. It
// builds each package once in a test process.
func Build(t testing.TB, pkg string) []byte {
	t.Helper()
	buildMu.Lock()
	defer buildMu.Unlock()
	if built[pkg] == nil {
		file, err := build(pkg, filepath.Join(t.TempDir(), "program"))
		if err != nil {
			t.Fatalf("building %s: %v", pkg, err)
		}
		built[pkg] = file
	}
	return bytes.Clone(built[pkg])
}

func build(pkg, output string) ([]byte, error) {
	cmd := exec.Command("go", "build", "-trimpath", "-buildvcs=false", "-ldflags", image.LinkerFlags, "-o", output, pkg)
	cmd.Env = append(os.Environ(), "GOOS=linux", "GOARCH=amd64", "GOAMD64=v1", "CGO_ENABLED=0")
	if text, err := cmd.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("%w\n%s", err, text)
	}
	program, err := os.ReadFile(output)
	if err != nil {
		return nil, err
	}
	return image.Pack(program, nil)
}
