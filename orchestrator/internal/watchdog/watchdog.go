// Package watchdog tells a frozen process from a slow one.
//
// No time-out can: a host may be overloaded, wait for its disk, or be paused as
// a whole. So a process that owes an answer is sampled, and only the time that
// it could have used counts against it.
//
// Use Patience.Ask for one request, and a Monitor for the life of a process.
package watchdog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"
)

// Patience is how long a process that owes an answer may sleep. Every other
// limit and interval is in proportion to it. Zero is DefaultPatience.
type Patience time.Duration

// DefaultPatience leaves time to boot a replacement within 30 s.
const DefaultPatience = Patience(10 * time.Second)

func (p Patience) asleep() time.Duration   { return time.Duration(cmp.Or(p, DefaultPatience)) }
func (p Patience) stopped() time.Duration  { return p.asleep() / 2 }
func (p Patience) cpu() time.Duration      { return p.asleep() * 3 / 2 }
func (p Patience) sampling() time.Duration { return p.asleep() / 20 }
func (p Patience) glancing() time.Duration { return p.asleep() / 5 }

// Times returns a multiple of p.
func (p Patience) Times(factor float64) time.Duration {
	return time.Duration(float64(p.asleep()) * factor)
}

// Symptom is how a process is frozen.
type Symptom string

// The symptoms.
const (
	Stopped  Symptom = "stopped"
	Blocked  Symptom = "blocked"
	Spinning Symptom = "spinning"
)

var explanations = map[Symptom]string{
	Stopped:  "it is stopped by a signal",
	Blocked:  "it sleeps and does not answer",
	Spinning: "it computes without end and does not answer",
}

// Valid reports whether s is one of the symptoms.
func (s Symptom) Valid() bool { return explanations[s] != "" }

// Part is a kind of process of a host.
type Part string

// The parts of a host.
const (
	Guest    Part = "guest"
	VTPM     Part = "swtpm"
	Libvirtd Part = "libvirtd"
	Hub      Part = "hub"
	Launcher Part = "launcher"
)

// Frozen is the error of a part that is frozen.
type Frozen struct {
	Part    Part
	Symptom Symptom
}

func (f *Frozen) Error() string {
	name := string(f.Part)
	if f.Part != VTPM && f.Part != Libvirtd {
		name = "the " + name
	}
	return fmt.Sprintf("%s is frozen: %s", name, explanations[f.Symptom])
}

// Sampler looks at a process. An error is no evidence either way.
type Sampler func(context.Context) (Sample, error)

// Ask runs request, which waits for the process that sample looks at. If the
// process is frozen, Ask ends the request's context and returns a *Frozen.
func (p Patience) Ask(ctx context.Context, part Part, sample Sampler, request func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// Nearly every answer comes before the first sample, and costs only this timer.
	defer time.AfterFunc(p.sampling(), func() {
		if symptom, frozen := p.examine(ctx, sample); frozen {
			cancel(&Frozen{part, symptom})
		}
	}).Stop()
	err := request(ctx)
	if frozen, ok := errors.AsType[*Frozen](context.Cause(ctx)); ok && err != nil {
		return frozen
	}
	return err
}

// examine samples a process until it is found frozen or ctx ends.
func (p Patience) examine(ctx context.Context, sample Sampler) (_ Symptom, frozen bool) {
	e := evidence{patience: p}
	for {
		if s, err := sample(ctx); err == nil {
			if symptom, frozen := e.add(s, time.Now()); frozen {
				return symptom, true
			}
		}
		if !sleep(ctx, p.sampling()) {
			return "", false
		}
	}
}

// Tick waits for the next multiple of interval, and reports false if ctx ends
// first. Watchers then wake together, which keeps an idle host's CPU time low.
func Tick(ctx context.Context, interval time.Duration) bool {
	return sleep(ctx, interval-time.Duration(time.Now().UnixNano())%interval)
}

func sleep(ctx context.Context, d time.Duration) (slept bool) {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
