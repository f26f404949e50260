//go:build linux

package integration

import (
	"compress/gzip"
	"io"
	"os"
	"path/filepath"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

// destructive is what no hint may advise while a capsule's state may be there.
var destructive = []string{"--replace", "--force", "not_found"}

// releasedCapsule declares a capsule of the first release's image.
func releasedCapsule(h *harness.Home, name, more string) string {
	file := harness.Must(os.Open("testdata/echo-v1.img.gz"))
	defer file.Close()
	h.Write("v1.img", string(harness.Must(io.ReadAll(harness.Must(gzip.NewReader(file))))))
	return edit(echoCapsule(name, 100, more), `image = "echo"`, `image = "v1.img"`)
}

// onlyFile returns the one file that matches a pattern.
func onlyFile(t *testing.T, pattern ...string) string {
	t.Helper()
	found := harness.Must(filepath.Glob(filepath.Join(pattern...)))
	if len(found) != 1 {
		t.Fatalf("%q matches %q", pattern, found)
	}
	return found[0]
}

func TestALostImageIsSentAgain(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop")
	east := h.StartHost("east")
	declaration := releasedCapsule(h, "hello", "")
	h.Apply(declaration)
	echo(h, "hello").Exits(0)
	stored := onlyFile(t, east.Dir, "launcher", "images", "*")

	// The guest still runs, and would not wake again.
	check(os.Truncate(stored, 1000))
	h.OK("apply", "--yes").Says("sent again")

	h.OK("stop", "hello")
	check(os.RemoveAll(filepath.Dir(stored)))
	echo(h, "hello", "--json").Exits(failed).Says("no image", "capsule apply").Omits(destructive...)
	h.Fails(pending, "plan", "--detailed-exitcode").Says("send the image").Omits(destructive...)
	if _, err := os.Stat(stored); err == nil {
		t.Error("plan has sent the image")
	}
	h.OK("apply", "--yes").Says("sent again")
	wantLeft(t, h, "hello", "calls", "99")

	// Only the old image opens the state, and it is no longer declared.
	h.OK("stop", "hello")
	check(os.WriteFile(stored, []byte("garbage"), 0o600))
	writeLayerAround(h)
	h.Write("main.hcl", edit(declaration, "v1.img", "./again"))
	kept, aside := filepath.Join(h.Dir, "images-v1"), h.Path("aside")
	check(os.Rename(kept, aside))
	h.Fails(failed, "apply", "--yes").Says("its state is kept", filepath.Base(stored)).Omits(destructive...)
	h.Fails(untrusted, "destroy", "--yes").Says("no receipt").Omits(destructive...)
	check(os.Rename(aside, kept))
	h.OK("apply", "--yes").Says("sent again", "1 upgraded")
	wantLeft(t, h, "hello", "calls", "99")

	h.OK("stop", "hello")
	check(os.RemoveAll(filepath.Dir(stored)))
	h.OK("start", "hello", "--as", "alice")
	h.OK("stop", "hello")
	check(os.RemoveAll(filepath.Dir(stored)))
	h.OK("destroy", "--yes").Omits("warning")
	if left := harness.Must(os.ReadDir(kept)); len(left) > 0 {
		t.Errorf("the home still keeps %v", left)
	}
}
