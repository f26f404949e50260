package builder

import (
	"fmt"
	"go/version"
	"slices"
	"strings"
)

// testedGo lists the releases of Go that guests are tested with. The kernel
// serves only what their runtimes are known to ask of it. The Makefile's
// TOOLCHAINS names one toolchain of each.
var testedGo = []string{"go1.26", "go1.27"}

// isTested takes a GOVERSION. It refuses release candidates and development builds.
func isTested(goVersion string) bool {
	name, _, _ := strings.Cut(goVersion, " ")
	release := version.Lang(name)
	return slices.Contains(testedGo, release) && version.Compare(name, release+".0") >= 0
}

// warnIfUntested warns once, whether the image is new or comes from the cache.
func (b *Builder) warnIfUntested(source, goVersion string) {
	if isTested(goVersion) {
		return
	}
	b.warned.Do(func() {
		b.Warn(source, fmt.Sprintf("it is built with %.60q, and capsule is tested only with %s; install one of those, or select it with GOTOOLCHAIN",
			goVersion, strings.Join(testedGo, " and ")))
	})
}
