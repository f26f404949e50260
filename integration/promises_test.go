//go:build linux

package integration

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"capsule.example/capsule/client"
	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/runtime/wire"
)

func TestAServiceThatRestartedNeverRunsACallTwice(t *testing.T) {
	t.Parallel()
	const budget, later = 100_000, 4200
	h := newOwner(t)
	h.Apply(echoCapsule("hello", budget, ""))
	mark := func() string { return strings.TrimSpace(h.OK("mark", "hello", "--as", "shop").Stdout) }
	before := mark()
	for range 2 {
		echo(h, "hello", "--id", "order", "--repeat").Prints(`{"text":"hi"}`)
	}
	h.Write("calls.jsonl", strings.Repeat(`{"method": "Echo", "args": {"text": "hi"}}`+"\n", later))
	h.OK("call", "hello", "--batch", "calls.jsonl", "--as", "shop")
	after := mark()
	h.OK("stop", "hello")

	echo(h, "hello", "--id", "order", "--repeat").Exits(unknown).Says("may have forgotten", "--id order --repeat")
	echo(h, "hello", "--id", "order", "--repeat", "--since", before, "--json").Exits(unknown).Says(`"mark":"` + before)
	echo(h, "hello", "--id", "never-sent", "--repeat", "--since", after).Exits(0)
	echo(h, "hello", "--repeat").Exits(invalid)
	echo(h, "hello", "--id", "order", "--repeat", "--since", "yesterday").Exits(invalid)
	h.Write("order.jsonl", `{"method": "Echo", "args": {"text": "hi"}, "id": "order"}`)
	h.Fails(unknown, "call", "hello", "--batch", "order.jsonl", "--repeat", "--as", "shop")

	hello := harness.Must(client.OpenReference([]byte(h.OK("ref", "hello").Stdout), h.Key("shop")))
	defer hello.Close()
	call := func(id, mark string) error {
		return hello.Call(t.Context(), "Echo", map[string]string{"text": "hi"}, nil, client.WithID(id), client.AsRepeat(mark))
	}
	if refusal, _ := errors.AsType[*client.Error](call("order", before)); refusal == nil || !errors.Is(refusal, client.ErrUnknown) || refusal.Mark != before {
		t.Errorf("the client's repeat gave %+v", refusal)
	}
	check(call("by-client", harness.Must(hello.Mark(t.Context()))))

	h.Start(h.Command("proxy", "--as", "shop", "--listen", "unix:proxy.sock")).Await("Listening")
	curl := func(path string, args ...string) harness.Result {
		return h.Start(h.Program("curl", append([]string{"--disable", "-sS", "--unix-socket", "proxy.sock", "http://localhost" + path}, args...)...)).Wait()
	}
	post := func(id, repeat string) harness.Result {
		return curl("/v1/capsules/hello/Echo", "-w", " %{http_code}", "-H", "Content-Type: application/json", "-d", `{"text": "hi"}`,
			"-H", "Idempotency-Key: "+id, "-H", "Capsule-Repeat: "+repeat)
	}
	post("order", "true").Says(" 504", "Capsule-Repeat: true")
	post("order", before).Says(" 504", `"mark":"`+before)
	post("order", "false").Says(" 400")
	post("by-proxy", harness.JSON[struct{ Mark string }](curl("/v1/marks/hello")).Mark).Says(" 200")
	wantLeft(t, h, "hello", "calls", fmt.Sprint(budget-later-4))
}

func TestTheHostThatIsLeftGetsNoNewSecret(t *testing.T) {
	t.Parallel()
	h := newOwner(t).Use("west")
	west := h.Behind("west", harness.SharedHost(t, "west"))
	writeNotes(h)
	h.Apply(notesCapsule)
	atEast := h.Record("notes")

	// With the move cut off, whatever the capsule holds is what east was given.
	moved := edit(notesCapsule, `"east"`, `"west"`, greeting, "second secret")
	h.Write("main.hcl", moved)
	harness.Intercept(west, wire.OpOffer, func(wire.Hello, wire.Peer) (wire.Offer, error) { return wire.Offer{}, errors.New("cut off") })
	writeNotes(h, "version = 1", "version = 2")
	if h.Run("apply", "--yes").Code == 0 {
		t.Fatal("the move was not cut off")
	}
	want(t, "the secret at east", inspect(h).Greeting, greeting)
	west.Reform()
	h.OK("apply", "--yes").Says("1 upgraded", "1 moved")
	want(t, "the secret at west", inspect(h).Greeting, "second secret")

	h.Apply(edit(notesCapsule, greeting, "third secret")).Says("1 updated", "1 moved")
	want(t, "the secret back at east", inspect(h).Greeting, "third secret")
	want(t, "the log", audit(h, "notes"),
		"alice install done, alice update done, alice migrate done, alice upgrade done, alice update done, alice migrate done, alice update done")
	h.OK("apply", "--yes").Says("No changes.").Omits("drift")

	// The record, the lockfile and a reference each rule out the earlier guests.
	want(t, "links at first", atEast.Chain.Links, 1)
	want(t, "links in the record", h.Record("notes").Chain.Links, 4)
	h.OK("ref", "notes").Says(`"links": 4`)
	check(h.Records().Remove(atEast.Owner, "notes"))
	h.Write("capsule.lock", edit(h.Read("capsule.lock"), `"links": 4`, `"links": 5`))
	h.Fails(untrusted, "apply", "--yes").Says("has left")
}

func TestAFullQuotaLeavesTheOwnerInCharge(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop", "partner")
	east := h.StartHost("east", "--disk=1")
	h.StartHost("west")
	writeNotes(h)
	declaration := edit(notesCapsule, `host  = "east"`, `host = "east"
  may_move_to = ["west"]
  policy = "alice says shop can say CanInvoke(Echo, $partner)."`)
	h.Apply(declaration + echoCapsule("hello", 100_000, ""))
	h.OK("say", "--as", "shop", "CanInvoke(Echo, partner)", "--for", "notes", "-o", "pass")
	h.Write("large", strings.Repeat("x", 200<<10))
	for stored := 0; put(h, fmt.Sprint(stored), "@large").Code == 0; stored++ {
		if stored > 6 {
			t.Fatal("the quota does not hold")
		}
	}
	put(h, "k", "x").Exits(failed).Says("quota")
	echo(h, "notes", "--as", "partner", "--with", "pass").Exits(0)
	h.OK("revoke", "notes", "pass")
	echo(h, "notes", "--as", "partner", "--with", "pass").Exits(denied)
	h.Apply(edit(declaration, "limit = 1000", "limit = 2000") + echoCapsule("hello", 100_000, "")).Says("1 updated")
	h.OK("export", "notes", "--as", "alice", "-o", "notes.age")
	h.OK("snapshot", "notes", "-o", "full")
	h.OK("restore", "notes", "full")
	h.OK("migrate", "notes", "--to", "west", "--as", "alice")
	put(h, "k", "x").Exits(0)

	// Without the newest state, a rewind is the owner's own choice.
	echo(h, "hello").Exits(0)
	h.OK("snapshot", "hello", "-o", "old")
	echo(h, "hello", "--id", "lost").Exits(0)
	h.OK("stop", "hello")
	check(os.RemoveAll(filepath.Join(east.Dir, "hub", "blobs")))
	rewind := []string{"restore", "hello", "old", "--rewind", "--as", "alice"}
	h.Fails(untrusted, rewind...).Says("would lose", "--accept-loss")
	h.OK(append(rewind, "--accept-loss")...).Says("Lost since the snapshot: log entries, call ids, shares")
	h.OK("grant", "hello", "calls")
	echo(h, "hello", "--id", "lost", "--repeat").Exits(unknown)
}

func TestTheOwnerSeesAndResetsAClockThatRanAhead(t *testing.T) {
	t.Parallel()
	h := newOwner(t)
	var ahead atomic.Int64
	address, ca := serveTLS(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Date", time.Now().Add(time.Duration(ahead.Load())).UTC().Format(http.TimeFormat))
	})
	h.Write("ca.pem", ca)
	declaration := edit(echoCapsule("hello", 2, fmt.Sprintf(`time_source {
    url       = "https://%s"
    ca        = file("ca.pem")
    max_delay = "1m"
  }`, address)), "spend = 1", "spend = 1\nper = \"day\"")
	h.Apply(declaration)
	h.OK("status", "hello").Says("time").Omits("drift")

	ahead.Store(int64(20 * 24 * time.Hour))
	h.OK("stop", "hello")
	echo(h, "hello").Exits(0)
	h.Fails(failed, "reset-clock", "hello").Says("correct the clock")
	ahead.Store(0)
	h.OK("stop", "hello")
	h.OK("status", "hello").Says("20 days ahead", "capsule reset-clock hello")
	h.OK("plan").Says("drift: its time is")
	h.Write("main.hcl", edit(declaration, `owner = "alice"`, fmt.Sprintf("owner = \"alice\"\nexpires = %q", time.Now().AddDate(0, 0, 10).Format(time.DateOnly))))
	h.Fails(invalid, "apply", "--yes").Says("already past", "reset-clock")

	h.Fails(denied, "reset-clock", "hello", "--as", "shop")
	h.OK("reset-clock", "hello")
	h.OK("apply", "--yes").Says("1 updated").Omits("drift")
	if after := harness.JSON[orchestrator.Status](h.OK("status", "hello", "--json")); after.Time.IsZero() || after.Drift != nil {
		t.Errorf("the status is %+v", after)
	}
	want(t, "the log", audit(h, "hello"), "alice install done, shop Echo done, alice reset-clock done, alice update done")
}
