package watchdog

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

// Subject is a process for a Monitor to watch.
type Subject struct {
	Part Part
	// PID returns 0 if the process is not known. Its silence then counts as sleep.
	PID func() PID
	// Probe, if set, asks it something that it can answer by itself, every Interval.
	// Without one it is frozen only if it is stopped.
	Probe    func(context.Context) error
	Interval time.Duration
	// Waiting, if set, reports whether another process holds up its answer.
	Waiting func() bool
	// Replace ends the process. If it is nil, the process is not ours to end, and
	// is reported until Probe succeeds.
	Replace func(*Frozen)
}

// Watch is the watch over one Subject.
type Watch struct {
	monitor *Monitor
	subject Subject
	stop    context.CancelFunc
	done    chan struct{}
	needed  atomic.Int64

	mu sync.Mutex
	// failure is that of the last probe, for a subject that is only reported.
	failure error
	// responsive ends when the subject is found frozen.
	responsive context.Context
	freeze     context.CancelCauseFunc
}

// Watch watches a subject until Stop.
func (m *Monitor) Watch(subject Subject) *Watch {
	ctx, stop := context.WithCancel(context.Background())
	w := &Watch{monitor: m, subject: subject, stop: stop, done: make(chan struct{})}
	w.responsive, w.freeze = context.WithCancelCause(context.Background())
	m.mu.Lock()
	m.watches[w] = struct{}{}
	m.mu.Unlock()
	go w.run(ctx)
	return w
}

// Stop ends the watch. Replace is not called after it has returned.
func (w *Watch) Stop() {
	w.stop()
	<-w.done
	w.monitor.mu.Lock()
	defer w.monitor.mu.Unlock()
	delete(w.monitor.watches, w)
}

// Need says that someone waits for the subject until done, so that it is probed
// ahead of its interval.
func (w *Watch) Need() (done func()) {
	w.needed.Add(1)
	return func() { w.needed.Add(-1) }
}

// Responsive returns a context that ends, with a *Frozen as its cause, when a
// subject that cannot be replaced is found frozen.
func (w *Watch) Responsive() context.Context {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.responsive
}

func (w *Watch) problem(ctx context.Context) error {
	if frozen := context.Cause(w.Responsive()); frozen != nil {
		return frozen
	}
	if w.monitor.StaysStopped(ctx, w.subject.PID()) {
		return &Frozen{w.subject.Part, Stopped}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.failure
}

func (w *Watch) run(ctx context.Context) {
	defer close(w.done)
	m, s := w.monitor, w.subject
	glance := m.glancing()
	if s.Probe == nil {
		glance = m.asleep() // there are many such, and whoever needs one asks it
	}
	for probed := time.Now(); Tick(ctx, glance); {
		request := w.awaitContinued
		if !s.PID().suspended() {
			if s.Probe == nil || time.Since(probed) < w.interval() {
				continue
			}
			request = s.Probe
		}
		err := m.Ask(ctx, s.Part, w.sample, request)
		probed = time.Now()
		frozen, isFrozen := errors.AsType[*Frozen](err)
		switch {
		case ctx.Err() != nil:
		case s.Replace == nil && isFrozen:
			w.report(ctx, frozen)
		case s.Replace == nil:
			w.mu.Lock()
			w.failure = err
			w.mu.Unlock()
		case isFrozen:
			s.Replace(frozen)
		}
	}
}

func (w *Watch) interval() time.Duration {
	if w.needed.Load() > 0 {
		return min(w.subject.Interval, w.monitor.Times(0.5))
	}
	return w.subject.Interval
}

func (w *Watch) sample(ctx context.Context) (sample Sample, err error) {
	sample.State = Asleep
	if pid := w.subject.PID(); pid != 0 {
		sample, err = pid.Sample(ctx)
	}
	sample.Waiting = w.subject.Waiting != nil && w.subject.Waiting()
	return sample, err
}

func (w *Watch) awaitContinued(ctx context.Context) error {
	for w.subject.PID().suspended() && sleep(ctx, w.monitor.sampling()) {
	}
	return ctx.Err()
}

// report returns when the subject answers again.
func (w *Watch) report(ctx context.Context, frozen *Frozen) {
	m := w.monitor
	w.freeze(frozen)
	m.log.Error("a process is frozen, and this host may not replace it", "part", frozen.Part, "cause", frozen)
	for w.subject.Probe(ctx) != nil {
		if !sleep(ctx, m.glancing()) {
			return
		}
	}
	w.mu.Lock()
	w.responsive, w.freeze = context.WithCancelCause(context.Background())
	w.failure = nil
	w.mu.Unlock()
	m.log.Info("a frozen process answers again", "part", frozen.Part)
}
