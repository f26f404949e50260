//go:build linux

package integration

import (
	"os"
	"path/filepath"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

func TestAHomeKeepsTheImageOfACopy(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop")
	east := h.StartHost("east")
	h.Apply(echoCapsule("hello", 100, ""))
	h.OK("share", "hello", "--to", "east", "--name", "copy", "--as", "alice")
	h.OK("destroy", "--yes", "--name", "hello")
	h.OK("stop", "copy")
	check(os.RemoveAll(filepath.Join(east.Dir, "launcher", "images")))
	h.OK("start", "copy", "--as", "alice")
	echo(h, "copy").Exits(0)
	h.OK("destroy", "--yes", "--name", "copy")
	if left := harness.Must(os.ReadDir(filepath.Join(h.Dir, "images-v1"))); len(left) > 0 {
		t.Errorf("the home still keeps %v", left)
	}
}
