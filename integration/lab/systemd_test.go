//go:build lab

package lab

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

func TestSystemd(t *testing.T) {
	t.Parallel()
	go trixie.folder() //nolint:errcheck // it is made while the package is, and the boot gets its error
	deb := buildDeb(t)
	run(t, func() machine {
		return machine{
			systemd: true, tests: "^TestSystemdInstall", afterReboot: "^TestSystemdAfterReboot",
			files: map[string]string{"capsule.deb": deb},
		}
	})
}

// buildDeb returns the content of the package that `make dist` makes.
func buildDeb(t *testing.T) string {
	dist := t.TempDir()
	if output, err := exec.CommandContext(t.Context(), "../../scripts/dist.sh", dist).CombinedOutput(); err != nil {
		t.Fatalf("make the package: %v\n%s", err, output)
	}
	found, _ := filepath.Glob(filepath.Join(dist, "*.deb"))
	if len(found) != 1 {
		t.Fatalf("the packages are %q", found)
	}
	content, err := os.ReadFile(found[0])
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}
