//go:build linux

// Package cut moves a capsule between hosts in two network namespaces, and cuts
// the link at each step.
package cut

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/integration/internal/netns"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/runtime/wire"
)

var silent = flag.Bool("silent", false, "let the source find each cut by its own time-outs, which takes half an hour")

func TestMain(m *testing.M) { os.Exit(harness.MainIsolated(m)) }

const (
	hubPort, metricsPort = ":7400", ":7401"
	budget               = 100
)

type site struct {
	name string
	// home is the operator's. An owner would go straight to a host of her own.
	home *harness.Home
	node *netns.Node
	link *link
}

func (s *site) start(t *testing.T) *harness.Process {
	h := s.home.In(t)
	return h.Start(s.node.Enter(h.Command("host", "start", s.name, "--pool=0", "--listen", s.node.IP+hubPort, "--metrics", s.node.IP+metricsPort)))
}

func (s *site) hasNoTransfer() bool {
	return strings.Contains(harness.Metrics(s.node.IP+metricsPort), "\ncapsule_transfers_pending 0\n")
}

// world is a capsule, which is at sites[0] between moves.
type world struct {
	sites    []*site
	answered []string
}

// serves calls the capsule at one site, and follows no forwarding.
func (w *world) serves(t *testing.T, h *harness.Home, s *site) bool {
	t.Helper()
	id := wire.NewID().String()
	direct, err := session.Open(t.Context(), session.Config{Capsule: h.Ref("hello"), Address: s.node.IP + hubPort, Key: h.Key("shop")})
	if err != nil {
		return false
	}
	defer direct.Close()
	if _, err = wire.OpCall.Do(t.Context(), direct, wire.Call{Method: "Echo", Args: map[string]string{"text": "hi"}, ID: id}); err != nil {
		return false
	}
	w.answered = append(w.answered, id)
	return true
}

// expect waits for one site to serve, if any is to, and tries the other.
func (w *world) expect(t *testing.T, h *harness.Home, when string, server *site) {
	t.Helper()
	if server != nil {
		harness.Eventually(t, server.name+" to serve "+when, func() bool { return w.serves(t, h, server) })
	}
	for _, s := range w.sites {
		if s != server && w.serves(t, h, s) {
			t.Fatalf("%s serves %s", s.name, when)
		}
	}
}

func (w *world) checkBooks(t *testing.T, h *harness.Home) {
	t.Helper()
	var logged []string
	for _, event := range harness.JSON[[]orchestrator.Event](h.OK("audit", "hello", "--json")) {
		if event.What == "Echo" {
			logged = append(logged, event.ID)
		}
	}
	left := harness.JSON[orchestrator.Status](h.OK("status", "hello", "--json")).Budgets[0].Left
	if !slices.Equal(logged, w.answered) || left.String() != fmt.Sprint(budget-len(w.answered)) {
		t.Fatalf("%d calls were answered, %d are logged, and %s of %d are left", len(w.answered), len(logged), left, budget)
	}
}

func newWorld(t *testing.T) (*world, *harness.Home) {
	network, w := netns.New(t), &world{}
	h := harness.NewHome(t, "alice", "shop")
	operator := harness.NewHome(t)
	for _, name := range []string{"east", "west"} {
		s := &site{name: name, home: operator, node: network.Node()}
		s.start(t).Wait().Exits(0)
		s.link = newLink(t, network, s.node, s.node.IP+hubPort)
		h.OK("host", "add", name, s.link.address, operator.Host(name).Machine.String())
		w.sites = append(w.sites, s)
	}
	const key = "keys/operator.key"
	if err := os.WriteFile(filepath.Join(h.Dir, key), harness.Must(os.ReadFile(filepath.Join(operator.Dir, key))), 0o600); err != nil {
		t.Fatal(err)
	}
	h.Apply(fmt.Sprintf(`
capsule "hello" {
  image       = "echo"
  owner       = "alice"
  host        = "east"
  may_move_to = ["west"]
  allow "Echo" {
    to = ["shop"]
    budget "calls" {
      limit = %d
      spend = 1
    }
  }
}
`, budget))
	return w, h
}

var (
	offer, receive, conclude = string(wire.OpOffer), string(wire.OpReceive), string(wire.OpConclude)

	steps = []step{
		{op: offer}, {op: offer, answer: true},
		{op: receive}, {op: receive, answer: true}, {op: receive, answer: true, prepared: true},
		{op: conclude}, {op: conclude, answer: true},
	}
)

// cutEach interrupts a move at each step. The remedy returns where the capsule must then be.
func cutEach(t *testing.T, remedy func(t *testing.T, h *harness.Home, source, target *site, committed bool) *site) {
	t.Parallel()
	w, home := newWorld(t)
	for _, at := range steps {
		passed := t.Run(fmt.Sprintf("%+v", at), func(t *testing.T) {
			h, source, target := home.In(t), w.sites[0], w.sites[1]
			w.expect(t, h, "before the move", source)
			target.link.arm(at)
			h.Fails(1, "migrate", "hello", "--to", target.name, "--as", "alice")
			if !target.link.isDown() {
				t.Fatal("the move failed before the cut")
			}
			// Callers reach both hosts again, while the source still cannot reach the target.
			target.node.Mend()
			committed, server := at.op == conclude, source
			if committed {
				server = map[bool]*site{true: target}[at.answer]
			}
			w.expect(t, h, "while the hosts are parted", server)

			server = remedy(t, h, source, target, committed)
			harness.Eventually(t, "the transfer to end", source.hasNoTransfer)
			w.expect(t, h, "in the end", server)
			w.checkBooks(t, h)
			if server == target {
				slices.Reverse(w.sites)
			}
		})
		if !passed {
			return
		}
	}
}

func TestRunningTheCommandAgainEndsACutMove(t *testing.T) {
	cutEach(t, func(_ *testing.T, h *harness.Home, _, target *site, _ bool) *site {
		target.link.mend()
		h.OK("migrate", "hello", "--to", target.name, "--as", "alice")
		return target
	})
}

func TestARestartEndsACutMove(t *testing.T) {
	cutEach(t, func(t *testing.T, _ *harness.Home, source, target *site, committed bool) *site {
		source.home.In(t).OK("host", "stop", source.name)
		target.home.In(t).OK("host", "stop", target.name)
		target.link.mend()
		for _, starting := range []*harness.Process{source.start(t), target.start(t)} {
			starting.Wait().Exits(0)
		}
		if committed {
			return target
		}
		return source
	})
}
