//go:build linux

package stress

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/runtime/wire"
)

const started, crashed = "guest started", "a guest crashed"

// times returns when the host logged message about an instance.
func times(host harness.Host, message string, capsule hubapi.Capsule) (found []time.Time) {
	for line := range strings.Lines(hostLog(host)) {
		var entry struct {
			Time          time.Time
			Msg, Instance string
		}
		if json.Unmarshal([]byte(line), &entry) == nil && entry.Msg == message && entry.Instance == capsule.Instance.String() {
			found = append(found, entry.Time)
		}
	}
	return found
}

func describe(t *testing.T, h *harness.Home, control *hubapi.Control, name string) hubapi.Capsule {
	t.Helper()
	capsule, err := control.Describe(t.Context(), h.Ref(name))
	check(t, err)
	return capsule
}

// greet makes two calls in a session of its own, and may run in any goroutine.
func greet(t *testing.T, config session.Config) {
	t.Helper()
	conn := session.New(config)
	defer conn.Close()
	for range 2 {
		if got, err := call(t.Context(), conn, "", "Echo", "text", "hi"); err != nil || got.Text != "hi" {
			t.Errorf("got %q, %v", got.Text, err)
		}
	}
}

func TestSleepEvictionAndBackOff(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop")
	host := h.StartHost("local", "--memory=64", "--idle=3600", "--metrics=127.0.0.1:0")
	declarations, shop := "", h.Key("shop")
	for _, name := range []string{"a", "b", "c"} {
		declarations += echoCapsule(name)
		h.Apply(declarations)
	}
	control := operate(t, h, host)
	for _, name := range []string{"a", "b", "c"} {
		h.OK("stop", name)
	}
	if left := h.Count("qemu") + h.Count("swtpm"); left > 0 {
		t.Fatalf("sleeping capsules have %d processes", left)
	}
	a := describe(t, h, control, "a")
	boots := len(times(host, started, a))
	var callers sync.WaitGroup
	for range 16 {
		callers.Go(func() { greet(t, reach(h, "a", shop)) })
	}
	callers.Wait()
	harness.Eventually(t, "the wake to be logged", func() bool { return len(times(host, started, a)) > boots })
	if wakes := len(times(host, started, a)) - boots; wakes != 1 {
		t.Errorf("16 callers caused %d boots", wakes)
	}

	for _, name := range []string{"b", "a", "c"} {
		// A guest is spared while it has a session, which ends a little after its caller hangs up.
		harness.Eventually(t, "all connections but the operator's to end", func() bool {
			return strings.Contains(harness.Metrics(host.Metrics), "\ncapsule_connections 1\n")
		})
		greet(t, reach(h, name, shop))
	}
	for name, want := range map[string]hubapi.State{"a": hubapi.Running, "b": hubapi.Sleeping, "c": hubapi.Running} {
		if got := describe(t, h, control, name).State; got != want {
			t.Errorf("after calls of b, a and c with room for two, %s is %s", name, got)
		}
	}

	// Load can only lengthen a wait, or let a guest run long enough to be forgiven.
	const firstWait, forgiven = 500 * time.Millisecond, 9 * time.Second
	h.OK("stop", "c")
	wait := firstWait
	for crash := range 4 {
		before := times(host, started, a)
		kill(t, h, "qemu", pidsOf(h, "qemu")[0])
		harness.Eventually(t, "a restart", func() bool { return len(times(host, started, a)) > len(before) })
		ended, again := times(host, crashed, a)[crash], times(host, started, a)[len(before)]
		if ended.Sub(before[len(before)-1]) > forgiven {
			wait = firstWait
		}
		if again.Sub(ended) < wait {
			t.Errorf("crash %d was followed by a boot after %v, want at least %v", crash+1, again.Sub(ended), wait)
		}
		wait *= 2
	}
	greet(t, reach(h, "a", shop))
}

func TestThePoolGivesEachGuestOnce(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop")
	host := h.StartHost("local", "--pool=1")
	control := operate(t, h, host)
	var given []hubapi.Capsule
	for spares := 0; spares < 2; {
		if len(given) == 10 {
			t.Fatalf("%d of 10 installs were given a spare", spares)
		}
		name, asked := fmt.Sprint("c", len(given)), time.Now()
		h.Apply(echoCapsule(name))
		capsule := describe(t, h, control, name)
		if slices.ContainsFunc(given, func(earlier hubapi.Capsule) bool { return earlier.Instance == capsule.Instance }) {
			t.Fatalf("%s was given the guest of an earlier capsule", name)
		}
		if given = append(given, capsule); times(host, started, capsule)[0].Before(asked) {
			spares++
		}
		greet(t, reach(h, name, h.Key("shop")))
		h.OK("destroy", "--yes")
		harness.Eventually(t, "a new spare, and no other guest", func() bool {
			return strings.Count(hostLog(host), started) > len(given) && h.Count("qemu") == 1 && len(times(host, "instance destroyed", capsule)) == 1
		})
	}
}

func TestAGuestThatFillsItsQuotaLosesNothing(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop")
	host := h.StartHost("local", "--disk=1")
	h.Apply(tallyCapsule(t, h, ""))
	conn, rows := connect(t, reach(h, "tally", h.Key("shop"))), 0
	for ; ; rows++ {
		_, err := call(t.Context(), conn, "", "Put", "key", fmt.Sprint(rows), "text", text(100<<10))
		if wire.CodeOf(err) == wire.Failed && strings.Contains(err.Error(), "quota") && rows > 0 {
			break
		}
		if err != nil || rows > 11 {
			t.Fatalf("row %d: %v", rows, err)
		}
	}
	instance := describe(t, h, operate(t, h, host), "tally").Instance
	// The call that fills the quota is the last to be stored.
	if _, stored := diskUsed(t, foldersOf(host, instance)[0]); stored > 1<<20+101<<10 {
		t.Errorf("the hub stores %d bytes", stored)
	}
	h.OK("stop", "tally")
	for row := range rows + 1 {
		if got := mustCall(t, conn, "Get", "key", fmt.Sprint(row)).Text; (got != "") != (row < rows) {
			t.Errorf("row %d of %d has %d bytes", row, rows, len(got))
		}
	}
}
