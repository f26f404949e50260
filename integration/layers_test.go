//go:build linux

package integration

import (
	"fmt"
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

func TestTrading(t *testing.T) {
	t.Parallel()
	h := newOwner(t, "broker")
	strategy := onEast(edit(example(t, "trading.hcl"), "window   = 20", "window = 3"))
	h.Write("main.hcl", edit(strategy, "LP > MA", "LP > > MA"))
	h.Fails(invalid, "validate").Says("column 6").Omits("LP >")
	h.Apply(strategy)
	orders := func(prices ...string) string {
		var batch, got []string
		for _, price := range prices {
			batch = append(batch, `{"method": "TickerEvent", "args": {"symbol": "ACME", "price": `+price+`}}`)
		}
		h.Write("ticks.jsonl", strings.Join(batch, "\n"))
		for line := range strings.Lines(h.OK("call", "strategy", "--batch", "ticks.jsonl", "--as", "broker").Stdout) {
			got = append(got, strings.NewReplacer(`{"order":"`, "", `","symbol":"ACME","quantity":`, " ", "}\n", "").Replace(line))
		}
		return strings.Join(got, ", ")
	}
	want(t, "orders", orders("10", "11", "12", "13.99"), "NONE 0, NONE 0, BUY 10, NONE 0")
	// New data keeps the position, as does a sleep.
	h.Apply(edit(strategy, "quantity = 10", "quantity = 4"))
	h.OK("stop", "strategy")
	want(t, "orders", orders("14", "9", "20"), "SELL 10, NONE 0, BUY 4")
}

func TestWatch(t *testing.T) {
	t.Parallel()
	h := newOwner(t, "newswire")
	h.Apply(onEast(edit(example(t, "watch.hcl"), "capacity = 100", "capacity = 2")))
	// What the host stores is all that it sees of a call.
	written := func(item string) int64 {
		control := harness.NewHub(t, harness.SharedHost(t, "east")).Control(t)
		before := harness.Must(control.Describe(t.Context(), h.Ref("alerts"))).DiskBytes
		h.OK("call", "alerts", "Match", "item="+item, "--as", "newswire").Prints("{}")
		return harness.Must(control.Describe(t.Context(), h.Ref("alerts"))).DiskBytes - before
	}
	written("Weather: sunny")
	if hit, miss := written("Insulin is cheap"), written("Aspirin is cheap"); hit != miss || hit == 0 {
		t.Errorf("a match wrote %d bytes, and a miss %d", hit, miss)
	}
	written("A product recall")
	written("More insulin")
	h.Fails(denied, "call", "alerts", "RetrieveMatches", "--as", "newswire")
	found := harness.JSON[struct {
		Matches []string
		Dropped int
	}](h.OK("call", "alerts", "RetrieveMatches", "--as", "alice").Says("A product recall").Omits("Aspirin", "Weather"))
	want(t, "matches and dropped", fmt.Sprint(len(found.Matches), found.Dropped), "2 1")
}

func TestAdsAndAFilteredShare(t *testing.T) {
	t.Parallel()
	h := newOwner(t, "adnet").Use("west")
	const sports = `category == "Sports"`
	h.Write("ads-visits.csv", example(t, "ads-visits.csv"))
	h.Apply(onEast(edit(example(t, "ads.hcl"), "  data = {", fmt.Sprintf("  policy = %q\n  data = {", fmt.Sprintf("alice says CanHost(west, %q).", sports)))))
	choice := func(name, ads string) string {
		h.Write("choice", h.OK("call", name, "ChooseAd", "ads="+ads, "--as", "adnet").Omits("pills", "boots", "soup").Stdout)
		h.Fails(untrusted, "open", "choice", "--as", "adnet")
		return harness.JSON[struct{ Ad string }](h.OK("open", "choice", "--as", "alice")).Ad
	}
	want(t, "the ad", choice("interests", `[{"id": "pills", "category": "Medical Health"}, {"id": "boots", "category": "Sports"}]`), "boots")
	vector := harness.JSON[struct{ Interests map[string]float64 }](h.OK("call", "interests", "GetInterestVector", "--as", "adnet"))
	if len(vector.Interests) == 0 {
		t.Error("no interests")
	}
	wantLeft(t, h, "interests", "queries", "3")

	share := func(flags ...string) harness.Result {
		return h.Run(append([]string{"share", "interests", "--to", "west", "--name", "sports", "--as", "alice"}, flags...)...)
	}
	share().Exits(denied)
	share("--filter", `category == "Medical Health"`).Exits(denied)
	share("--filter", sports).Exits(0)
	h.OK("status", "sports").Says(sports)
	visits := func(name string) int {
		return harness.JSON[struct{ Visits int }](h.OK("call", name, "AddVisits", "visits=[]", "--as", "alice")).Visits
	}
	want(t, "visits of the original", visits("interests"), 149)
	if got := visits("sports"); got < 60 || got > 100 {
		t.Errorf("the copy has %d visits", got)
	}
	exported := func(name string) harness.Result {
		h.OK("export", name, "--as", "alice", "-o", "export.age")
		return h.OK("open", "export.age", "--as", "alice")
	}
	exported("interests").Says("scores.example", "clinic.example")
	exported("sports").Says("scores.example").Omits("clinic.example")
}

func TestACrowdMergesAcrossHosts(t *testing.T) {
	t.Parallel()
	h := newOwner(t, "bob", "carol", "dave", "adnet").Use("west")
	h.Env = append(h.Env, "CROWD_KEY=6f1d0c8be2a94753a1b0c9d8e7f60412")
	h.Write("clicks-seen.csv", example(t, "clicks-seen.csv"))
	h.Apply(edit(example(t, "clicks.hcl"), `"carol"]`, `"carol", "dave"]`, "minimum = 3", `minimum = each.key == "dave" ? 4 : 2`, "  data = {", `
  host        = contains(["alice", "bob"], each.key) ? "east" : "west"
  may_move_to = each.key == "bob" ? ["east"] : ["east", "west"]
  data = {`))
	release := func(name string) harness.Result { return h.Run("call", name, "Release", "--as", "adnet") }
	release("alice-clicks").Exits(denied)
	h.Fails(denied, "merge", "alice-clicks", "bob-clicks", "--as", "adnet")
	h.OK("merge", "carol-clicks", "dave-clicks", "--name", "western").Says("2 members", "west")
	release("western").Exits(denied).Says("needs 4")
	h.Fails(denied, "merge", "western", "bob-clicks").Says("does not let the machine")
	h.OK("merge", "alice-clicks", "bob-clicks", "--name", "all").Says("2 members", "east")
	h.Fails(denied, "merge", "alice-clicks", "--name", "again").Says("no contribution left")
	h.Fails(denied, "migrate", "all", "--to", "west")
	h.Fails(denied, "export", "all", "--as", "alice", "-o", "all.age")
	h.Fails(denied, "share", "all", "--to", "east", "--name", "twin")
	h.OK("merge", "all", "western").Says("4 members")
	h.OK("ls").Omits("western")

	h.Fails(denied, "call", "all", "Release", "--as", "alice")
	total := harness.JSON[struct{ Members, Shown, Clicked int }](release("all").Exits(0))
	want(t, "members, shown and clicked", fmt.Sprint(total), "{4 12 4}")
	h.OK("call", "alice-clicks", "AddClicks", "clicks=@clicks-seen.csv", "--as", "alice").Prints(`{"added":3}`)
}

func TestDocument(t *testing.T) {
	t.Parallel()
	h := newOwner(t, "bob", "auditor").Use("west")
	h.Apply(onEast(edit(example(t, "document.hcl"), `owner = "alice"`, "owner = \"alice\"\nmay_move_to = [\"west\"]")))
	h.OK("call", "notes", "Insert", "position=0", "text=naïve 🙂 text", "--as", "alice")
	h.OK("call", "notes", "Delete", "position=6", "count=2", "--as", "bob")
	h.Fails(denied, "call", "notes", "Insert", "position=0", "text=x", "--as", "auditor")
	h.Fails(invalid, "call", "notes", "Insert", "position=99", "text=x", "--as", "bob")
	h.OK("migrate", "notes", "--to", "west")
	h.OK("call", "notes", "Insert", "position=10", "text=\x1b[2J\u009b", "--as", "bob")
	h.OK("call", "notes", "Get", "--as", "auditor").Prints(`{"text":"naïve text\u001b[2J\u009b"}`)
	h.OK("audit", "notes").Omits("\x1b", "\u009b")

	h.Fails(denied, "history", "notes", "--as", "bob", "-o", "history")
	h.OK("history", "notes", "--as", "auditor", "-o", "history")
	offline := harness.NewHome(t)
	owner := strings.TrimSpace(h.OK("key", "export", "alice").Stdout)
	offline.OK("history", "verify", h.Path("history"), "--owner", owner, "-o", "text")
	want(t, "the rebuilt text", offline.Read("text"), "naïve text\x1b[2J\u009b")
	h.Fails(untrusted, "history", "verify", "history", "--owner", "bob")
}

func TestALayerOfYourOwn(t *testing.T) {
	t.Parallel()
	h := newOwner(t)
	h.OK("init", "--layer", "age")
	h.Write("main.hcl", `
capsule "age" {
  image = "./age"
  owner = "alice"
  host  = "east"
  data  = { birth_year = 1990 }
  allow "AtLeast" {
    to   = ["shop"]
    when = years == 18 || years == 200
  }
}`)
	h.OK("apply", "--yes")
	h.OK("call", "age", "AtLeast", "years=18", "--as", "shop").Prints(`{"yes":true}`)
	h.OK("call", "age", "AtLeast", "years=200", "--as", "shop").Prints(`{"yes":false}`)
	h.Fails(denied, "call", "age", "AtLeast", "years=35", "--as", "shop")
	h.Fails(invalid, "call", "age", "AtLeast", "years=many", "--as", "shop").Says("years")
	h.Fails(invalid, "call", "age", "AtMost", "--as", "shop").Says("AtLeast")

	h.Write("age/more.go", "package datalayer\n\nimport \"os/exec\"\n\nvar _ = exec.Command\n")
	h.Fails(invalid, "apply", "--yes").Says("os/exec", "more.go", "a guest runs no other program")
}
