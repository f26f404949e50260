//go:build linux

package harness

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// Page is a Markdown page whose commands are a test. They run in order, in one
// shell and one folder.
//
//   - In a console block, a command follows "$ ". After "alice$ " it runs in
//     another home, that of alice. It goes on over lines that end in a backslash.
//   - It must succeed, unless it ends in "# exit 3" or the like.
//   - The lines under it must be among those it prints, in order. Runs of spaces
//     are alike, and "…" stands for anything.
//   - An sh block is run whole, and must succeed.
//   - A block after <!-- file: NAME --> is written to that file.
//   - A block after <!-- not run --> is left out, as are those in other languages.
type Page struct {
	Path string
	// Replace lists pairs of old and new text, for addresses above all.
	Replace []string
	// Home is that of the plain prompt, and gives the folder and the environment.
	// It defaults to a new one.
	Home *Home
}

type step struct {
	line            int
	machine, script string
	code            int
	prints          []string
}

var (
	promptLine = regexp.MustCompile(`^([a-z]*)\$ (.*)`)
	exitNote   = regexp.MustCompile(`# exit (\d+)\b[^\n]*$`)
	fileNote   = regexp.MustCompile(`^<!-- file: (\S+) -->$`)
)

// Run runs the page.
func (p Page) Run(t testing.TB) {
	t.Helper()
	steps := parsePage(strings.NewReplacer(p.Replace...).Replace(string(Must(os.ReadFile(p.Path)))))
	if len(steps) == 0 {
		t.Fatalf("%s has no commands", p.Path)
	}
	if p.Home == nil {
		p.Home = NewHome(t)
	}
	homes, outputs := map[string]*Home{"": p.Home}, t.TempDir()
	script := "trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT\n"
	for i, s := range steps {
		if homes[s.machine] == nil {
			homes[s.machine] = NewHome(t)
		}
		h, output := homes[s.machine], filepath.Join(outputs, strconv.Itoa(i))
		if i > 0 && s.machine != steps[i-1].machine || i == 0 {
			script += fmt.Sprintf("export CAPSULE_HOME=%s TMPDIR=%s\n", quote(h.Dir), quote(h.temporary()))
		}
		script += fmt.Sprintf("{ %s\n} >%s 2>&1\ncode=$?; trap - ERR; echo $code >%[2]s.code; [ $code = %d ] || exit 0\n", s.script, quote(output), s.code)
	}
	shell := p.Home.Start(p.Home.Program("bash", "-o", "pipefail", "-c", script))
	<-shell.done
	for i, s := range steps {
		path := filepath.Join(outputs, strconv.Itoa(i))
		output, _ := os.ReadFile(path)
		code, err := os.ReadFile(path + ".code")
		if err != nil || strings.TrimSpace(string(code)) != strconv.Itoa(s.code) {
			t.Fatalf("%s:%d: want exit code %d, got %q\n%s\n%s%s", p.Path, s.line, s.code, code, s.script, output, shell.soFar().Stderr)
		}
		if missing, found := printsInOrder(string(output), s.prints); !found {
			t.Errorf("%s:%d: want the line %q\n%s\n%s", p.Path, s.line, missing, s.script, output)
		}
	}
}

func quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

func parsePage(text string) (steps []step) {
	lines, note := strings.Split(text, "\n"), ""
	for i := 0; i < len(lines); i++ {
		language, opens := strings.CutPrefix(lines[i], "```")
		if !opens {
			if lines[i] != "" {
				note = lines[i]
			}
			continue
		}
		first := i + 1
		for i++; i < len(lines) && lines[i] != "```"; {
			i++
		}
		block := strings.Join(lines[first:i], "\n")
		switch file := fileNote.FindStringSubmatch(note); {
		case note == "<!-- not run -->":
		case file != nil:
			steps = append(steps, step{line: first, script: fmt.Sprintf("mkdir -p %s && printf '%%s\\n' %s >%s", quote(filepath.Dir(file[1])), quote(block), quote(file[1]))})
		case language == "sh":
			steps = append(steps, step{line: first, script: "trap exit ERR\n" + block})
		case language == "console":
			steps = append(steps, parseConsole(lines[first:i], first+1)...)
		}
		note = ""
	}
	return steps
}

func parseConsole(lines []string, first int) (steps []step) {
	for i := 0; i < len(lines); i++ {
		prompt := promptLine.FindStringSubmatch(lines[i])
		if prompt == nil {
			if len(steps) > 0 && lines[i] != "" {
				steps[len(steps)-1].prints = append(steps[len(steps)-1].prints, lines[i])
			}
			continue
		}
		s := step{line: first + i, machine: prompt[1], script: prompt[2]}
		for strings.HasSuffix(s.script, `\`) && i+1 < len(lines) {
			i++
			s.script += "\n" + lines[i]
		}
		if note := exitNote.FindStringSubmatch(s.script); note != nil {
			s.code = Must(strconv.Atoi(note[1]))
		}
		steps = append(steps, s)
	}
	return steps
}

func printsInOrder(output string, wanted []string) (missing string, found bool) {
	squeeze := func(line string) string { return strings.Join(strings.Fields(line), " ") }
	lines := strings.Split(output, "\n")
	for _, want := range wanted {
		if squeeze(want) == "…" {
			continue
		}
		pattern := regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(squeeze(want)), "…", ".*") + "$")
		for len(lines) > 0 && !pattern.MatchString(squeeze(lines[0])) {
			lines = lines[1:]
		}
		if len(lines) == 0 {
			return want, false
		}
		lines = lines[1:]
	}
	return "", true
}
