//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/orchestrator/host"
)

const (
	startRounds = 7
	// poolRefill is ample time for a host to boot a blank guest.
	poolRefill = 2500 * time.Millisecond
)

func measureStarts(r *rig, out *report) {
	path := filepath.Join(r.dir, "echo.img")
	check(os.WriteFile(path, must(r.Builder.Build(r.ctx, "echo")).File, 0o644))
	probes := []probe{r.baseline("attested", path).start, r.floor().start, r.linux().start}
	if nanos := r.nanos(); nanos != nil {
		probes = append(probes, nanos.start)
	}
	s := interleave(startRounds, 1, probes...)
	for i, what := range []string{"attested and ready", "first echo, the floor", "first echo, Linux", "first echo, Nanos"}[:len(s)] {
		out.times("QEMU start to "+what, s[i])
	}
	out.atMost("QEMU start to attested and ready", "%.3g × Linux's first echo", 1.0/7, ratio(s[0].median(), s[2].median()))
	if len(s) > 3 {
		out.atMost("The same", "%.3g × Nanos's first echo", 0.75, ratio(s[0].median(), s[3].median()))
	} else {
		out.row("goals", "The same", "at most 0.75 × Nanos's first echo", "ops is not installed", "not measured")
	}

	cold, warm, there := r.host(0), r.host(1), r.host(1)
	install := func(on host.Status) probe {
		return func() time.Duration {
			_, text := r.declaration(on, "echo", "", "Echo")
			apply := r.declare(text)
			time.Sleep(poolRefill)
			return timed(apply)()
		}
	}
	mover := r.install(warm, "echo", fmt.Sprintf("may_move_to = [%q]", there.Name), "Echo")
	sleeper := r.install(cold, "echo", "", "Echo")
	s = interleave(startRounds, 1,
		r.baseline("libvirt", r.floorImage("bare")).start, r.sleepAndCall(sleeper, "Echo", map[string]string{"text": "x"}),
		install(cold), install(warm), r.pauseOfMoves(mover, there.Name, warm.Name))
	for i, what := range []string{"libvirt starting the floor guest, to its first echo", "Wake and first call", "Install, cold", "Install from the warm pool", "Pause of a migration"} {
		out.times(what, s[i])
	}
	const unit = "%.3g × libvirt starting the floor guest"
	out.atMost("Install from the warm pool", unit, 0.25, ratio(s[3].median(), s[0].median()))
	out.atMost("Pause of a migration", unit, 0.25, ratio(s[4].median(), s[0].median()))
	out.atMost("Wake of a sleeping capsule, with its first call", unit, 1.3, ratio(s[1].median(), s[0].median()))
}

// pauseOfMoves is the longest call of a caller who calls all through a move.
func (r *rig) pauseOfMoves(name string, hosts ...string) probe {
	echo, moves := timed(r.caller(name, "shop").echo(smallPayload)), 0
	return func() (longest time.Duration) {
		time.Sleep(poolRefill)
		echo()
		stop := meanwhile(func() {
			longest = max(longest, echo())
			time.Sleep(time.Millisecond)
		})
		must(r.Migrate(r.ctx, name, hosts[moves%len(hosts)], orchestrator.Actor{Name: "alice"}))
		moves++
		stop()
		return max(longest, echo())
	}
}
