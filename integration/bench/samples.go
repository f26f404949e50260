//go:build linux

package main

import (
	"fmt"
	"slices"
	"sync"
	"time"
)

// samples are the times of one measurement.
type samples []time.Duration

func (s samples) quantile(q float64) time.Duration {
	return slices.Sorted(slices.Values(s))[min(int(q*float64(len(s))), len(s)-1)]
}

func (s samples) median() time.Duration { return s.quantile(0.5) }

// p99 is the maximum of fewer than 100 samples.
func (s samples) p99() time.Duration { return s.quantile(0.99) }

// probe takes one sample.
type probe func() time.Duration

func timed(do func()) probe {
	return func() time.Duration {
		start := time.Now()
		do()
		return time.Since(start)
	}
}

// interleave gives each probe a burst in turn, so that all meet the same machine.
// The first round warms them up, and is thrown away.
func interleave(rounds, burst int, probes ...probe) []samples {
	all := make([]samples, len(probes))
	for round := range rounds + 1 {
		for i, take := range probes {
			for range burst {
				if sample := take(); round > 0 {
					all[i] = append(all[i], sample)
				}
			}
		}
	}
	return all
}

// perCall is the time between answers when callers all make calls at once.
func perCall(callers, calls int, call func(caller int)) probe {
	return func() time.Duration {
		failures, start := make([]any, callers), time.Now()
		var all sync.WaitGroup
		for caller := range callers {
			all.Go(func() {
				defer func() { failures[caller] = recover() }()
				for range calls {
					call(caller)
				}
			})
		}
		all.Wait()
		if i := slices.IndexFunc(failures, func(cause any) bool { return cause != nil }); i >= 0 {
			panic(failures[i])
		}
		return time.Since(start) / time.Duration(callers*calls)
	}
}

// meanwhile repeats do until the function that it returns is called.
func meanwhile(do func()) (stop func()) {
	stopped, ended := make(chan struct{}), make(chan any)
	go func() {
		defer func() { ended <- recover() }()
		for {
			select {
			case <-stopped:
				return
			default:
				do()
			}
		}
	}()
	return func() {
		close(stopped)
		if cause := <-ended; cause != nil {
			panic(cause)
		}
	}
}

func ratio[T time.Duration | int](a, b T) float64 { return float64(a) / float64(b) }

func span(d time.Duration) string {
	switch {
	case d < time.Millisecond:
		return fmt.Sprintf("%d µs", d.Microseconds())
	case d < 10*time.Millisecond:
		return fmt.Sprintf("%.2f ms", d.Seconds()*1e3)
	case d < 10*time.Second:
		return fmt.Sprintf("%.0f ms", d.Seconds()*1e3)
	}
	return fmt.Sprintf("%.1f s", d.Seconds())
}

func mebibytes(bytes int) string { return fmt.Sprintf("%.1f MiB", float64(bytes)/(1<<20)) }
