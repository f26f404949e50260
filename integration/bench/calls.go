//go:build linux

package main

import (
	_ "embed"
	"os"
	"path/filepath"
	"time"
)

const (
	payload = 1 << 10
	callers = 32

	budgeted = `allow "Echo" {
		to = ["shop"]
		budget "calls" {
			limit = 1000000000
			spend = 1
		}
	}`
)

//go:embed testdata/slow.go
var slowLayer []byte

func measureCalls(r *rig, out *report) {
	on := r.host(0)
	name := r.install(on, "echo", "", "Echo")
	echo := r.caller(name, "shop").echo(payload)
	floor, _ := r.floor().echoer()
	linux, _ := r.linux().echoer()
	secured, _ := r.floorOf("secured").echoer()
	probes := []probe{timed(echo), timed(floor(payload)), timed(linux(payload)), timed(secured(payload))}
	if guest := r.nanos(); guest != nil {
		nanos, _ := guest.echoer()
		probes = append(probes, timed(nanos(payload)))
	}
	s := interleave(20, 200, probes...)
	for i, what := range []string{"Call, 1 KiB each way", "Bare echo, our kernel (the floor)", "Bare echo, Linux", "The floor with TLS alone", "Bare echo, Nanos"}[:len(s)] {
		out.times(what, s[i])
	}
	const call = "Authenticated, policy-checked call, 1 KiB each way, through the hub"
	out.atMost(call, "%.3g × the floor", 2, ratio(s[0].median(), s[1].median()))
	out.atMost("The same", "%.3g × Linux's bare echo", 1, ratio(s[0].median(), s[2].median()))

	dir := r.newDir()
	check(os.WriteFile(filepath.Join(dir, "go.mod"), []byte("module slow\n\ngo 1.26\n"), 0o644))
	check(os.WriteFile(filepath.Join(dir, "slow.go"), slowLayer, 0o644))
	slow := r.install(on, dir, "", "Echo", "Spin")
	spinner, beside := r.caller(slow, "other"), r.caller(slow, "shop").echo(payload)
	spinner("Spin", nil)
	stop := meanwhile(func() { spinner("Spin", nil) })
	s = interleave(10, 200, timed(beside))
	stop()
	out.times("Call, while another caller runs a 100 ms method", s[0])
	out.atMost("The same, p99, while another caller runs a 100 ms method", "%.3g × its p50", 10, ratio(s[0].p99(), s[0].median()))

	each := func(int) { echo() }
	s = interleave(10, 1, perCall(1, 320, each), perCall(callers, 60, each))
	out.times("Time between answers, 32 pipelined callers", s[1])
	out.atLeast("32 pipelined callers", "%.3g × one caller's calls a second", 3, ratio(s[0].median(), s[1].median()))

	measureCommits(r, out, r.install(on, "echo", budgeted), r.caller(name, "shop").echo(smallPayload))
}

// smallPayload is the size of a typical budgeted call, such as a charge.
const smallPayload = 64

func measureCommits(r *rig, out *report, name string, plainCall func()) {
	spend := r.caller(name, "shop").echo(smallPayload)
	file, counter := must(os.Create(filepath.Join(r.dir, "synced"))), r.baseline("counter")
	defer file.Close()
	record := make([]byte, 512)
	fsync := func() {
		must(file.Write(record))
		check(file.Sync())
	}
	s := interleave(20, 30, timed(spend), timed(plainCall), timed(fsync), func() time.Duration { return counter.order("go").Elapsed })
	for i, what := range []string{"Durable budgeted call, 64 B", "Call, 64 B", "Append and fsync", "Durable counter step"} {
		out.times(what, s[i])
	}
	out.atMost("Durable budgeted call", "%.3g × (call + fsync + counter step)", 1.5, ratio(s[0].median(), s[1].median()+s[2].median()+s[3].median()))

	each := func(int) { spend() }
	s = interleave(10, 1, perCall(1, 64, each), perCall(callers, 20, each))
	out.times("Time between answers, 32 budgeted callers", s[1])
	out.atLeast("32 concurrent budgeted callers", "%.3g × one caller's calls a second", 8, ratio(s[0].median(), s[1].median()))
}
