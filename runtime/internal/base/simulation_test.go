package base_test

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"capsule.example/capsule/runtime/wire"
)

var (
	onlySeed  = flag.Uint64("seed", 0, "run only this schedule of the simulation")
	schedules = flag.Uint64("schedules", 1000, "run this many schedules of the simulation")
)

const (
	lifetimeBudget = 100
	dailyBudget    = 60
	actionsPerSeed = 30
	// simulatedIDs is small, so that ids are forgotten in every schedule.
	simulatedIDs = 6
)

var (
	partner = named("partner")
	// visitors pay from the daily budget, and shop from the other.
	visitors = []principal{named("ann"), named("ben"), named("cy"), named("dee"), named("eve")}
)

// simulatedSettings differ only in their version, which the egress shows.
func simulatedSettings(version int) wire.Settings {
	s := simulatedPolicy
	s.Declaration.Egress = []string{gatewayAddress, fmt.Sprint(version)}
	return s
}

var simulatedPolicy = func() wire.Settings {
	policy := hosts + fmt.Sprintf(`
		alice says CanInvoke(Pay, shop, $amount) state total = %d spend $amount.
		alice says CanInvoke(Pay, $who, $amount) if Visitor($who) state daily = %d spend $amount per day.
		alice says CanInvoke(Note, $who) if Visitor($who).
		alice says CanInvoke(Note, shop).
		alice says shop can say CanInvoke(Note, $partner).
		alice says CanInvoke(Echo, shop) if Between(now, "2020-01-01", "2030-01-11").
		alice says CanInvoke(Status, shop) if Between(now, "2020-01-01", "2030-01-11").`, lifetimeBudget, dailyBudget)
	for _, visitor := range visitors {
		policy += fmt.Sprintf(" alice says Visitor(%s).", visitor.key)
	}
	s := settings(policy)
	s.Declaration.Crowd = &wire.Crowd{Key: []byte(crowdKey), Minimum: 2}
	return s
}()

// TestSimulation runs seeded schedules of calls by many callers, the owner's changes,
// transfers, crashes and clocks that step both ways. The hub drops, repeats, reorders,
// lies, holds requests back inside sessions, and serves old, sibling or no state.
func TestSimulation(t *testing.T) {
	t.Parallel()
	first, last := uint64(1), *schedules
	if *onlySeed != 0 {
		first, last = *onlySeed, *onlySeed
	} else if testing.Short() {
		last = 100
	}
	covered := map[string]int{}
	for seed := first; seed <= last && !t.Failed(); seed++ {
		s := newSimulation(t, seed, covered)
		faults := rand.New(rand.NewPCG(seed, 1))
		rate := []int{10, 30, 200}[seed%3]
		s.hostile = true
		s.run(func(at point) fault {
			if faults.IntN(rate) != 0 {
				return noFault
			}
			// A hub that lies ends most of what there is to check.
			if f := fault(1 + faults.IntN(int(lie))); f != lie || at == atWrite && seed%10 == 0 {
				s.destroyed = s.destroyed || f == lie
				return f
			}
			return noFault
		})
	}
	t.Log(covered)
	for _, event := range []string{
		"paid", "over budget", "unknown outcome", "repeat answered", "migrate", "share", "upgrade", "aborted",
		"finished later", "old state refused", "stale snapshot", "restored", "compacted", "forgotten repeat",
		"late first try", "released repeat", "daily budget", "window closed", "revoked", "full", "update", "revoke", "grant",
		"rewind", "reset-clock", "fence", "destroy", "late change refused", "loss refused", "loss accepted", "export", "merge", "join",
	} {
		if covered[event] == 0 && *onlySeed == 0 && !testing.Short() {
			t.Errorf("no schedule had %q", event)
		}
	}
}

// TestCrashAtEveryStep takes whole schedules, and crashes the guest before,
// during and after each write, counter step and message in turn.
func TestCrashAtEveryStep(t *testing.T) {
	t.Parallel()
	seeds := uint64(2)
	if testing.Short() {
		seeds = 1
	}
	covered := map[string]int{}
	for seed := uint64(1); seed <= seeds; seed++ {
		for target, steps := 1, 1; target <= steps; target++ {
			for _, crash := range []fault{crashBefore, crashDuring, crashAfter} {
				s, step := newSimulation(t, seed, covered), 0
				s.name += fmt.Sprintf(", fault %d at step %d", crash, target)
				s.run(func(at point) fault {
					if step++; step != target {
						return noFault
					}
					covered["crash at "+string(at)]++
					return crash
				})
				steps = max(steps, step)
			}
		}
	}
	t.Log(covered)
	for _, at := range []point{atWrite, atAnchor, atMessage, atGateway} {
		if covered["crash at "+string(at)] == 0 {
			t.Errorf("no crash at a %s", at)
		}
	}
}

// family is a capsule with its copies, which together have one set of budgets.
type family struct {
	// refills counts the grants that may have happened, and resets those of the clock.
	refills, resets int
	// lossy is set once a rewind may have forgotten shares, with the owner's consent.
	lossy  bool
	merges int
}

// lineage is one capsule id: the guests that may hold it, and what was asked of it.
type lineage struct {
	*family
	nodes []*node
	calls []*attempt
	// inherited is what had been answered when a copy or an export was made.
	inherited []*attempt
	// tries counts the calls that have reached a guest.
	tries int
	knowledge
	ownerRecord
}

// knowledge is what has been seen of a capsule, and so must hold for its copies.
type knowledge struct {
	// closed is set once a right has ended, and revoked once partner's statement has a receipt.
	closed, revoked bool
}

type simulation struct {
	*world
	name     string
	random   *rand.Rand
	covered  map[string]int
	lineages []*lineage
	pending  []carried
	messages []message
	// held is the requests that a hub keeps back, each with its session.
	held       []heldRequest
	snapshots  map[*node][]savedSnapshot
	aggregates []*node
	merges     int
	tags       int
	// hostile adds a hub's replays and calls in the middle of transfers.
	hostile bool
	// destroyed is set once the hub has thrown a write away.
	destroyed bool
}

type heldRequest struct {
	boot    *boot
	deliver func()
}

func newSimulation(t *testing.T, seed uint64, covered map[string]int) *simulation {
	s := &simulation{
		world: newWorld(t), name: fmt.Sprint("seed ", seed), random: rand.New(rand.NewPCG(seed, 0)),
		covered: covered, snapshots: map[*node][]savedSnapshot{},
	}
	s.seen, s.callIDs = nil, simulatedIDs
	return s
}

func (s *simulation) failf(format string, args ...any) {
	s.t.Helper()
	s.t.Fatalf("%s: %s", s.name, fmt.Sprintf(format, args...))
}

func pick[T any](s *simulation, from []T) T { return from[s.random.IntN(len(from))] }

func (s *simulation) oneIn(n int) bool { return s.random.IntN(n) == 0 }

func (s *simulation) run(faults func(point) fault) {
	defer func() {
		if s.t.Failed() {
			s.t.Log("in", s.name)
		}
	}()
	s.fault = faults
	s.installUnderFaults(&lineage{family: &family{}}, nil)
	for range actionsPerSeed {
		s.now = s.now.Add(time.Duration(s.random.IntN(4)) * time.Second)
		s.act(pick(s, s.lineages))
		s.quietly(s.checkOneServes)
	}
	s.fault = func(point) fault { return noFault }
	s.checkEnd()
}

func (s *simulation) act(l *lineage) {
	actions := []struct {
		weight int
		do     func(*lineage)
	}{
		{14, s.callSome}, {6, s.retry}, {3, s.probeTime}, {7, s.change}, {3, s.rewind}, {4, s.deliverHeld},
		{4, s.transfer}, {1, s.merge}, {1, s.export}, {2, func(*lineage) { s.finish() }}, {2, func(*lineage) { s.replay() }},
		{1, func(*lineage) { pick(s, s.nodes).crash() }}, {2, s.serveOldState}, {2, s.restoreSnapshot},
		{2, s.stepClock}, {1, s.toggleQuota},
	}
	total := 0
	for _, action := range actions {
		total += action.weight
	}
	chosen := s.random.IntN(total)
	for _, action := range actions {
		if chosen -= action.weight; chosen < 0 {
			action.do(l)
			return
		}
	}
}

func (s *simulation) stepClock(*lineage) {
	s.now = s.now.Add(time.Duration(s.random.IntN(120)-48) * time.Hour)
}

func (s *simulation) toggleQuota(l *lineage) {
	n := s.route(l)
	n.full = !n.full
}

// send delivers a request now, or has a hostile hub keep it. It reports whether
// the request was kept.
func (s *simulation) send(b *boot, deliver func()) (kept bool) {
	if kept = s.hostile && s.oneIn(4); kept {
		s.held = append(s.held, heldRequest{b, deliver})
	} else {
		deliver()
	}
	return kept
}

// deliverHeld lets a request go on, unless its session has died with its guest.
func (s *simulation) deliverHeld(*lineage) {
	if len(s.held) == 0 {
		return
	}
	i := s.random.IntN(len(s.held))
	request := s.held[i]
	if s.held = append(s.held[:i:i], s.held[i+1:]...); !request.boot.dead {
		request.deliver()
	}
}

// quietly runs a check with no faults.
func (s *simulation) quietly(check func()) {
	faults := s.fault
	s.fault = func(point) fault { return noFault }
	check()
	s.fault = faults
}

// installUnderFaults does what apply does: it starts anew until the target is
// prepared, and from then on only repeats its commit.
func (s *simulation) installUnderFaults(l *lineage, exported []wire.Piece) {
	in := installer(alice, simulatedSettings(0), s.world)
	in.Pieces = append(in.Pieces, exported...)
	s.lineages = append(s.lineages, l)
	for {
		n := s.newNode(east, image)
		l.nodes = append(l.nodes, n)
		if commit, err := in.Prepare(context.Background(), n); err == nil {
			for tries := 0; errOf(wire.OpConclude.Do(context.Background(), n, commit)) != nil && !s.destroyed; tries++ {
				if tries == 100 {
					s.failf("a prepared install cannot be concluded")
				}
			}
			return
		}
	}
}

// serving returns the guests of a lineage that say they serve.
func (s *simulation) serving(l *lineage) (serving []*node) {
	for _, n := range l.nodes {
		if state, err := wire.OpWake.Do(context.Background(), n, wire.None{}); err == nil && state.Phase == wire.PhaseServing {
			serving = append(serving, n)
		}
	}
	return serving
}

// route picks where a hub sends a call: mostly to the right guest.
func (s *simulation) route(l *lineage) (n *node) {
	n = pick(s, l.nodes)
	s.quietly(func() {
		if serving := s.serving(l); len(serving) > 0 && (!s.hostile || s.random.IntN(8) != 0) {
			n = serving[0]
		}
	})
	return n
}
