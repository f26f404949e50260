//go:build linux

// Package harness lets tests use the capsule binary as a user does, on real
// guests. Call Main from TestMain, and NewHome from each test.
package harness

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"capsule.example/capsule/integration/internal/netns"
)

// BinaryVariable names a capsule binary to test in place of one built from the tree.
const BinaryVariable = "CAPSULE_TEST_BINARY"

const mainPackage = "capsule.example/capsule/cmd/capsule"

// root holds the binary, the image cache and every home of this process.
var root string

// Main runs the tests and returns their exit code. If the process dies first, its
// hosts are stopped and its files removed all the same.
func Main(m *testing.M) int {
	release, err := makeRoot()
	if err != nil {
		fmt.Fprintln(os.Stderr, "harness:", err)
		return 1
	}
	defer release()
	code := m.Run()
	if err := closeSite(); err != nil {
		fmt.Fprintln(os.Stderr, "FAIL: the shared hosts:", err)
		code = 1
	}
	return code
}

// MainIsolated is Main in a network namespace of its own, for package netns.
func MainIsolated(m *testing.M) int {
	if !netns.Isolated() {
		// Inside, a module that the binary needs could not be downloaded.
		_ = exec.Command("go", "list", "-deps", mainPackage).Run()
	}
	return netns.Main(func() int { return Main(m) })
}

// janitor waits for the end of its input, which comes however the tests end.
const janitor = `read -r _
find "$1" -path '*/hosts/*/running.json' | while read -r file; do
	host=${file%/*}
	CAPSULE_HOME=${host%/hosts/*} "$1/bin/capsule" host stop "${host##*/}"
done
chmod -R u+w "$1"
rm -rf "$1"`

func makeRoot() (release func(), err error) {
	if root, err = os.MkdirTemp("", "capsule-test-"); err != nil {
		return nil, err
	}
	if root, err = filepath.EvalSymlinks(root); err != nil {
		return nil, err
	}
	cmd := exec.Command("sh", "-c", janitor, "janitor", root)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	var input io.WriteCloser
	if input, err = cmd.StdinPipe(); err != nil {
		return nil, err
	}
	// Tests may run the binary as another user.
	err = errors.Join(os.Chmod(root, 0o711), os.Mkdir(binDir(), 0o755), os.Mkdir(cacheDir(), 0o700), cmd.Start())
	return func() {
		_ = input.Close()
		_ = cmd.Wait()
	}, err
}

func binDir() string   { return filepath.Join(root, "bin") }
func cacheDir() string { return filepath.Join(root, "cache") }

// Binary returns the path of the capsule binary, which is built on first use.
func Binary(t testing.TB) string {
	t.Helper()
	if root == "" {
		t.Fatal("TestMain must call harness.Main")
	}
	if err := build(); err != nil {
		t.Fatal(err)
	}
	return filepath.Join(binDir(), "capsule")
}

var build = sync.OnceValue(func() error {
	binary := filepath.Join(binDir(), "capsule")
	if given := os.Getenv(BinaryVariable); given != "" {
		return os.Symlink(given, binary)
	}
	if output, err := exec.Command("go", "build", "-buildvcs=false", "-o", binary, mainPackage).CombinedOutput(); err != nil {
		return fmt.Errorf("building capsule: %w\n%s", err, output)
	}
	// Reading the sources' folders keeps `go test` from reusing a result after they have changed.
	const folders = `{{if and .Module .Module.Main}}{{.Dir}}{{range .EmbedFiles}}{{"\n"}}{{$.Dir}}/{{.}}{{end}}{{end}}`
	listed, err := exec.Command("go", "list", "-deps", "-f", folders, mainPackage).Output()
	for path := range strings.Lines(string(listed)) {
		if info, err := os.Stat(strings.TrimSuffix(path, "\n")); err == nil && info.IsDir() {
			_, _ = os.ReadDir(strings.TrimSuffix(path, "\n"))
		}
	}
	return err
})

// Repository returns the path of a file of the source tree.
func Repository(t testing.TB, path ...string) string {
	t.Helper()
	for dir := Must(os.Getwd()); dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "cmd", "capsule")); err == nil {
			return filepath.Join(dir, filepath.Join(path...))
		}
	}
	t.Fatal("the tests do not run inside the source tree")
	return ""
}

// Must is for calls that fail only if the test itself is wrong.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
