package builder

import (
	"go/version"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestWhichVersionsOfGoAreTested(t *testing.T) {
	for goVersion, want := range map[string]bool{
		"go1.26.0": true, "go1.27.11": true, "go1.26.8-X:nodwarf5": true, "go1.26.8 (Red Hat 1.26.8-1.el9)": true,
		"go1.25.9": false, "go1.260.1": false, "go1.99.0": false, "go1.27rc1": false,
		"go1.27-devel_0123abc Mon Jan 5": false, "devel go1.27-0123abc": false, "": false,
	} {
		if isTested(goVersion) != want {
			t.Errorf("isTested(%q) is %v", goVersion, !want)
		}
	}
}

func TestEveryGoThatIsCalledTestedIsInTheMakefile(t *testing.T) {
	makefile, err := os.ReadFile("../Makefile")
	check(t, err)
	var releases []string
	for _, line := range regexp.MustCompile(`(?m)^TOOLCHAINS = (.*)`).FindAllSubmatch(makefile, -1) {
		for toolchain := range strings.FieldsSeq(string(line[1])) {
			releases = append(releases, version.Lang(toolchain))
		}
	}
	if !slices.Equal(releases, testedGo) {
		t.Errorf("the Makefile tests %q, and the builder trusts %q", releases, testedGo)
	}
}
