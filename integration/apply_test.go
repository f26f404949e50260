//go:build linux

package integration

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// planned returns what `plan --json` would do with each capsule.
func planned(h *harness.Home, code int) string {
	return fmt.Sprint(harness.JSON[struct {
		Capsules []struct {
			Name    string
			Actions []string
		}
	}](h.Fails(code, "plan", "--json", "--detailed-exitcode")).Capsules)
}

func TestPlanShowsWhatApplyDoes(t *testing.T) {
	t.Parallel()
	h := newOwner(t).Use("west")
	writeNotes(h)
	h.Write("main.hcl", notesCapsule)
	h.OK("plan").Says("+ alice/notes: create", "+ data (secret)", "shop: Put, at most 1000 calls", "Plan: 1 to create.")
	want(t, "plan", planned(h, pending), "[{notes [create]}]")
	h.Fails(invalid, "apply").Says("--yes")
	if _, err := os.Stat(h.Path("capsule.lock")); err == nil {
		t.Error("there is a lockfile before any apply")
	}
	h.OK("apply", "--yes").Says("Done: 1 created.")
	put(h, "k", "v").Exits(0)

	lock, counter := h.Read("capsule.lock"), status(h, "notes").Counter
	h.OK("plan", "--detailed-exitcode").Prints("No changes.")
	h.OK("apply").Prints("No changes.")
	want(t, "plan", planned(h, 0), "[{notes []}]")
	want(t, "capsule.lock", h.Read("capsule.lock"), lock)
	want(t, "counter", status(h, "notes").Counter, counter)

	const secret = "another secret greeting"
	changed := edit(notesCapsule, "limit = 1000", "limit = 5", greeting, secret, `host  = "east"`, "host = \"east\"\nmemory = 48")
	h.Write("main.hcl", changed)
	h.Fails(pending, "plan", "--detailed-exitcode").Says(
		"~ alice/notes: update", "- alice says CanInvoke(Put, shop) state puts = 1000 spend 1.", "+ alice says CanInvoke(Put, shop) state puts = 5 spend 1.",
		"~ data (secret)", "~ memory 32 MiB -> 48 MiB", "Plan: 1 to update.")
	h.OK("apply", "--yes", "--json").Says(`"counts":{"update":1}`)
	wantLeft(t, h, "notes", "puts", "4")
	want(t, "plan", planned(h, 0), "[{notes []}]")

	// Her other machine has her key and the lockfile, and nothing else.
	laptop := harness.NewHome(t).Use("east", "west")
	for _, name := range []string{"alice", "shop"} {
		h.OK("key", "export", name, "--private", "-o", laptop.Path(name))
		laptop.OK("key", "import", name, name)
	}
	h.Write("main.hcl", edit(changed, "limit = 5", "limit = 6"))
	laptop.OK("apply", "--yes", h.Work).Says("1 updated")
	h.Write("main.hcl", changed)
	h.OK("plan").Says("drift: its policy or settings were changed from somewhere else")

	h.Write("main.hcl", edit(changed, `"east"`, `"west"`))
	want(t, "plan", planned(h, pending), "[{notes [update move]}]")
	h.OK("apply", "--yes").Says("~ host east -> west", "1 moved")
	want(t, "plan", planned(h, 0), "[{notes []}]")
	wantLeft(t, h, "notes", "puts", "4")

	h.Write("main.hcl", "locals {}")
	h.OK("apply", "--yes").Says("alice/notes is no longer declared")
	if printed := append(h.Printed(), h.Read("capsule.lock")...); holds(printed, greeting) || holds(printed, secret) {
		t.Errorf("a secret was printed:\n%s", printed)
	}
	want(t, "data", inspect(h).Greeting, secret)
	h.OK("destroy", "--yes", "--name", "notes")
	h.OK("plan").Prints("No changes.")
}

func TestApplyGoesOnAfterAFailureOrCtrlC(t *testing.T) {
	t.Parallel()
	h := newOwner(t)
	hub := h.Behind("east", harness.SharedHost(t, "east"))
	declarations := echoCapsule("good", 3, "") + echoCapsule("bad", 3, "")
	h.Write("main.hcl", declarations)
	harness.Intercept(hub, hubapi.OpCreate, func(create hubapi.Create, honest wire.Peer) (hubapi.Target, error) {
		if create.Name == "bad" {
			return hubapi.Target{}, wire.Errorf(wire.Failed, "out of order")
		}
		return hubapi.OpCreate.Do(t.Context(), honest, create)
	})
	h.Fails(failed, "apply", "--yes").Says("alice/bad: out of order", "1 created, 1 failed")
	echo(h, "good").Exits(0)
	hub.Reform()

	// interrupt stalls one operation, before or after it has happened, and presses Ctrl-C.
	interrupt := func(signal syscall.Signal, stallAt func(stall func())) {
		reached, release := make(chan struct{}), make(chan struct{})
		defer close(release)
		stallAt(func() {
			close(reached)
			<-release
		})
		apply := h.Start(h.Command("apply", "--yes"))
		harness.Eventually(t, "apply to stall", func() bool {
			select {
			case <-reached:
				return true
			default:
				return apply.Ended()
			}
		})
		apply.Signal(signal)
		if r := apply.Wait(); signal == syscall.SIGINT {
			r.Exits(failed).Says("interrupted", "run the command again")
		}
		hub.Reform()
	}
	atConclude := func(delivered bool) func(func()) {
		return func(stall func()) {
			harness.Intercept(hub, wire.OpConclude, func(decision wire.Signed[wire.Decision], honest wire.Peer) (*wire.Signed[wire.Concluded], error) {
				if delivered {
					_, _ = wire.OpConclude.Do(t.Context(), honest, decision)
				}
				stall()
				return nil, os.ErrClosed
			})
		}
	}
	interrupt(syscall.SIGINT, func(stall func()) {
		harness.Intercept(hub, wire.OpOffer, func(wire.Hello, wire.Peer) (wire.Offer, error) {
			stall()
			return wire.Offer{}, os.ErrClosed
		})
	})
	want(t, "plan", planned(h, pending), "[{good []} {bad [create]}]")

	interrupt(syscall.SIGINT, atConclude(false))
	prepared := h.Record("bad").ID
	h.OK("apply", "--yes").Says("finish the install that was interrupted")
	want(t, "id", status(h, "bad").ID, prepared)

	// A hub that hides a success must not earn a second budget.
	h.Write("main.hcl", declarations+echoCapsule("third", 3, ""))
	interrupt(syscall.SIGKILL, atConclude(true))
	echo(h, "third").Exits(0)
	h.OK("apply", "--yes")
	want(t, "guests made", hub.Count(string(hubapi.OpCreate)), 0)
	wantLeft(t, h, "third", "calls", "2")
	wantLeft(t, h, "good", "calls", "2")
	h.OK("plan", "--detailed-exitcode")
	if strings.Contains(h.Read("capsule.lock"), "commit") {
		t.Errorf("an install is still open:\n%s", h.Read("capsule.lock"))
	}
}

func TestTwoAppliesAtOnceInstallOnce(t *testing.T) {
	t.Parallel()
	h, pipeline := newOwner(t), harness.NewHome(t).Use("east")
	for _, name := range []string{"alice", "shop"} {
		h.OK("key", "export", name, "--private", "-o", pipeline.Path(name))
		pipeline.OK("key", "import", name, name)
	}
	h.Write("main.hcl", echoCapsule("one", 3, "")+echoCapsule("two", 3, ""))
	var results [3]harness.Result
	var applies sync.WaitGroup
	for i, home := range []*harness.Home{h, h, pipeline} {
		applies.Go(func() { results[i] = home.Run("apply", "--yes", h.Work) })
	}
	applies.Wait()
	all := ""
	for _, r := range results {
		all += r.Exits(0).Stdout
	}
	want(t, "applies that installed", strings.Count(all, "Done: 2 created."), 1)
	want(t, "applies that found nothing to do", strings.Count(all, "No changes."), 2)
	echo(h, "one").Exits(0)
	wantLeft(t, pipeline, "one", "calls", "2")
}

// terminal returns the two ends of a pseudo-terminal.
func terminal(t *testing.T) (keyboard, line *os.File) {
	keyboard = harness.Must(os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0))
	check(unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	line = harness.Must(os.OpenFile(fmt.Sprint("/dev/pts/", harness.Must(unix.IoctlGetInt(int(keyboard.Fd()), unix.TIOCGPTN))), os.O_RDWR|unix.O_NOCTTY, 0))
	t.Cleanup(func() {
		keyboard.Close()
		line.Close()
	})
	return keyboard, line
}

func TestApplyAsksOnATerminal(t *testing.T) {
	t.Parallel()
	h := newOwner(t)
	h.Write("main.hcl", echoCapsule("hello", 3, ""))
	answer := func(command, text string) harness.Result {
		keyboard, line := terminal(t)
		cmd := h.Command(command)
		cmd.Stdin = line
		p := h.Start(cmd)
		p.Await("Type yes")
		harness.Must(keyboard.WriteString(text + "\n"))
		return p.Wait()
	}
	answer("apply", "no").Exits(failed).Says("nothing was changed")
	answer("apply", "yes").Exits(0).Says("1 created")
	answer("destroy", "").Exits(failed)
	echo(h, "hello").Exits(0)
	answer("destroy", "yes").Exits(0)
	echo(h, "hello").Exits(failed)
}
