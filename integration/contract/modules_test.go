package contract

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// modulesOf lists the modules that a build for linux/amd64 takes packages from.
func modulesOf(args ...string) []string {
	list := exec.Command("go", append([]string{"list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}"}, args...)...)
	list.Env, list.Stderr = append(os.Environ(), "GOOS=linux", "GOARCH=amd64"), os.Stderr
	return slices.Compact(slices.Sorted(slices.Values(strings.Fields(string(must(list.Output()))))))
}

// Whoever has run `go install` can build images with no network. So can the
// tests that run in a network namespace.
func TestInstallingFetchesEveryModuleThatAGuestNeeds(t *testing.T) {
	installed := modulesOf(module + "/cmd/capsule")
	for _, tags := range []string{"", "nanos"} {
		for _, needed := range modulesOf("-tags="+tags, module+"/runtime/guest", module+"/runtime/layer/layertest", module+"/images") {
			if !slices.Contains(installed, needed) {
				t.Errorf("a guest needs %s, and cmd/capsule does not", needed)
			}
		}
	}
}
