package hcl

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestManual(t *testing.T) {
	manual := read(t, "../docs/declarations.md")
	blocks := regexp.MustCompile("(?s)```(\\w+)\n(.*?)\n```").FindAllStringSubmatch(manual, -1)
	if len(blocks) == 0 || len(blocks)%2 != 0 {
		t.Fatalf("%d blocks, want examples and results in pairs", len(blocks))
	}
	for pair := range slices.Chunk(blocks, 2) {
		example, want := pair[0][2]+"\n", pair[1][2]
		compiled, err := compileText(t, example)
		var lines []string
		for _, c := range compiled {
			lines = append(lines, c.Statements...)
		}
		if err != nil {
			lines = []string{err.Error()}
		}
		if got := strings.Join(lines, "\n"); got != want {
			t.Errorf("got\n%s\nwant\n%s", got, want)
		}
		if formatted, _ := Format("main.hcl", []byte(example)); string(formatted) != example {
			t.Errorf("the example is not formatted:\n%s", formatted)
		}
	}
	names := sortedKeys(newLoader(".", Options{}).functions)
	for _, kind := range blockKinds {
		names = slices.Concat(names, kind.public, kind.private)
	}
	for _, name := range names {
		if !regexp.MustCompile("[` ]" + name + "[`( ]").MatchString(manual) {
			t.Errorf("the manual lacks %s", name)
		}
	}
}
