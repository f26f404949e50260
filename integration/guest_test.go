//go:build linux

package integration

import (
	"fmt"
	"go/parser"
	"go/token"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

func TestGuestCodeImportsNoOtherFolder(t *testing.T) {
	t.Parallel()
	guest, checked := []string{"runtime", "policies", "images"}, 0
	for _, folder := range guest {
		// Reading the files covers every build tag.
		check(filepath.WalkDir(harness.Repository(t, folder), func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
				return err
			}
			for _, spec := range harness.Must(parser.ParseFile(token.NewFileSet(), path, nil, parser.ImportsOnly)).Imports {
				if inside, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, "\"`")+"/", "capsule.example/capsule/"); ours {
					checked++
					if top, _, _ := strings.Cut(inside, "/"); !slices.Contains(guest, top) {
						t.Errorf("%s imports %s", path, spec.Path.Value)
					}
				}
			}
			return nil
		}))
	}
	if checked == 0 {
		t.Error("found no import to check")
	}
}

func TestAMebibytePassesEachWay(t *testing.T) {
	t.Parallel()
	h := newOwner(t)
	h.Apply(echoCapsule("hello", 3, ""))
	random, text := rand.New(rand.NewPCG(1, 2)), make([]byte, 1<<20)
	for i := range text {
		text[i] = byte('a' + random.IntN(26))
	}
	h.Write("text", string(text))
	for range 2 {
		got := harness.JSON[struct{ Text string }](h.OK("call", "hello", "Echo", "text=@text", "--as", "shop"))
		want(t, "the echo", got.Text, string(text))
	}
	h.Write("text", strings.Repeat(string(text), 2))
	h.Fails(limit, "call", "hello", "Echo", "text=@text", "--as", "shop")
	wantLeft(t, h, "hello", "calls", "1")
}

func TestAHundredThousandCallsLeaveMemoryFlat(t *testing.T) {
	t.Parallel()
	h := newOwner(t)
	writeNotes(h)
	h.Apply(notesCapsule).Says("32 MiB")
	const sessions, calls = 20, 5000
	h.Write("calls.jsonl", strings.Repeat(`{"method": "Echo", "args": {"text": "hi"}}`+"\n", calls))
	var first inside
	for i := range sessions {
		want(t, "answers", strings.Count(h.OK("call", "notes", "--batch", "calls.jsonl", "--as", "shop").Stdout, `{"text":"hi"}`), calls)
		if i == 0 {
			first = inspect(h)
		}
	}
	last := inspect(h)
	if last.Echoes < sessions*calls {
		t.Errorf("the guest has counted %d calls, so it restarted", last.Echoes)
	}
	// A leak of 8 bytes a call is over this.
	const slack = 640 << 10
	t.Logf("live bytes: %d after %d calls, %d after %d", first.LiveBytes, first.Echoes, last.LiveBytes, last.Echoes)
	if last.LiveBytes > first.LiveBytes+slack {
		t.Error("the guest's memory grew")
	}
}

func TestALongNameInADeepHomeFromAReadOnlyFolder(t *testing.T) {
	t.Parallel()
	h := harness.NewDeepHome(t, 200, "alice", "shop")
	name, host := strings.Repeat("n", 63), strings.Repeat("h", 63)
	h.StartHost(host)
	h.Write("fixed/main.hcl", edit(echoCapsule(name, 3, ""), "east", host))
	check(os.Chmod(h.Path("fixed"), 0o555))
	t.Cleanup(func() { check(os.Chmod(h.Path("fixed"), 0o755)) })
	apply := func() harness.Result {
		cmd := h.Command("apply", "--yes", "fixed")
		if os.Geteuid() == 0 {
			// Modes bind root only without this capability.
			cmd = h.Program("setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override", "capsule", "apply", "--yes", "fixed")
		}
		return h.Start(cmd).Wait().Exits(0)
	}
	apply().Says("1 created", "only this home will remember")
	want(t, "files in the folder", len(harness.Must(os.ReadDir(h.Path("fixed")))), 1)
	echo(h, name).Exits(0)
	apply().Says("No changes.")

	h.OK("host", "stop", host)
	echo(h, name).Exits(failed).Says("capsule host start " + host)
	h.StartHost(host)
	wantLeft(t, h, "alice/"+name, "calls", "2")

	h.Write("long.hcl", echoCapsule(name+"n", 3, ""))
	h.Fails(invalid, "validate", "long.hcl").Says("63")
}

func TestAHostInTheForegroundEndsOnCtrlC(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop")
	host := h.Start(h.Command("host", "run", "east", "--pool=0"))
	host.Await("running")
	h.Apply(echoCapsule("hello", 3, ""))
	h.Fails(failed, "host", "run", "east").Says("already running")
	host.Signal(syscall.SIGINT)
	host.Wait().Exits(0)
	want(t, "what is left", fmt.Sprint(h.Remains()), "[]")
}
