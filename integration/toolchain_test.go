//go:build linux

package integration

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/image"
)

// `make test-other-go` rests on this: it runs one program with another GOTOOLCHAIN.
func TestImagesAreBuiltWithTheSelectedGo(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t)
	h.OK("build", "echo", "-o", "echo.img")
	selected := h.Start(h.Program("go", "env", "GOVERSION")).Wait().Exits(0).Stdout
	want(t, "the image's Go", harness.Must(image.BuildInfo([]byte(h.Read("echo.img")))).GoVersion, strings.TrimSpace(selected))
}

func TestBuildAndApplyWarnOfAnUntestedGo(t *testing.T) {
	t.Parallel()
	h := newOwner(t)
	pretend := func(version string) {
		// The builder asks this go only for its version and settings.
		script := h.Write("tools/go", fmt.Sprintf("#!/bin/sh\n'%s' \"$@\" | sed '/GOVERSION/s/go1[^\"]*/%s/'\n", harness.Must(exec.LookPath("go")), version))
		if err := os.Chmod(script, 0o700); err != nil {
			t.Fatal(err)
		}
		h.Env = []string{"PATH=" + h.Path("tools") + ":" + os.Getenv("PATH")}
	}
	h.Write("echo.hcl", echoCapsule("hello", 3, ""))

	pretend("go1.26.0")
	h.OK("build", "echo").Omits("warning")

	pretend("go1.99.1")
	const warning = `image echo: warning: it is built with "go1.99.1", and capsule is tested only with go1.26`
	// All but the first find the image in the cache.
	for _, args := range [][]string{{"build", "echo", "-o", "echo.img"}, {"build", "echo", "--json"}, {"apply", "--yes", "echo.hcl"}} {
		if result := h.OK(args...); strings.Count(result.Stderr, warning) != 1 || strings.Contains(result.Stdout, "warning") {
			t.Errorf("want one warning on standard error: %s", result)
		}
	}
	h.OK("build", "echo.img").Omits("warning")
}
