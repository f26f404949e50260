// Package guesttest builds guests for tests, and boots them in QEMU.
package guesttest

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"capsule.example/capsule/internal/image"
)

// Probe is the package of the guest that exercises the kernel and its driver.
const Probe = "capsule.example/capsule/runtime/internal/probe"

// The ports that Probe serves, and the one that its "deadlines" command dials.
const (
	PortEcho    uint32 = 7  // sends back what it reads
	PortCommand uint32 = 8  // answers each line with a line
	PortDigest  uint32 = 9  // reads slowly to the end, then sends the SHA-256
	PortSilent  uint32 = 10 // on the host
)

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
	if _, err := runGo("build", "-trimpath", "-buildvcs=false", "-ldflags", image.LinkerFlags, "-o", output, pkg); err != nil {
		return nil, err
	}
	if err := touchSources(pkg); err != nil {
		return nil, err
	}
	program, err := os.ReadFile(output)
	if err != nil {
		return nil, err
	}
	return image.Pack(program, nil)
}

// touchSources reads the guest's folders, so that `go test` does not reuse a
// cached result after they have changed.
func touchSources(pkg string) error {
	folders, err := runGo("list", "-deps", "-f", "{{if and .Module .Module.Main}}{{.Dir}}{{end}}", pkg)
	if err != nil {
		return err
	}
	for folder := range strings.Lines(folders) {
		if _, err := os.ReadDir(strings.TrimSuffix(folder, "\n")); err != nil {
			return err
		}
	}
	return nil
}

func runGo(args ...string) (string, error) {
	var output, complaints strings.Builder
	cmd := exec.Command("go", args...)
	cmd.Env = append(os.Environ(), "GOOS=linux", "GOARCH=amd64", "GOAMD64=v1", "CGO_ENABLED=0")
	cmd.Stdout, cmd.Stderr = &output, &complaints
	if err := cmd.Run(); err != nil {
		return "", fmt.Errorf("%w\n%s", err, &complaints)
	}
	return output.String(), nil
}
