//go:build linux

package fleet

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"capsule.example/capsule/client"
	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/runtime/wire"
)

// Shop never uses its budget up. Cafe tries to spend a little in each step, and
// in all more than it has.
const shopBudget, cafeBudget, cafeCallsPerStep = 1_000_000, 7, 2

// ledger is what the callers were told.
type ledger struct {
	mu sync.Mutex
	// answered and unknown hold the ids of calls, by capsule.
	answered, unknown map[string]map[string]bool
	// settled counts the calls that were answered or denied, by capsule and caller.
	settled map[[2]string]int
	// failures counts the rest, by capsule.
	failures map[string]int
	last     error
	cafeDue  int
}

// load is two callers for each capsule, each with one call in flight.
type load struct {
	*world
	ledger
	names   []string
	stop    func()
	callers sync.WaitGroup
}

func (w *world) startLoad(names ...string) *load {
	l := &load{world: w, names: names}
	l.answered, l.unknown, l.settled, l.failures = map[string]map[string]bool{}, map[string]map[string]bool{}, map[[2]string]int{}, map[string]int{}
	running, stop := context.WithCancel(w.Context())
	l.stop = func() {
		stop()
		l.callers.Wait()
	}
	w.Cleanup(l.stop)
	for _, name := range names {
		l.answered[name], l.unknown[name] = map[string]bool{}, map[string]bool{}
	}
	for _, name := range names {
		// They are given the address of east, wherever the capsule is.
		reference := []byte(w.owner.OK("ref", name, "--address", w.east.address).Stdout)
		for _, who := range []string{"shop", "cafe"} {
			capsule := harness.Must(client.OpenReference(reference, w.owner.Key(who)))
			l.callers.Go(func() {
				defer capsule.Close()
				for i := 0; running.Err() == nil; i++ {
					if who == "shop" || l.due(name) {
						id := fmt.Sprint(who, "-", i)
						l.note(name, who, id, capsule.Call(w.Context(), "Echo", map[string]string{"text": id}, nil, client.WithID(id)))
					}
					time.Sleep(100 * time.Millisecond)
				}
			})
		}
	}
	return l
}

func (l *ledger) due(name string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.settled[[2]string{name, "cafe"}] < l.cafeDue
}

func (l *ledger) note(name, who, id string, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case err == nil:
		l.answered[name][id] = true
		fallthrough
	case who == "cafe" && errors.Is(err, client.ErrDenied):
		l.settled[[2]string{name, who}]++
		return
	case errors.Is(err, client.ErrUnknown):
		l.unknown[name][id] = true
	}
	l.failures[name]++
	l.last = err
}

// step lets cafe spend some more.
func (l *load) step(name string) {
	l.Logf("%s: %s", time.Now().Format(time.TimeOnly), name)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cafeDue += cafeCallsPerStep
}

// awaitAnswers waits until each capsule has answered new calls.
func (l *load) awaitAnswers(names ...string) {
	l.Helper()
	l.mu.Lock()
	before := maps.Clone(l.settled)
	l.mu.Unlock()
	for _, name := range names {
		harness.Eventually(l, name+" to answer", func() bool {
			due, shop := l.due(name), [2]string{name, "shop"}
			l.mu.Lock()
			defer l.mu.Unlock()
			return !due && l.settled[shop] >= before[shop]+3
		})
	}
}

// undisturbed fails the test if a call to one of the capsules fails during do.
func (l *load) undisturbed(names []string, do func()) {
	l.Helper()
	l.awaitAnswers(names...)
	l.mu.Lock()
	before := maps.Clone(l.failures)
	l.mu.Unlock()
	do()
	l.awaitAnswers(names...)
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, name := range names {
		if count := l.failures[name] - before[name]; count > 0 {
			l.Errorf("%d calls to %s failed; the last failure of any was: %v", count, name, l.last)
		}
	}
}

// settle ends the load, and holds each capsule's verified log and budgets
// against what its callers were told.
func (l *load) settle() {
	l.awaitAnswers(l.names...)
	l.stop()
	for _, name := range l.names {
		logged, spent := map[string]bool{}, map[string]int{}
		for _, event := range harness.JSON[[]orchestrator.Event](l.owner.OK("audit", name, "--json")) {
			if event.What != "Echo" || event.Outcome != wire.OutcomeDone {
				continue
			}
			if logged[event.ID] || !l.answered[name][event.ID] && !l.unknown[name][event.ID] {
				l.Errorf("%s: the call %s happened twice, or though it was refused", name, event.ID)
			}
			logged[event.ID] = true
			spent[event.Who]++
		}
		for id := range l.answered[name] {
			if !logged[id] {
				l.Errorf("%s: the answered call %s is lost", name, id)
			}
		}
		if tried := l.settled[[2]string{name, "cafe"}]; spent["cafe"] != cafeBudget || tried <= cafeBudget {
			l.Errorf("%s: cafe spent %d of its %d in %d calls", name, spent["cafe"], cafeBudget, tried)
		}
		left := map[string]string{}
		for _, budget := range harness.JSON[orchestrator.Status](l.owner.OK("status", name, "--json", "--as", "alice")).Budgets {
			left[budget.Name] = budget.Left.String()
		}
		if want := map[string]string{"shop": fmt.Sprint(shopBudget - spent["shop"]), "cafe": "0"}; !maps.Equal(left, want) {
			l.Errorf("%s: the budgets have %v left, and by the log %v", name, left, want)
		}
		l.Logf("%s: %d calls logged, %d answered, %d failed, of which %d unknown", name, len(logged), len(l.answered[name]), l.failures[name], len(l.unknown[name]))
	}
}
