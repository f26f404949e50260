//go:build linux

package main

import (
	"regexp"
	"strings"
	"testing"
)

func TestOnlyUnexplainedSurvivorsAreReported(t *testing.T) {
	const list = `redundant: a reason
	gate.Admit: banned -> false
equivalent: another reason
	gate.Admit: late -> true
	gate.Admit: a check of long ago -> false
`
	var out strings.Builder
	err := run(t.Context(), &out, []target{{dir: "testdata/gate"}}, list, options{all: true})
	const want = `testdata/gate/gate.go:17: gate.Admit: admitted[seat] = -> removed: survives
testdata/gate/gate.go:12: gate.Admit: late && seat > 10 -> false: survives, since no test reaches it
testdata/gate/gate.go:12: gate.Admit: seat > 10 -> true: survives, since no test reaches it
testdata/gate/gate.go:14: gate.Admit: seat < 0 -> false: survives, since no test reaches it
integration/mutants/survivors.txt:4: gate.Admit: late -> true: is killed or gone
integration/mutants/survivors.txt:5: gate.Admit: a check of long ago -> false: is killed or gone
 mutants killed equivalent redundant untested new
testdata/gate 7 2 0 1 0 4
`
	if got := regexp.MustCompile(" +").ReplaceAllString(out.String(), " "); got != want || err == nil {
		t.Errorf("got %v and\n%s", err, got)
	}
}

func FuzzSurvivors(f *testing.F) {
	for _, list := range []string{"equivalent: a reason\n\ta name\n", "equivalent:\n\ta name", "harmless: a reason\n\ta name", "redundant: a reason\n\n\ta name"} {
		f.Add(list)
	}
	paragraph := regexp.MustCompile(`(^|\n)(` + strings.Join(kinds, "|") + `): [^\n]+(\n\t[^\n]+)+$`)
	f.Fuzz(func(t *testing.T, list string) {
		survivors, _ := parseSurvivors(list)
		for _, s := range survivors {
			if !paragraph.MatchString(strings.Join(strings.Split(list, "\n")[:s.line], "\n")) {
				t.Errorf("%q is accepted without a reason", s.name)
			}
		}
	})
}
