//go:build linux

package stress

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/orchestrator/host"
)

var kills = flag.Int("kills", 10, "rounds of TestKillsUnderLoad")

const (
	hubProgram      = "capsule-hub"
	launcherProgram = "capsule-launcher"
)

var victims = []string{"qemu", "swtpm", hubProgram, launcherProgram, "libvirtd"}

// pidsOf finds a program among the processes of the home's host local.
func pidsOf(h *harness.Home, program string) (pids []int) {
	status, _ := host.Lookup(h.Dir, host.DefaultName)
	if pid, recorded := map[string]int{hubProgram: status.HubPID, launcherProgram: status.LauncherPID}[program]; recorded {
		if isRunning(pid, program) {
			return []int{pid}
		}
		return nil
	}
	for _, p := range h.Processes() {
		if strings.HasPrefix(p.Program, program) {
			pids = append(pids, p.PID)
		}
	}
	return pids
}

func isRunning(pid int, program string) bool {
	line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
	first, _, _ := strings.Cut(string(line), "\x00")
	return strings.Contains(first, program)
}

// kill starts the host again if that is what it ended.
func kill(t *testing.T, h *harness.Home, program string, pid int) {
	_ = syscall.Kill(pid, syscall.SIGKILL) // an earlier kill may have ended it
	harness.Eventually(t, program+" to end", func() bool { return !isRunning(pid, program) })
	if program == launcherProgram {
		harness.Eventually(t, "the host to count as stopped", func() bool { return !harness.Must(host.Lookup(h.Dir, host.DefaultName)).Running })
		h.StartHost(host.DefaultName)
	}
}

func TestKillsUnderLoad(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop")
	h.StartHost(host.DefaultName)
	var y history
	l := newTill(t)
	h.Apply(tallyCapsule(t, h, "") + l.capsule())

	type caller struct {
		calls int
		call  func() bool
	}
	var callers []caller
	for _, method := range []string{"Add", "Add", "Add", "Count"} {
		conn := connect(t, reach(h, "tally", h.Key("shop")))
		callers = append(callers, caller{12, func() bool { return y.call(t.Context(), t, conn, method) }})
	}
	for range 2 {
		conn := connect(t, reach(h, "card", h.Key("shop")))
		callers = append(callers, caller{3, func() bool { return l.charge(t, conn) }})
	}

	random, killed := rand.New(rand.NewPCG(1, uint64(*kills))), map[string]int{}
	order := slices.Clone(victims)
	var load sync.WaitGroup
	t.Cleanup(load.Wait)
	for round := 0; round < *kills && !t.Failed(); round++ {
		if round%len(order) == 0 {
			random.Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
		}
		victim := order[round%len(order)]
		var pids []int
		harness.Eventually(t, "a "+victim, func() bool {
			pids = pidsOf(h, victim)
			return len(pids) > 0
		})
		answered := make(chan struct{}, 100)
		for _, c := range callers {
			load.Go(func() {
				for range c.calls {
					c.call()
					answered <- struct{}{}
				}
			})
		}
		for range 1 + random.IntN(30) {
			<-answered
		}
		time.Sleep(time.Duration(random.IntN(3000)) * time.Microsecond)
		kill(t, h, victim, pids[random.IntN(len(pids))])
		killed[victim]++
		// Once each has had two turns, a second kill often falls into the recovery.
		if round >= 2*len(victims) && random.IntN(4) == 0 {
			time.Sleep(time.Duration(random.IntN(1000)) * time.Millisecond)
			second := victims[random.IntN(len(victims))]
			if pids := pidsOf(h, second); len(pids) > 0 {
				kill(t, h, second, pids[random.IntN(len(pids))])
				killed[second]++
			}
		}
		load.Wait()
		for _, c := range []caller{callers[0], callers[len(callers)-1]} {
			harness.Eventually(t, fmt.Sprintf("an answer after round %d, on %s", round, victim), func() bool { return c.call() || t.Failed() })
		}
		if round%25 == 24 {
			t.Logf("%d rounds done", round+1)
		}
	}
	t.Logf("killed: %v", killed)

	y.checkRepeats(t, connect(t, reach(h, "tally", h.Key("shop"))))
	y.check(t, h)
	l.check(t, h, connect(t, reach(h, "card", h.Key("shop"))))
	harness.Eventually(t, "one guest and one vTPM for each capsule", func() bool { return h.Count("qemu") == 2 && h.Count("swtpm") == 2 })
}
