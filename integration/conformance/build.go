package conformance

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Build compiles a static capsule binary that lasts until the test ends.
func Build(t testing.TB) string {
	t.Helper()
	// Not t.TempDir: a hub runs as another user, who must reach the binary.
	dir, err := os.MkdirTemp("", "capsule-bin-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	if err := os.Chmod(dir, 0o755); err != nil {
		t.Fatal(err)
	}
	binary := filepath.Join(dir, "capsule")
	cmd := exec.Command("go", "build", "-o", binary, "capsule.example/capsule/cmd/capsule")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("build capsule: %v\n%s", err, output)
	}
	return binary
}
