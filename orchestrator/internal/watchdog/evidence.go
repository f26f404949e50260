package watchdog

import "time"

// State is what the scheduler says of a process.
type State uint8

// The states. Of a process with many threads, the last that any thread is in.
const (
	// Suspended is stopped by a signal or a debugger, in every thread.
	Suspended State = iota + 1
	Asleep
	// Runnable is on a CPU, or waiting for one.
	Runnable
	// InKernel is waiting for the disk or for swap.
	InKernel
)

// Sample is a process at one moment.
type Sample struct {
	State State `cbor:"1,keyasint"`
	// CPU is all the time that it has run, and Queued all that it has waited for a CPU.
	CPU    time.Duration `cbor:"2,keyasint,omitempty"`
	Queued time.Duration `cbor:"3,keyasint,omitempty"`
	// Waiting is set while another part owes it an answer.
	Waiting bool `cbor:"4,keyasint,omitempty"`
	// Progress changes whenever it gets work done.
	Progress uint64 `cbor:"5,keyasint,omitempty"`
	// Weight, if over 1, multiplies the CPU time that its work may take.
	Weight float64 `cbor:"6,keyasint,omitempty"`
}

// evidence adds up the time that a process has had for one answer.
type evidence struct {
	patience Patience
	last     Sample
	lastAt   time.Time

	stopped, asleep, computing time.Duration
}

func (e *evidence) add(s Sample, now time.Time) (_ Symptom, frozen bool) {
	last, elapsed, first := e.last, now.Sub(e.lastAt), e.lastAt.IsZero()
	e.last, e.lastAt = s, now
	if first {
		return "", false
	}
	// A late sample means that the watcher did not run. It cannot know that the
	// process did: the whole machine may have been paused.
	watched := min(elapsed, 2*e.patience.sampling())
	ran, queued := max(s.CPU-last.CPU, 0), max(s.Queued-last.Queued, 0)

	// What is stopped and continued in turn is only throttled.
	if e.stopped += watched; !stayedStopped(last, s) {
		e.stopped = 0
	}
	switch {
	case s.Waiting || last.Waiting || s.Progress != last.Progress:
		e.asleep, e.computing = 0, 0
	case s.State == Asleep && last.State == Asleep:
		e.asleep += max(watched-ran-queued, 0)
		fallthrough
	default:
		e.computing += min(ran, watched)
	}
	return e.verdict()
}

func (e *evidence) verdict() (_ Symptom, frozen bool) {
	// The shares add up, so that sleeping and computing in turn gains nothing.
	asleep := e.asleep.Seconds() / e.patience.asleep().Seconds()
	computing := e.computing.Seconds() / e.patience.cpu().Seconds() / max(e.last.Weight, 1)
	switch {
	case e.stopped >= e.patience.stopped():
		return Stopped, true
	case asleep+computing < 1:
		return "", false
	case asleep > computing:
		return Blocked, true
	}
	return Spinning, true
}

func stayedStopped(before, after Sample) bool {
	return before.State == Suspended && after.State == Suspended && before.CPU == after.CPU
}
