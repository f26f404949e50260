//go:build linux

package pipeline

import (
	"slices"
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// askers print the candidates for the line in $LINE, one a line. Zsh completes
// only on a terminal, so the functions of its completion system are stood in for.
var askers = map[string][]string{
	"bash": {"--norc", "-c", `source <(capsule completion bash)
read -ra COMP_WORDS <<<"${LINE//=/ = }"
[[ $LINE == *" " ]] && COMP_WORDS+=("")
COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
$(complete -p capsule | sed 's/.*-F \([^ ]*\).*/\1/')
printf '%s\n' "${COMPREPLY[@]}"`},
	"zsh": {"-f", "-c", `compdef() { completer=$1 }
source <(capsule completion zsh)
_describe() { print -l -- ${${(P)2}%%:*} }
_files() { : }
words=("${(@s: :)LINE}"); CURRENT=$#words
$completer`},
	"fish": {"--no-config", "-c", `capsule completion fish | source; complete -C "$LINE" | cut -f1`},
}

func TestShellsComplete(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop")
	h.OK("host", "key", "east")
	for _, name := range []string{"card", "hello"} {
		check(h.Records().Put(records.Record{Owner: policies.KeyOf(h.Key("alice")), OwnerName: "alice", Name: name, ID: wire.NewID(), Address: "127.0.0.1:1"}))
	}
	h.Fails(invalid, "completion", "../main.go").Says("bash, zsh and fish")
	h.OK("--help").Says("completion").Omits("__complete")
	ask := func(h *harness.Home, shell, typed string) []string {
		cmd := h.Program(shell, askers[shell]...)
		cmd.Env = append(cmd.Env, "LINE=capsule "+typed, "HOME="+t.TempDir(), "XDG_CONFIG_HOME=", "XDG_DATA_HOME=")
		return slices.Sorted(strings.FieldsSeq(h.Start(cmd).Wait().Exits(0).Stdout))
	}
	for shell := range askers {
		t.Run(shell, func(t *testing.T) {
			need(t, shell)
			for typed, want := range map[string]string{
				"migr":                      "migrate",
				"image pu":                  "pull push",
				"image verify a.img --s":    "--signature --source",
				"status ":                   "alice/card alice/hello card hello",
				"call --as shop he":         "hello",
				"call hello Echo --as sh":   "shop",
				"merge card h":              "hello",
				"status card ":              "",
				"migrate card --to e":       "east",
				"host stop e":               "east",
				"key export a":              "alice",
				"key new a":                 "",
				"build pay":                 "payment",
				"completion ":               "bash fish zsh",
				"snapshot hello --output h": "",
			} {
				if got := strings.Join(ask(h.In(t), shell, typed), " "); got != want {
					t.Errorf("capsule %s: got %q, want %q", typed, got, want)
				}
			}
		})
	}
	if got := ask(h, "bash", "call hello --as=sh"); !slices.Equal(got, []string{"shop"}) {
		t.Errorf("after an equals sign: %q", got)
	}
}
