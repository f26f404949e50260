//go:build linux

// Package fleet tests three hosts and three members of etcd, on three machines
// that are network namespaces.
package fleet

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/integration/internal/netns"
	"capsule.example/capsule/internal/etcdtest"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

func TestMain(m *testing.M) { os.Exit(harness.MainIsolated(m)) }

// The exit codes.
const failed, invalid, denied, limit = 1, 2, 3, 7

// machine has a home and an operator of its own, a host and a member of etcd.
type machine struct {
	*netns.Node
	name    string
	home    *harness.Home
	address string
	key     wire.Key
	etcd    *etcdtest.Member
}

// world is the fleet, and the home of alice, who is outside it and knows only east.
type world struct {
	*testing.T
	network           *netns.Network
	east, west, north *machine
	owner             *harness.Home
}

func (w *world) machines() []*machine { return []*machine{w.east, w.west, w.north} }

func newWorld(t *testing.T) *world {
	w := &world{T: t, network: netns.New(t), owner: harness.NewHome(t, "alice", "shop", "cafe")}
	var endpoints []string
	flags := []string{"--pool=0", "--installer", policies.KeyOf(w.owner.Key("alice")).String()}
	add := func(name string) *machine {
		m := &machine{Node: w.network.Node(), name: name, home: harness.NewHome(t)}
		m.address = m.IP + ":7400"
		m.etcd = &etcdtest.Member{Client: "http://" + m.IP + ":2379", Peer: "http://" + m.IP + ":2380", Wrap: m.Enter}
		endpoints = append(endpoints, m.etcd.Client)
		flags = append(flags, "--operator", policies.KeyOf(m.home.Key("")).String())
		return m
	}
	w.east, w.west, w.north = add("east"), add("west"), add("north")
	flags = append(flags, "--etcd", strings.Join(endpoints, ","), "--etcd-prefix=/capsule/test", "--label=tier=web")
	var starts []*harness.Process
	for m, own := range map[*machine][]string{
		w.east:  {"--listen", w.east.address, "--label=zone=eu", "--capacity=20"},
		w.west:  {"--listen", "0.0.0.0:7400", "--advertise", w.west.address, "--label=zone=eu", "--capacity=30"},
		w.north: {"--listen", w.north.address, "--label=zone=us", "--capacity=40"},
	} {
		starts = append(starts, m.start(slices.Concat([]string{"host", "start"}, flags, own)...))
	}
	for _, start := range starts {
		start.Wait().Exits(0)
	}
	// The hosts have started without etcd.
	etcdtest.Start(t, w.east.etcd, w.west.etcd, w.north.etcd)
	for _, m := range w.machines() {
		m.key = m.home.Host("local").Machine
	}
	w.owner.OK("host", "add", "east", w.east.address, w.east.key.String())
	w.awaitWhole()
	return w
}

func (m *machine) start(args ...string) *harness.Process {
	return m.home.Start(m.Enter(m.home.Command(args...)))
}

func (m *machine) run(args ...string) harness.Result { return m.start(args...).Wait() }

// crash ends every process of the host at once, the launcher first.
func (m *machine) crash() {
	_ = syscall.Kill(m.home.Host("local").LauncherPID, syscall.SIGKILL)
	for _, p := range m.home.Processes() {
		_ = syscall.Kill(p.PID, syscall.SIGKILL)
	}
}

// ask uses a hub as its operator. It returns the zero value if the hub does not answer.
func ask[T any](w *world, m *machine, do func(*hubapi.Control) (T, error)) (answer T) {
	control, err := hubapi.Connect(w.Context(), nil, m.address, &m.key, m.home.Key(""))
	if err == nil {
		defer control.Close()
		answer, _ = do(control)
	}
	return answer
}

func (w *world) viewOf(m *machine) hubapi.Fleet {
	return ask(w, m, func(c *hubapi.Control) (hubapi.Fleet, error) { return c.Fleet(w.Context()) })
}

// awaitAlive waits until m reads the directory, and finds just these alive.
func (w *world) awaitAlive(m *machine, alive ...*machine) {
	w.Helper()
	harness.Eventually(w, fmt.Sprintf("%s to see %d hosts alive", m.name, len(alive)), func() bool {
		view := w.viewOf(m)
		return view.Stale == "" && len(view.Members) == len(w.machines()) && !slices.ContainsFunc(view.Members, func(member hubapi.Member) bool {
			return member.Alive != slices.ContainsFunc(alive, func(m *machine) bool { return m.key == member.Machine })
		})
	})
}

func (w *world) awaitWhole() {
	w.Helper()
	for _, m := range w.machines() {
		w.awaitAlive(m, w.machines()...)
	}
}

// hosted lists the names of the capsules that m has, by its own account.
func (w *world) hosted(m *machine) (names []string) {
	for _, c := range ask(w, m, func(c *hubapi.Control) ([]hubapi.Capsule, error) { return c.List(w.Context()) }) {
		if c.State != hubapi.Gone {
			names = append(names, c.Name)
		}
	}
	slices.Sort(names)
	return names
}

func (w *world) wantHosted(m *machine, names ...string) {
	w.Helper()
	slices.Sort(names)
	if got := w.hosted(m); !slices.Equal(got, names) {
		w.Fatalf("%s has %q, want %q", m.name, got, names)
	}
}

// awaitListed waits until the owner's `ls` shows a capsule at m, as reachable or not.
func (w *world) awaitListed(name string, m *machine, reachable bool) {
	w.Helper()
	harness.Eventually(w, fmt.Sprintf("ls to show %s at %s (reachable: %v)", name, m.name, reachable), func() bool {
		return slices.ContainsFunc(harness.JSON[[]orchestrator.Listing](w.owner.OK("ls", "--json")), func(l orchestrator.Listing) bool {
			states := map[bool][]hubapi.State{true: {hubapi.Running, hubapi.Sleeping}, false: {"unreachable"}}
			return l.Name == name && l.Address == m.address && slices.Contains(states[reachable], l.State)
		})
	})
}

// outsider is shop on a machine that reaches only hub, with references that name it.
func (w *world) outsider(hub *machine, names ...string) *machine {
	m := &machine{Node: w.network.Node(), home: harness.NewHome(w)}
	for _, other := range w.machines() {
		if other != hub {
			m.Block(other.IP)
		}
	}
	w.owner.OK("key", "export", "shop", "--private", "-o", m.home.Path("shop.key"))
	m.home.OK("key", "import", "shop", "shop.key")
	for _, name := range names {
		m.home.OK("ref", "add", m.home.Write(name+".ref", w.owner.OK("ref", name, "--address", hub.address).Stdout), "--owner", "alice")
	}
	return m
}
