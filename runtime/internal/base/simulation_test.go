package base_test

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

var onlySeed = flag.Uint64("seed", 0, "run only this schedule of the simulation")

const (
	budget         = 100
	actionsPerSeed = 14
)

var simulatedSettings = settings(hosts + `
	alice says CanInvoke(Pay, shop, $amount) state total = ` + strconv.Itoa(budget) + ` spend $amount.
	alice says CanInvoke(Note, shop).`)

// TestSimulation runs seeded schedules of calls, transfers, crashes and a hub
// that drops, repeats, reorders, lies and serves old or sibling state.
func TestSimulation(t *testing.T) {
	t.Parallel()
	first, last := uint64(1), uint64(10_000)
	if *onlySeed != 0 {
		first, last = *onlySeed, *onlySeed
	} else if testing.Short() {
		last = 300
	}
	covered := map[string]int{}
	for seed := first; seed <= last && !t.Failed(); seed++ {
		s := newSimulation(t, seed, covered)
		faults := rand.New(rand.NewPCG(seed, 1))
		rate := []int{8, 20, 60}[seed%3]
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
		"finished later", "old state refused", "stale snapshot", "restored", "compacted",
	} {
		if covered[event] == 0 && *onlySeed == 0 {
			t.Errorf("no schedule had %q", event)
		}
	}
}

// TestCrashAtEveryStep takes whole schedules, and crashes the guest before,
// during and after each write, counter step and message in turn.
func TestCrashAtEveryStep(t *testing.T) {
	t.Parallel()
	seeds := uint64(6)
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

// lineage is one capsule id: the guests that may hold it, and the calls made to it.
type lineage struct {
	nodes []*node
	calls []*attempt
	// inherited is what had been answered when a copy was made.
	inherited []*attempt
}

type attempt struct {
	wire.Call
	answer string
	// doubtful is set once a try has ended without a definite outcome.
	doubtful bool
}

type carried struct {
	source, target *node
	transfer       wire.ID
	// copy is the lineage that a share starts.
	copy *lineage
}

type message struct {
	op   string
	body []byte
	to   *node
}

type simulation struct {
	*world
	name     string
	random   *rand.Rand
	covered  map[string]int
	lineages []*lineage
	pending  []carried
	messages []message
	tags     int
	// hostile adds a hub's replays and calls in the middle of transfers.
	hostile bool
	// destroyed is set once the hub has thrown a write away.
	destroyed bool
}

func newSimulation(t *testing.T, seed uint64, covered map[string]int) *simulation {
	s := &simulation{world: newWorld(t), name: fmt.Sprint("seed ", seed), random: rand.New(rand.NewPCG(seed, 0)), covered: covered}
	s.seen = nil
	return s
}

func (s *simulation) failf(format string, args ...any) {
	s.t.Helper()
	s.t.Fatalf("%s: %s", s.name, fmt.Sprintf(format, args...))
}

func pick[T any](s *simulation, from []T) T { return from[s.random.IntN(len(from))] }

func (s *simulation) run(faults func(point) fault) {
	defer func() {
		if s.t.Failed() {
			s.t.Log("in", s.name)
		}
	}()
	s.fault = faults
	s.installUnderFaults()
	for range actionsPerSeed {
		s.now = s.now.Add(time.Duration(s.random.IntN(4)) * time.Second)
		l := pick(s, s.lineages)
		switch action := s.random.IntN(20); {
		case action < 8:
			s.callSome(l)
		case action < 10:
			s.retry(l)
		case action < 13:
			s.transfer(l)
		case action < 14:
			s.finish()
		case action < 15:
			pick(s, s.nodes).crash()
		case action < 17:
			s.serveOldState(l)
		case action < 18:
			s.restoreSnapshot(l)
		default:
			s.replay()
		}
		s.quietly(s.checkOneServes)
	}
	s.fault = func(point) fault { return noFault }
	s.checkEnd()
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
func (s *simulation) installUnderFaults() {
	in, l := installer(alice, simulatedSettings, s.world), &lineage{}
	s.lineages = []*lineage{l}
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

func (s *simulation) newCall(l *lineage) *attempt {
	s.tags++
	tag := fmt.Sprintf("%03d", s.tags)
	a := &attempt{Call: wire.Call{ID: tag, Method: "Note", Args: args{"tag": tag}}}
	switch s.random.IntN(8) {
	case 0, 1, 2:
		a.Method, a.Args["amount"] = "Pay", strconv.Itoa(1+s.random.IntN(40))
	case 3:
		a.Method, a.Args["amount"], a.Args["tag"] = "Pay", "30", "decline"+tag
	case 4, 5:
		a.Args["padding"] = "14000"
	}
	l.calls = append(l.calls, a)
	return a
}

// callSome starts calls together, so that they share commits, and ends them in
// any order.
func (s *simulation) callSome(l *lineage) {
	n := s.route(l)
	logs := maps.Clone(n.disk)
	var ends []func()
	for range 1 + s.random.IntN(3) {
		ends = append(ends, s.try(n, s.newCall(l)))
	}
	for _, i := range s.random.Perm(len(ends)) {
		ends[i]()
	}
	for id := range logs {
		if n.disk[id] == nil {
			s.covered["compacted"]++
		}
	}
}

func (s *simulation) retry(l *lineage) {
	if len(l.calls) > 0 {
		s.try(s.route(l), pick(s, l.calls))()
	}
}

func (s *simulation) try(n *node, a *attempt) (end func()) {
	b := n.running()
	reply := b.guest.Session(shop.key).Call(impatient, a.Call)
	return func() {
		answer, err := reply.Wait()
		switch code := wire.CodeOf(err); {
		case b.dead || code == wire.Unknown:
			a.doubtful = true
			s.covered["unknown outcome"]++
		case err == nil && a.answer != "" && a.answer != string(answer):
			s.failf("call %s was answered %s and then %s", a.ID, a.answer, answer)
		case err == nil && a.answer != "":
			s.covered["repeat answered"]++
		case err == nil:
			a.answer = string(answer)
		case code == wire.Denied || code == wire.Failed:
			if a.answer != "" {
				s.failf("call %s was answered %s and then refused: %v", a.ID, a.answer, err)
			}
			if code == wire.Denied {
				s.covered["over budget"]++
			}
		case code == wire.Invalid:
			s.failf("call %s: %v", a.ID, err)
		}
	}
}

// link is a courier's way to a guest. A hostile hub records what passes, slips
// other things in between, and cuts it.
type link struct {
	s   *simulation
	l   *lineage
	to  *node
	cut *bool
}

func (k link) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	if s := k.s; s.hostile {
		s.messages = append(s.messages, message{op, body, k.to})
		switch s.random.IntN(40) {
		case 0:
			*k.cut = true
		case 1, 2, 3:
			s.callSome(k.l)
		case 4, 5:
			s.replay()
		case 6:
			s.now = s.now.Add(11 * time.Second)
			s.callSome(k.l)
		}
	}
	if *k.cut {
		return nil, errLost
	}
	answer, err := k.to.Do(ctx, op, body)
	if parcel, _ := wire.Decode[wire.Parcel](answer); err == nil && op == string(wire.OpPull) && parcel.Sealed == nil {
		// The source waits for another transfer, which nothing would end meanwhile.
		return nil, errLost
	}
	return answer, err
}

func (s *simulation) transfer(l *lineage) {
	source := s.route(l)
	request := wire.Begin{Purpose: pick(s, []wire.Purpose{wire.Migrate, wire.Migrate, wire.Share, wire.Upgrade}), Name: "copy"}
	measurement := source.tpm.Measurement()
	if request.Purpose == wire.Upgrade {
		measurement[1]++
		request.Measurement, request.Settings = &measurement, &simulatedSettings
	}
	target := s.newNode(pick(s, []principal{east, west}), measurement)
	request.Machine = target.machine.key
	b := source.running()
	hello, err := wire.OpBegin.Do(impatient, b.guest.Session(alice.key), request)
	if err != nil || b.dead {
		return
	}
	c := carried{source: source, target: target, transfer: hello.Transfer}
	if request.Purpose == wire.Share {
		c.copy = &lineage{nodes: []*node{target}}
		for _, a := range slices.Concat(l.inherited, l.calls) {
			if a.answer != "" {
				c.copy.inherited = append(c.copy.inherited, a)
			}
		}
	} else {
		l.nodes = append(l.nodes, target)
	}
	cut := new(bool)
	outcome, _ := hosting.Carry(context.Background(), link{s, l, source, cut}, link{s, l, target, cut}, hello)
	if !s.ended(c, outcome) {
		s.pending = append(s.pending, c)
	} else if outcome.Committed {
		s.covered[string(request.Purpose)]++
	}
}

func (s *simulation) ended(c carried, outcome hosting.Outcome) bool {
	if outcome.Delivered && outcome.Committed && c.copy != nil {
		s.lineages = append(s.lineages, c.copy)
	}
	if outcome.Delivered && !outcome.Committed {
		s.covered["aborted"]++
	}
	return outcome.Delivered
}

func (s *simulation) finish() {
	s.pending = slices.DeleteFunc(s.pending, func(c carried) bool {
		outcome, _ := hosting.Finish(context.Background(), c.source, c.target, c.transfer)
		if outcome.Delivered && outcome.Committed {
			s.covered["finished later"]++
		}
		return s.ended(c, outcome)
	})
}

// replay sends an old message again, to its guest or to another.
func (s *simulation) replay() {
	if len(s.messages) == 0 {
		return
	}
	m := pick(s, s.messages)
	if s.random.IntN(3) == 0 {
		m.to = pick(s, s.nodes)
	}
	_, _ = m.to.Do(context.Background(), m.op, m.body)
}

// serveOldState boots a guest from something that its hub once held. If the guest
// takes it, it stays, and the checks at the end show what that cost.
func (s *simulation) serveOldState(l *lineage) {
	n := pick(s, l.nodes)
	if len(n.past) == 0 {
		return
	}
	newest := n.disk
	n.crash()
	n.disk = pick(s, n.past[max(0, len(n.past)-4):])
	s.quietly(func() {
		if _, err := wire.OpWake.Do(context.Background(), n, wire.None{}); err != nil {
			if wire.CodeOf(err) != wire.Untrusted {
				s.failf("old state was refused as %s: %v", wire.CodeOf(err), err)
			}
			s.covered["old state refused"]++
			n.disk = newest
		}
	})
}

func (s *simulation) restoreSnapshot(l *lineage) {
	n := s.route(l)
	taken, err := n.snapshot()
	if err != nil {
		return
	}
	before := n.anchors
	if s.random.IntN(2) == 0 {
		s.callSome(l)
	}
	if n.anchors != before {
		if verdict, err := n.restore(taken); err == nil && !verdict.Stale {
			s.failf("a stale snapshot was restored")
		}
		s.covered["stale snapshot"]++
		return
	}
	n.crash()
	n.disk = disk{}
	for tries := 0; errOf(n.restore(taken)) != nil && !s.destroyed; tries++ {
		if tries == 100 {
			s.failf("the newest snapshot does not restore")
		}
	}
	s.covered["restored"]++
}

func (s *simulation) checkOneServes() {
	for _, l := range s.lineages {
		if serving := s.serving(l); len(serving) > 1 {
			s.failf("%d guests serve one capsule", len(serving))
		}
	}
}

func (s *simulation) checkEnd() {
	for _, n := range s.nodes {
		n.crash()
	}
	if s.finish(); len(s.pending) > 0 && !s.destroyed {
		s.failf("%d transfers can be neither finished nor given up", len(s.pending))
	}
	s.checkOneServes()
	for _, l := range s.lineages {
		serving := s.serving(l)
		if len(serving) == 0 && !s.destroyed {
			s.failf("the capsule cannot be brought back")
		}
		for _, n := range serving {
			s.checkCalls(l, n)
			// Whatever budget a fault has wrongly left shows at the gateway.
			for amount := 64; amount > 0; amount /= 2 {
				s.tags++
				_ = n.pay(strconv.Itoa(amount), strconv.Itoa(s.tags)+"last")
			}
		}
	}
	var sum policies.Number
	for tag, charges := range s.charges {
		if len(charges) > 1 {
			s.failf("call %s was charged %d times", tag, len(charges))
		}
		sum, _ = sum.Add(charges[0])
	}
	if sum.Cmp(number(strconv.Itoa(budget))) > 0 {
		s.failf("the gateway took %v of a budget of %d", sum, budget)
	}
}

func (s *simulation) checkCalls(l *lineage, n *node) {
	counts := must(n.notes())(s.t)
	logged := map[string]int{}
	log, err := n.readAudit()
	// A hub that threw the archive away has lost the log, and that shows.
	lostLog := s.destroyed && wire.CodeOf(err) == wire.Untrusted
	if err != nil && !lostLog {
		s.failf("the audit log cannot be read: %v", err)
	}
	for _, entry := range log {
		logged[entry.ID]++
	}
	for _, a := range slices.Concat(l.inherited, l.calls) {
		effects := counts[a.Args["tag"]] + len(s.charges[a.Args["tag"]])
		switch {
		case effects > 1, effects == 0 && a.answer != "", effects == 1 && a.answer == "" && !a.doubtful:
			s.failf("call %s took effect %d times, with the answer %q", a.ID, effects, a.answer)
		case a.answer != "" && a.Method == "Pay":
			s.covered["paid"]++
		}
	}
	for _, a := range l.calls {
		if a.answer != "" && logged[a.ID] != 1 && !lostLog {
			s.failf("call %s is in the audit log %d times", a.ID, logged[a.ID])
		}
		if a.answer != "" {
			s.try(n, a)()
		}
	}
}
