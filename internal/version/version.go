// Package version names the source that this program was built from.
package version

import (
	"runtime/debug"
	"strings"

	"golang.org/x/mod/module"
	"golang.org/x/mod/semver"
)

// String returns a release's tag, such as "v1.2.0", or else "commit-" and the
// start of the commit's hash. Either ends in "+dirty" if the tree had changes.
// It is "unknown" for a program that was built without Go's record of that.
func String() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return unknown
	}
	return describe(info.Main.Version)
}

const unknown = "unknown"

// describe takes the version that the go command gave the main module.
func describe(stamped string) string {
	if !semver.IsValid(stamped) {
		return unknown
	}
	commit, err := module.PseudoVersionRev(stamped)
	if err != nil {
		return stamped
	}
	if strings.HasSuffix(stamped, "+dirty") {
		commit += "+dirty"
	}
	return "commit-" + commit
}
