package main

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

// eachCommand visits the commands that help shows, with their full names.
func eachCommand(prefix string, commands []*cli.Command, visit func(string, *cli.Command)) {
	for _, command := range commands {
		if !command.Hidden {
			visit(prefix+command.Name, command)
			eachCommand(prefix+command.Name+" ", command.Subcommands, visit)
		}
	}
}

func testApp() *cli.App { return newApp(&commands{output: newOutput(os.Stdout, os.Stderr)}) }

func TestTheManualNamesEveryCommandAndFlag(t *testing.T) {
	manual, err := os.ReadFile("../../docs/cli.md")
	if err != nil {
		t.Fatal(err)
	}
	eachCommand("", testApp().Commands, func(name string, command *cli.Command) {
		if !regexp.MustCompile("(?m)^\\| `" + name + "[ `]").Match(manual) {
			t.Errorf("docs/cli.md has no row for %s", name)
		}
		for _, flag := range command.Flags {
			if !regexp.MustCompile("--" + flag.Names()[0] + "[^a-z-]").Match(manual) {
				t.Errorf("docs/cli.md lacks --%s, of %s", flag.Names()[0], name)
			}
		}
	})
}

// Moving flags in front of the arguments rests on this.
func TestNoFlagIsBothASwitchAndAValue(t *testing.T) {
	app := testApp()
	eachCommand("", app.Commands, func(name string, command *cli.Command) {
		for _, flag := range command.Flags {
			for _, spelling := range flag.Names() {
				if _, isSwitch := flag.(*cli.BoolFlag); isSwitch && takesValue(app.Commands, spelling) {
					t.Errorf("--%s is a switch of %s, and takes a value elsewhere", spelling, name)
				}
			}
		}
	})
}

func TestFlagsFirst(t *testing.T) {
	for typed, want := range map[string]string{
		"call hello Echo text=hi --as shop":   "call --as shop -- hello Echo text=hi",
		"--json --as call call call":          "call --json --as call -- call",
		"key --json export -o ls alice":       "key export --json -o ls -- alice",
		"call hello --batch - --as=shop":      "call --batch - --as=shop -- hello",
		"apply -y -- --odd.hcl":               "apply -y -- --odd.hcl",
		"ref add add":                         "ref add -- add",
		"restore notes --rewind file --as":    "restore --rewind --as",
		"host start --pool -1 east --idle 10": "host start --pool -1 --idle 10 -- east",
	} {
		if got := strings.Join(flagsFirst(testApp(), strings.Fields("capsule "+typed))[1:], " "); got != want {
			t.Errorf("%q became %q, not %q", typed, got, want)
		}
	}
}
