//go:build unix

package builder

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestSameBytesAnywhere(t *testing.T) {
	plain := t.TempDir()
	want := []*Image{mustBuild(t, shared, "echo"), mustBuild(t, shared, writeProject(t, plain, "../helper"))}

	defer syscall.Umask(syscall.Umask(0o077))
	root := filepath.Join(t.TempDir(), strings.Repeat("déjà vu, ", 20)+"x")
	source := writeProject(t, root, filepath.Join(root, "helper"))
	write(t, source, map[string]string{"vault_test.go": "package vault", "testdata/case.go": "noise", "default.pgo": "noise"})
	check(t, os.Chtimes(filepath.Join(source, "vault.go"), time.Time{}, time.Unix(1, 0)))
	write(t, root, map[string]string{
		"go.work": "go 1.26.0\nuse ./missing\n",
		"go.env":  "GOFLAGS=-gcflags=all=-N\nGOAMD64=v2\nGOEXPERIMENT=nogreenteagc\nGOPROXY=off\n",
	})
	if output, err := exec.Command("git", "init", root).CombinedOutput(); err != nil {
		t.Fatalf("git init: %v: %s", err, output)
	}
	// The caches stay where they are, though the file that may name them changes.
	for _, name := range []string{"GOCACHE", "GOMODCACHE"} {
		value, err := exec.Command("go", "env", name).Output()
		check(t, err)
		t.Setenv(name, strings.TrimSpace(string(value)))
	}
	for name, value := range map[string]string{
		"GOFLAGS": "-tags=purego -buildvcs=true -cover", "GOAMD64": "v3", "GOEXPERIMENT": "jsonv2", "GOFIPS140": "latest",
		"GOOS": "plan9", "GOARCH": "arm", "CGO_ENABLED": "1", "GO111MODULE": "off", "GO_EXTLINK_ENABLED": "1",
		"GOENV": filepath.Join(root, "go.env"), "GOWORK": filepath.Join(root, "go.work"),
		"USER": "alice", "HOME": root, "TZ": "Asia/Tokyo", "LANG": "tr_TR.UTF-8",
	} {
		t.Setenv(name, value)
	}
	t.Chdir(source)

	b := New(filepath.Join(root, "cache"))
	for i, source := range []string{"echo", "."} {
		got := mustBuild(t, b, source)
		if got.Measurement != want[i].Measurement {
			t.Errorf("%s: got %s, want %s", source, got.Measurement, want[i].Measurement)
		}
		if bytes.Contains(got.File, []byte("déjà")) {
			t.Errorf("%s holds a path of this machine", source)
		}
	}
}
