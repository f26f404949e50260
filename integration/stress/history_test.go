//go:build linux

package stress

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/runtime/wire"
)

// counterModel is a counter that Add raises. Both Add and Count answer its value.
var counterModel = porcupine.Model{
	Init: func() any { return 0 },
	Step: func(state, method, answered any) (bool, any) {
		count := state.(int)
		if method == "Add" {
			count++
		}
		return answered == count, count
	},
}

// history is what the callers of a tally were told.
type history struct {
	clock atomic.Int64

	mu       sync.Mutex
	answered []porcupine.Operation
	// adds has the answer to each Add, by id.
	adds map[string]int
	// refused counts the calls that were said not to have happened.
	refused int
}

// insist repeats a call until it is answered, if its guest outlived its vTPM long
// enough to say that it does not know the outcome. The error of a repeat says
// nothing of the first try.
func insist(ctx context.Context, conn *session.Conn, id, method string) (answer, error) {
	a, first := call(ctx, conn, id, method)
	if !lostItsTPM(first) {
		return a, first
	}
	for giveUp := time.Now().Add(harness.Patience); ctx.Err() == nil && time.Now().Before(giveUp); time.Sleep(100 * time.Millisecond) {
		if a, err := call(ctx, conn, id, method); !isRefusal(err) && !lostItsTPM(err) {
			return a, err
		}
	}
	return a, first
}

func lostItsTPM(err error) bool {
	return wire.CodeOf(err) == wire.Unknown && strings.Contains(err.Error(), "the vTPM failed")
}

func isRefusal(err error) bool {
	code := wire.CodeOf(err)
	return code == wire.Failed || code == wire.Unavailable
}

// call reports whether it was answered. An update is never left in doubt by a
// caller who keeps asking, so a call that is not answered must not have happened.
func (y *history) call(ctx context.Context, t *testing.T, conn *session.Conn, method string) bool {
	began := y.clock.Add(1)
	id := fmt.Sprint("call-", began)
	a, err := insist(ctx, conn, id, method)
	ended := y.clock.Add(1)
	y.mu.Lock()
	defer y.mu.Unlock()
	if err != nil {
		if !isRefusal(err) {
			t.Errorf("%s %s: %s: %v", method, id, wire.CodeOf(err), err)
		}
		y.refused++
		return false
	}
	y.answered = append(y.answered, porcupine.Operation{Input: method, Call: began, Output: a.N, Return: ended})
	if y.adds == nil {
		y.adds = map[string]int{}
	}
	if method == "Add" {
		y.adds[id] = a.N
	}
	return true
}

// check holds the history against the model, the budget and the audit log.
func (y *history) check(t *testing.T, h *harness.Home) {
	t.Helper()
	if verdict := porcupine.CheckOperationsTimeout(counterModel, y.answered, harness.Patience); verdict != porcupine.Ok {
		t.Errorf("porcupine finds the %d calls %s", len(y.answered), verdict)
	}
	if got := left(h, "tally").String(); got != fmt.Sprint(addBudget-len(y.adds)) {
		t.Errorf("after %d answered calls, %s of %d is left", len(y.adds), got, addBudget)
	}
	log := logged(t, h, "tally", "Add")
	for id := range y.adds {
		if log[id] != wire.OutcomeDone {
			t.Errorf("the answered call %s is logged as %q", id, log[id])
		}
	}
	if len(log) != len(y.adds) {
		t.Errorf("%d calls were answered, and %d are logged", len(y.adds), len(log))
	}
	t.Logf("tally: %d calls answered, %d of them updates; %d refused", len(y.answered), len(y.adds), y.refused)
}

// checkRepeats sends the latest ids again, which must get their first answers.
func (y *history) checkRepeats(t *testing.T, conn *session.Conn) {
	t.Helper()
	const latest = 300
	for id, first := range y.adds {
		if first <= len(y.adds)-latest {
			continue
		}
		if again, err := call(t.Context(), conn, id, "Add"); err != nil || again.N != first {
			t.Fatalf("%s was answered %d, and its repeat %d, %v", id, first, again.N, err)
		}
	}
}
