//go:build linux

package main

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/orchestrator/host"
)

func growth(out *report, what string, s []samples) {
	out.row("scale", what, span(s[0].median()), span(s[1].median()), fmt.Sprintf("%.2g", ratio(s[1].median(), s[0].median())))
}

func memoryGrowth(out *report, what string, usual, tenfold int) {
	out.row("scale", what, mebibytes(usual), mebibytes(tenfold), fmt.Sprintf("%.2g", ratio(tenfold, usual)))
}

func measureScale(r *rig, out *report) {
	r.within(func() { scaleState(r, out) })
	r.within(func() { scalePolicy(r, out) })
	r.within(func() { scaleCrowd(r, out) })
}

// guestMemory is what one capsule adds to its host once it has been woken.
func (r *rig) guestMemory(on host.Status, name string, wake probe) int {
	check(r.Stop(r.ctx, name, orchestrator.Actor{}))
	_, before := hostMemory(on)
	wake()
	_, after := hostMemory(on)
	return after - before
}

func (r *rig) compareGrowth(out *report, on host.Status, what string, names []string, method string, args map[string]string) {
	var calls, wakes []probe
	for _, name := range names {
		call := r.caller(name, "shop")
		calls, wakes = append(calls, timed(func() { call(method, args) })), append(wakes, r.sleepAndCall(name, method, args))
	}
	growth(out, what+": a call", interleave(5, 40, calls...))
	growth(out, what+": a wake", interleave(3, 1, wakes...))
	memoryGrowth(out, what+": PSS", r.guestMemory(on, names[0], wakes[0]), r.guestMemory(on, names[1], wakes[1]))
}

func scaleState(r *rig, out *report) {
	const part = 100_000
	on := r.host(0)
	var names []string
	for _, parts := range []int{2, 20} {
		name := r.install(on, "document", "", "Insert")
		call := r.caller(name, "shop")
		for range parts {
			call("Insert", map[string]string{"position": "0", "text": strings.Repeat("x", part)})
		}
		names = append(names, name)
	}
	r.compareGrowth(out, on, "A document of 200 kB", names, "Insert", map[string]string{"position": strconv.Itoa(part), "text": "y"})
}

func scalePolicy(r *rig, out *report) {
	on := r.host(0)
	var names []string
	for _, rules := range []int{100, 1000} {
		var policy strings.Builder
		for i := range rules {
			fmt.Fprintf(&policy, "alice says CanInvoke(Echo, other, \"%d\").\n", i)
		}
		names = append(names, r.install(on, "echo", "policy = <<EOT\n"+policy.String()+"EOT", "Echo"))
	}
	r.compareGrowth(out, on, "A policy of 100 rules", names, "Echo", map[string]string{"text": "x"})
}

// scaleCrowd runs a hundred guests at once, and then merges them.
func scaleCrowd(r *rig, out *report) {
	on := r.host(0)
	var members []string
	grow := func(count int) (pss int, call samples) {
		var text string
		for len(members) < count {
			owner := r.newName("member")
			must(r.Keys.Generate(owner, ""))
			members = append(members, owner)
			text += fmt.Sprintf(`capsule %q {
				image = "clicks"
				owner = %[1]q
				host = %q
				data = { clicks = [{ ad = "a", site = "news.example", clicked = true }] }
				crowd {
					key = "the key of the benchmark's crowd"
					minimum = 2
				}
				allow "Release" { to = ["shop"] }
			}`+"\n", owner, on.Name)
		}
		r.declare(text)()
		echo := r.caller(r.install(on, "echo", "", "Echo"), "shop").echo(payload)
		_, pss = hostMemory(on)
		return pss, interleave(5, 200, timed(echo))[0]
	}
	fewPSS, fewCall := grow(10)
	manyPSS, manyCall := grow(100)
	growth(out, "10 running capsules: a call to another", []samples{fewCall, manyCall})
	memoryGrowth(out, "10 running capsules: PSS of the host", fewPSS, manyPSS)

	var elapsed time.Duration
	var aggregate []string
	merged := 0
	for _, size := range []int{2, 10, 25, 50, 100} {
		elapsed += timed(func() {
			placed := must(r.Merge(r.ctx, append(aggregate, members[merged:size]...), "", "", orchestrator.Actor{}))
			if aggregate, merged = []string{placed.Name}, size; placed.Members != size {
				check(fmt.Errorf("the aggregate has %d members, not %d", placed.Members, size))
			}
		})()
		out.row("crowds", strconv.Itoa(size), span(elapsed), span(elapsed/time.Duration(size)))
	}
	r.caller(aggregate[0], "shop")("Release", nil)
}
