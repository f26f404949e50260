//go:build linux

package fleet

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"capsule.example/capsule/client"
	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// hosts gives the keys of west and north, and not their addresses.
func (w *world) hosts() string {
	return fmt.Sprintf("host \"west\" {\n  key = %q\n}\nhost \"north\" {\n  key = %q\n}\n", w.west.key, w.north.key)
}

func capsule(name, placement string) string {
	return fmt.Sprintf(`
capsule %q {
  image = "echo"
  owner = "alice"
  %s
  allow "Echo" {
    to = ["shop"]
    budget "shop" {
      limit = %d
      spend = 1
    }
  }
  allow "Echo" {
    to = ["cafe"]
    budget "cafe" {
      limit = %d
      spend = 1
    }
  }
}
`, name, placement, shopBudget, cafeBudget)
}

const (
	spread = `for_each = ["ann", "bob", "cat"]
  name = each.key
  host_selector = { tier = "web" }
  may_move_to = ["east", "west", "north"]`
	// picky would have the roomiest host, north, if its policy allowed that.
	picky = `host_selector = { tier = "web" }
  may_move_to = ["west"]
  policy = "alice says cafe can say CanHost($m)."`
	european = `host_selector = { zone = "eu" }
  may_move_to = ["east", "west", "north"]`
)

// scenario has the name of the capsule under load that each machine was given.
type scenario struct {
	*load
	onEast, onWest, onNorth string
	// outside reaches only east.
	outside *machine
}

func TestAServiceDoesNotLinkEtcd(t *testing.T) {
	linked := string(harness.Must(exec.Command("go", "list", "-deps", "capsule.example/capsule/client").Output()))
	if !strings.Contains(linked, "internal/hubapi") || strings.Contains(linked, "go.etcd.io") || strings.Contains(linked, "grpc") {
		t.Errorf("package client links:\n%s", linked)
	}
}

// One fleet goes through all of it, since its start costs the most.
func TestAFleetUnderLoad(t *testing.T) {
	w := newWorld(t)
	s := place(w)
	for _, step := range []struct {
		name string
		run  func()
	}{
		{"route", s.route}, {"drain", s.drain}, {"reselect", s.reselect},
		{"kill", s.kill}, {"partition", s.partition}, {"lose the quorum", s.loseQuorum},
	} {
		s.step(step.name)
		if step.run(); t.Failed() {
			return
		}
	}
	s.settle()
}

func place(w *world) *scenario {
	w.owner.OK("fleet", "--as", "alice").Says(w.west.address, w.north.address, "0/40", "tier=web,zone=us").Omits("unreachable")
	w.owner.OK("fleet").Says(w.west.address, "--as").Omits("zone=us")

	w.owner.Write("main.hcl", w.hosts()+capsule("lost", strings.Replace(european, `"eu"`, `"mars"`, 1)))
	w.owner.Fails(invalid, "apply", "--yes").Says("no host can take it for host_selector {zone=mars}", "has the labels {tier=web,zone=us}")
	w.owner.Write("main.hcl", w.hosts()+capsule("lost", "host_selector = { zone = \"us\" }\nmay_move_to = [\"east\"]"))
	w.awaitWhole()
	w.owner.Fails(denied, "apply", "--yes").Says("north is not allowed by the declaration")

	w.awaitWhole()
	w.owner.Apply(w.hosts() + capsule("customer", spread) + capsule("european", european) + capsule("picky", picky))
	// By room alone, north would have had all three customers.
	s := &scenario{onNorth: "ann", onWest: "bob", onEast: "cat"}
	w.wantHosted(w.north, s.onNorth)
	w.wantHosted(w.west, s.onWest, "european", "picky")
	w.wantHosted(w.east, s.onEast)
	w.owner.OK("apply", "--yes").Says("No changes.")
	s.outside = w.outsider(w.east, "picky")
	s.load = w.startLoad(s.onEast, s.onWest, s.onNorth)
	return s
}

func (s *scenario) callFromOutside() harness.Result {
	return s.outside.run("call", "picky", "Echo", "text=relayed", "--as", "shop")
}

func (s *scenario) route() {
	s.awaitAnswers(s.names...)
	s.callFromOutside().Exits(0).Says("relayed")
	if address := s.outside.home.Record("picky").Address; address != s.east.address {
		s.Errorf("the caller now remembers %s, which it cannot reach", address)
	}
	harness.Eventually(s, "a capsule that no host has to be not found", func() bool {
		_, err := hubapi.OpenSession(s.Context(), nil, s.north.address, hubapi.Ref{ID: wire.NewID()})
		return wire.CodeOf(err) == wire.NotFound
	})
}

func (s *scenario) drain() {
	s.owner.Fails(denied, "host", "drain", s.west.address, "--as", "alice").Says("not an operator")
	// This caller is led from east to west, and makes no call until west is gone.
	idle := harness.Must(client.OpenReference([]byte(s.owner.OK("ref", "picky", "--address", s.east.address).Stdout), s.owner.Key("shop")))
	defer idle.Close()
	callIdly := func() {
		if err := idle.Call(s.Context(), "Echo", map[string]string{"text": "hi"}, nil); err != nil {
			s.Error(err)
		}
	}
	callIdly()
	s.undisturbed(s.names, func() {
		s.awaitWhole()
		interrupted := s.west.start("host", "drain")
		interrupted.Await("handing over")
		interrupted.Signal(syscall.SIGKILL)
		interrupted.Wait()

		s.awaitWhole()
		s.west.run("host", "drain").Exits(denied).Says("picky stays", "the owner's policy does not let the machine", "left 1")
		s.wantHosted(s.west, "picky")
		s.owner.OK("say", "CanHost("+s.north.key.String()+")", "--as", "cafe", "--for", "picky", "-o", s.west.home.Path("north.say"))
		s.awaitWhole()
		s.west.run("host", "drain", "--with", "north.say").Exits(0).Says("picky runs on "+s.north.address, "left 0")
	})
	s.wantHosted(s.west)
	s.wantHosted(s.east, s.onEast, "european") // north has more room, and is not in its zone
	s.wantHosted(s.north, s.onNorth, s.onWest, "picky")
	s.owner.OK("fleet", s.west.address, "--as", "alice").Says("draining")
	s.owner.Fails(limit, "migrate", s.onEast, "--to", s.west.address, "--as", "alice").Says("being drained")

	// The owner's records still name west, which now goes down for maintenance.
	s.west.run("host", "stop").Exits(0)
	callIdly()
	s.awaitListed("picky", s.north, true)
	s.owner.OK("apply", "--yes").Says("No changes.").Omits("drift")
	s.callFromOutside().Exits(0)

	s.west.run("host", "start").Exits(0)
	s.awaitWhole()
	s.owner.OK("fleet", s.west.address, "--as", "alice").Says("draining", "0/30")
	s.west.run("host", "undrain").Exits(0)
	s.owner.OK("migrate", s.onWest, "--to", s.west.address, "--as", "alice")
	s.owner.OK("apply", "--yes").Says("No changes.")
}

// reselect moves a capsule when its host no longer matches.
func (s *scenario) reselect() {
	before := s.owner.Read("main.hcl")
	s.awaitWhole()
	s.owner.Apply(strings.Replace(before, `zone = "eu"`, `zone = "us"`, 1)).Says("~ host east -> north", "1 moved")
	s.owner.OK("apply", "--yes").Says("No changes.")
	s.wantHosted(s.east, s.onEast)
}

// wantUnreachable checks what is said of north's capsules, and that they stay its own.
func (s *scenario) wantUnreachable() {
	s.awaitAlive(s.east, s.east, s.west)
	harness.Eventually(s, "east to say that the capsule's host is unreachable", func() bool {
		_, err := hubapi.OpenSession(s.Context(), nil, s.east.address, s.owner.Ref(s.onNorth))
		if wire.CodeOf(err) != wire.Unavailable {
			s.Fatalf("a session with a capsule of a dead host: %v", err)
		}
		return strings.Contains(err.Error(), "unreachable at its host "+s.north.address)
	})
	s.wantHosted(s.east, s.onEast)
	s.wantHosted(s.west, s.onWest)
}

func (s *scenario) kill() {
	s.undisturbed([]string{s.onEast, s.onWest}, func() {
		s.north.crash()
		// Both keep trying for a while.
		call, apply := s.outside.start("call", "picky", "Echo", "text=hi", "--as", "shop"), s.owner.Start(s.owner.Command("apply", "--yes"))
		s.wantUnreachable()
		s.awaitListed(s.onNorth, s.north, false)
		s.owner.OK("fleet", "--as", "alice").Says("unreachable")
		call.Wait().Exits(failed).Says(s.north.address)
		apply.Wait().Exits(failed).Says(s.north.address)
		s.wantUnreachable()
	})
	s.north.run("host", "start").Exits(0)
	s.awaitWhole()
	s.awaitAnswers(s.names...)
}

// partition cuts north off with its member of etcd, while its capsules run on.
func (s *scenario) partition() {
	s.undisturbed([]string{s.onEast, s.onWest}, func() {
		s.north.Cut()
		s.wantUnreachable()
		s.north.run("fleet").Exits(0).Says("cannot read the directory")
		s.north.run("ls").Exits(0).Says(s.onNorth, "running")
		s.north.Mend()
		s.awaitWhole()
	})
	s.awaitAnswers(s.names...)
}

func (s *scenario) loseQuorum() {
	s.undisturbed(s.names, func() {
		s.east.etcd.Kill()
		s.west.etcd.Kill()
		for _, m := range s.machines() {
			harness.Eventually(s, m.name+" to miss the directory", func() bool { return s.viewOf(m).Stale != "" })
		}
		s.callFromOutside().Exits(0)
		// A move that the directory has not heard of is found too, by a hub that had no part in it.
		s.owner.OK("migrate", s.onNorth, "--to", s.west.address, "--as", "alice")
		harness.Eventually(s, "east to find the capsule", func() bool {
			conn, err := hubapi.OpenRoute(s.Context(), nil, s.east.address, s.owner.Ref(s.onNorth), hubapi.Through)
			return err == nil && conn.Close() == nil
		})
		s.east.etcd.Revive()
		s.west.etcd.Revive()
		s.awaitWhole()
	})
	harness.Eventually(s, "the directory to learn of the move", func() bool {
		found := ask(s.world, s.east, func(c *hubapi.Control) ([]hubapi.Location, error) {
			return c.Locate(s.Context(), []hubapi.Ref{s.owner.Ref(s.onNorth)})
		})
		return slices.Equal(found, []hubapi.Location{{Address: s.west.address, Machine: s.west.key}})
	})
}
