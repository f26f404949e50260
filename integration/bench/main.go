//go:build linux

// Bench measures capsules beside their baselines in one run, and rewrites the
// tables and the plot of docs/performance.md. Run it from the project's root on
// an idle machine, with `make bench`.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"capsule.example/capsule/orchestrator/host"
)

var sections = []struct {
	name    string
	measure func(*rig, *report)
}{
	{"paper", measurePaper},
	{"scale", measureScale},
	{"calls", measureCalls},
	{"starts", measureStarts},
	{"footprint", measureFootprint},
	{"images", measureImages},
	{"lines", countLines},
}

func main() {
	if host.RunChild() || servePlain() {
		return
	}
	only := flag.String("only", "", "print just these sections, separated by commas, and change no file")
	flag.Parse()
	if err := run(*only); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// failure unwinds a run, so that its hosts are stopped.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func run(only string) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case failure:
			err = cause.error
		default:
			panic(cause)
		}
	}()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	r := newRig(ctx)
	defer r.close()
	out := newReport()
	for _, section := range sections {
		if only == "" || slices.Contains(strings.Split(only, ","), section.name) {
			fmt.Fprintln(os.Stderr, "measuring", section.name)
			r.within(func() { section.measure(r, out) })
		}
	}
	if r.driver != "" {
		out.machine(r.accelerator())
	}
	fmt.Print(out)
	if only == "" {
		out.rewrite("docs/performance.md", "docs/performance.svg")
	}
	return nil
}
