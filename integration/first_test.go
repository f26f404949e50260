//go:build linux

package integration

import (
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

func TestAnEmptyHomeNeedsThreeCommands(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t)
	h.Write("echo.hcl", example(t, "echo.hcl"))
	h.OK("key", "new", "alice", "shop")
	h.OK("apply", "--yes", "echo.hcl")
	h.OK("call", "hello", "Echo", "text=hi", "--as", "shop").Prints(`{"text":"hi"}`)

	// Every other test's clean-up rests on seeing these.
	for _, program := range []string{"capsule-launcher", "capsule-hub", "libvirtd", "qemu", "swtpm"} {
		if h.Count(program) == 0 {
			t.Errorf("no %s among:\n%s", program, strings.Join(h.Remains(), "\n"))
		}
	}
	if len(h.RuntimeDirs()) != 1 {
		t.Errorf("runtime folders: %q", h.RuntimeDirs())
	}

	h.OK("host", "stop")
	if left := h.Remains(); len(left) > 0 {
		t.Errorf("host stop left %q", left)
	}
	h.OK("ls").Says("alice/hello")
	h.OK("call", "hello", "Echo", "text=two", "--as", "shop")
	h.OK("stop", "hello")
	h.OK("ls").Says("sleeping")
	h.OK("call", "hello", "Echo", "text=three", "--as", "shop")
	h.Fails(3, "call", "hello", "Echo", "text=four", "--as", "shop").Says("budget calls has 0 left")
	h.OK("call", "hello", "Echo", "text=mine", "--as", "alice")
}
