package watchdog

import (
	"context"
	"fmt"
	"time"

	"github.com/prometheus/procfs"
)

// PID is a process on Linux. It may be another user's.
type PID int

// Sample reads /proc. It is a Sampler.
func (pid PID) Sample(context.Context) (s Sample, err error) {
	threads, err := procfs.AllThreads(int(pid))
	if err != nil {
		return s, err
	}
	for _, thread := range threads {
		stat, err := thread.Stat()
		if err != nil {
			continue // it has just ended
		}
		s.State = max(s.State, stateOf(stat.State))
		// Not every kernel keeps the scheduler's statistics, which are finer.
		if times, err := thread.Schedstat(); err == nil && times.RunningNanoseconds > 0 {
			s.CPU += time.Duration(times.RunningNanoseconds)
			s.Queued += time.Duration(times.WaitingNanoseconds)
		} else {
			s.CPU += time.Duration(stat.CPUTime() * float64(time.Second))
		}
	}
	if s.State == 0 {
		return s, fmt.Errorf("process %d has ended", pid)
	}
	return s, nil
}

// suspended looks at the first thread alone, which is cheap enough for idle times.
func (pid PID) suspended() bool {
	process, err := procfs.NewProc(int(pid))
	if err != nil {
		return false
	}
	stat, err := process.Stat()
	return err == nil && stateOf(stat.State) == Suspended
}

// stateOf takes a letter of proc_pid_stat(5), and gives 0 for a dead thread.
func stateOf(letter string) State {
	switch letter {
	case "T", "t":
		return Suspended
	case "S":
		return Asleep
	case "R":
		return Runnable
	case "Z", "X":
		return 0
	}
	return InKernel
}

// StaysStopped reports whether the process is stopped, and still has not run a
// moment later. It takes no time for one that runs.
func (p Patience) StaysStopped(ctx context.Context, pid PID) bool {
	if !pid.suspended() {
		return false
	}
	before, _ := pid.Sample(ctx)
	slept := sleep(ctx, min(p.sampling(), DefaultPatience.sampling()))
	after, _ := pid.Sample(ctx)
	return slept && stayedStopped(before, after)
}
