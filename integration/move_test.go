//go:build linux

package integration

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"capsule.example/capsule/client"
	"capsule.example/capsule/integration/internal/harness"
)

func TestCallersFollowAMoveUnderLoad(t *testing.T) {
	t.Parallel()
	h := newOwner(t).Use("west")
	writeNotes(h)
	const budget = 1_000_000
	h.Apply(edit(notesCapsule, "limit = 1000", fmt.Sprint("limit = ", budget)))
	h.Fails(denied, "migrate", "notes", "--to", "west", "--as", "alice").Says("may_move_to")
	h.Apply(edit(h.Read("main.hcl"), `host  = "east"`, `host = "east"`+"\n"+`may_move_to = ["west"]`))
	h.Fails(denied, "migrate", "notes", "--to", "west", "--as", "shop")
	put(h, "k", "first", "--id", "first").Prints(`{"puts":1}`)
	h.OK("snapshot", "notes", "-o", "at-east")

	// It knows the old address only. Each answer counts the calls so far.
	notes := harness.Must(client.OpenReference([]byte(h.OK("ref", "notes").Stdout), h.Key("shop")))
	defer notes.Close()
	// However long the move takes, the first id stays among the 4,096 that are kept.
	const mostCalls = 4000
	var answers sync.Map
	var calls atomic.Int64
	var moved atomic.Bool
	var callers sync.WaitGroup
	stop := func() {
		moved.Store(true)
		callers.Wait()
	}
	defer stop()
	for range 4 {
		callers.Go(func() {
			for last := false; !last; time.Sleep(20 * time.Millisecond) {
				if last = moved.Load(); !last && calls.Load() >= mostCalls {
					continue
				}
				var result struct{ Puts int }
				if err := notes.Call(t.Context(), "Put", map[string]string{"key": "k", "text": "x"}, &result); err != nil {
					t.Error(err)
					return
				}
				if _, twice := answers.LoadOrStore(result.Puts, true); twice {
					t.Errorf("two calls were number %d", result.Puts)
				}
				calls.Add(1)
			}
		})
	}
	harness.Eventually(t, "calls", func() bool { return calls.Load() > 10 || t.Failed() })
	h.OK("migrate", "notes", "--to", "west", "--as", "alice").Prints("alice/notes runs on west.")
	stop()
	made := int(calls.Load()) + 1
	wantLeft(t, h, "notes", "puts", fmt.Sprint(budget-made))
	put(h, "k", "first", "--id", "first").Prints(`{"puts":1}`)
	put(h, "k", "last").Prints(fmt.Sprintf(`{"puts":%d}`, made+1))
	want(t, "logged calls", strings.Count(audit(h, "notes"), "shop Put"), made+1)

	h.OK("migrate", "notes", "--to", "west", "--as", "alice")
	h.Fails(untrusted, "restore", "notes", "at-east", "--rewind", "--as", "alice")
	h.OK("apply", "--yes").Says("drift: it was moved to west", "No changes.")

	// Taking the host away brings it home.
	h.Apply(edit(h.Read("main.hcl"), `may_move_to = ["west"]`, "")).Says("~ host west -> east", "1 moved")
	want(t, "host", status(h, "notes").Host, "east")
	want(t, "note", note(h, "k"), "last")
}

func TestAShareSplitsBudgetsForGood(t *testing.T) {
	t.Parallel()
	h := newOwner(t).Use("west")
	declaration := echoCapsule("hello", 10, `may_move_to = ["west"]`)
	h.Apply(declaration)
	echo(h, "hello").Exits(0)
	echo(h, "hello").Exits(0)
	h.Fails(denied, "share", "hello", "--to", "west", "--name", "half", "--as", "shop")
	h.Fails(invalid, "share", "hello", "--to", "west", "--name", "half", "--as", "alice", "--budget", "calls=9")
	h.Fails(invalid, "share", "hello", "--to", "west", "--name", "half", "--as", "alice", "--filter", "site=x").Says("cannot be filtered")
	h.OK("share", "hello", "--to", "west", "--name", "half", "--as", "alice")
	h.Fails(invalid, "share", "hello", "--to", "west", "--name", "half", "--as", "alice").Says("exists already")
	h.OK("share", "half", "--to", "east", "--name", "one", "--as", "alice", "--budget", "calls=1")

	// Neither removing the budget and adding it again nor a new period refills it.
	h.Apply(edit(declaration, `"calls"`, `"other"`))
	h.Apply(edit(declaration, "spend = 1", "spend = 1\nper = \"year\""))
	h.Apply(declaration)

	h.Write("calls.jsonl", strings.Repeat(`{"method": "Echo", "args": {"text": "hi"}}`+"\n", 10))
	for name, allowed := range map[string]int{"hello": 4, "half": 3, "one": 1} {
		r := h.Fails(denied, "call", name, "--batch", "calls.jsonl", "--as", "shop")
		want(t, "calls allowed by "+name, strings.Count(r.Stdout, `{"text":"hi"}`), allowed)
		want(t, "calls denied by "+name, strings.Count(r.Stdout, `{"$error":{"code":"denied"`), 10-allowed)
	}
	h.OK("destroy", "--yes", "--name", "half", "--name", "one").Says("2 destroyed")
	wantLeft(t, h, "hello", "calls", "0")
}
