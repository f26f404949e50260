package main

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/rogpeppe/go-internal/testscript"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"capsule": main}) }

// The scripts cover what needs no guest. Package integration has the rest.
func TestScripts(t *testing.T) {
	examples, err := filepath.Abs("../../examples")
	if err != nil {
		t.Fatal(err)
	}
	// A script has no HOME, and a plan would otherwise compile all of Go's library anew.
	toolchain := []string{"GOCACHE", "GOMODCACHE", "GOPROXY"}
	values, err := exec.Command("go", append([]string{"env"}, toolchain...)...).Output()
	if err != nil {
		t.Fatal(err)
	}
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireUniqueNames: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("CAPSULE_HOME", filepath.Join(env.WorkDir, "home"))
			for i, name := range toolchain {
				env.Setenv(name, strings.Split(string(values), "\n")[i])
			}
			env.Setenv("EXAMPLES", examples)
			env.Setenv("ESC", "\x1b")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits, "recode": recode, "isjson": isJSON, "mode": hasMode},
	})
}

// exits CODE COMMAND... runs a command, which must exit with CODE.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	err, code := ts.Exec(args[1], args[2:]...), 0
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		code, err = exit.ExitCode(), nil
	}
	if ts.Check(err); strconv.Itoa(code) != args[0] {
		ts.Fatalf("the exit code is %d", code)
	}
}

// recode FROM TO STEP... saves a file as other editors would.
func recode(ts *testscript.TestScript, _ bool, args []string) {
	text := ts.ReadFile(args[0])
	for _, step := range args[2:] {
		switch step {
		case "bom":
			text = "\ufeff" + text
		case "crlf":
			text = strings.ReplaceAll(text, "\n", "\r\n")
		case "chomp":
			text = strings.TrimRight(text, "\r\n")
		case "latin1":
			text = strings.ReplaceAll(text, "é", "\xe9")
		case "escape":
			text = strings.ReplaceAll(text, "ESC", "\x1b")
		case "utf16le", "utf16be":
			order := map[string]binary.AppendByteOrder{"utf16le": binary.LittleEndian, "utf16be": binary.BigEndian}[step]
			var encoded []byte
			for _, unit := range utf16.Encode([]rune(text)) {
				encoded = order.AppendUint16(encoded, unit)
			}
			text = string(encoded)
		default:
			ts.Fatalf("no step %q", step)
		}
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[1]), []byte(text), 0o600))
}

// isjson checks that standard output is one line of JSON.
func isJSON(ts *testscript.TestScript, _ bool, _ []string) {
	if text := ts.ReadFile("stdout"); !json.Valid([]byte(text)) || strings.Count(text, "\n") != 1 {
		ts.Fatalf("standard output is not one line of JSON")
	}
}

// mode OCTAL FILE checks a file's permissions.
func hasMode(ts *testscript.TestScript, _ bool, args []string) {
	info, err := os.Stat(ts.MkAbs(args[1]))
	if ts.Check(err); strconv.FormatUint(uint64(info.Mode().Perm()), 8) != args[0] {
		ts.Fatalf("the mode is %v", info.Mode())
	}
}
