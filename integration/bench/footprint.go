//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"capsule.example/capsule/builder"
	"capsule.example/capsule/orchestrator/host"
)

// family returns a process and all that descend from it.
func family(pid int) []int {
	all := []int{pid}
	for _, path := range must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))) {
		children, _ := os.ReadFile(path)
		for child := range strings.FieldsSeq(string(children)) {
			all = append(all, family(must(strconv.Atoi(child)))...)
		}
	}
	return all
}

// memory adds up a field of each process's smaps_rollup, in bytes.
func memory(field string, pids ...int) (bytes int) {
	for _, pid := range pids {
		rollup, _ := os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", pid))
		if found := regexp.MustCompile(`(?m)^` + field + `: +(\d+) kB`).FindSubmatch(rollup); found != nil {
			bytes += must(strconv.Atoi(string(found[1]))) << 10
		}
	}
	return bytes
}

func cpuTime(pids ...int) (total time.Duration) {
	for _, pid := range pids {
		for _, path := range must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))) {
			stat, _ := os.ReadFile(path)
			var running time.Duration
			_, _ = fmt.Sscan(string(stat), &running)
			total += running
		}
	}
	return total
}

// hostMemory is that of launcher, hub, libvirtd and every QEMU and swtpm.
func hostMemory(on host.Status) (rss, pss int) {
	pids := family(on.LauncherPID)
	return memory("Rss", pids...), memory("Pss", pids...)
}

func measureFootprint(r *rig, out *report) {
	const guests, warmUp, idle = 10, 200, 20 * time.Second
	on := r.host(0)
	add := func() {
		r.within(func() {
			interleave(0, warmUp, timed(r.caller(r.install(on, "echo", "", "Echo"), "shop").echo(payload)))
		})
	}
	add()
	rssBefore, pssBefore := hostMemory(on)
	for range guests {
		add()
	}
	rss, pss := hostMemory(on)
	rss, pss = (rss-rssBefore)/guests, (pss-pssBefore)/guests
	out.row("memory", "One more running capsule: QEMU, swtpm, and the growth of launcher, hub and libvirtd", mebibytes(rss), mebibytes(pss))
	var linuxRSS int
	for _, guest := range []struct {
		name string
		*baseline
	}{{"QEMU with the floor", r.floor()}, {"QEMU with Nanos", r.nanos()}, {"QEMU with Linux", r.linux()}} {
		if guest.baseline != nil {
			echo, pid := guest.echoer()
			interleave(0, warmUp, timed(echo(payload)))
			linuxRSS = memory("Rss", pid)
			out.row("memory", guest.name, mebibytes(linuxRSS), mebibytes(memory("Pss", pid)))
			guest.order("stop")
		}
	}
	out.atMost("Host memory (RSS) for a running capsule", "%.3g × the Linux guest's", 1.0/3, ratio(rss, linuxRSS))

	pids := family(on.LauncherPID)
	before := cpuTime(pids...)
	time.Sleep(idle)
	out.atMost("Idle CPU of a host, for each guest", "%.2g%% of a core", 0.1, 100*ratio(cpuTime(pids...)-before, idle)/(guests+1))
}

func measureImages(r *rig, out *report) {
	for _, image := range []struct {
		name string
		goal float64
	}{{"echo", 6}, {"payment", 8}} {
		built := must(r.Builder.Build(r.ctx, image.name))
		out.atMost(fmt.Sprintf("The %s image, which needs %d MiB", image.name, built.MinMemoryMiB), "%.3g MB", image.goal, float64(len(built.File))/1e6)
	}
	// A cold build has neither our cache nor Go's.
	warm := os.Getenv("GOCACHE")
	check(os.Setenv("GOCACHE", r.newDir()))
	defer os.Setenv("GOCACHE", warm)
	cache := r.newDir()
	build := timed(func() { must(builder.New(cache).Build(r.ctx, "echo")) })
	cold, again := samples{build()}, interleave(startRounds, 1, build)[0]
	out.times("Cold build of an image", cold)
	out.times("Rebuild of an unchanged image", again)
	out.atMost("Rebuild of an unchanged image", "%.2g × a cold build", 0.05, ratio(again.median(), cold.median()))
}
