package watchdog

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

// share is a part of the time since the request.
func share(age time.Duration, part float64) time.Duration { return time.Duration(float64(age) * part) }

func TestVerdicts(t *testing.T) {
	const never = time.Hour
	for _, c := range []struct {
		name   string
		sample func(age time.Duration) Sample
		want   Symptom
		after  time.Duration
	}{
		{"stopped", func(time.Duration) Sample { return Sample{State: Suspended} }, Stopped, 5 * time.Second},
		{"stopped while it waits for another", func(time.Duration) Sample { return Sample{State: Suspended, Waiting: true} }, Stopped, 5 * time.Second},
		{"deadlocked", func(time.Duration) Sample { return Sample{State: Asleep} }, Blocked, 10 * time.Second},
		{"spinning", func(age time.Duration) Sample { return Sample{State: Runnable, CPU: age} }, Spinning, 15 * time.Second},
		{"spinning on a tenth of a CPU", func(age time.Duration) Sample {
			return Sample{State: Runnable, CPU: share(age, 0.1), Queued: share(age, 0.9)}
		}, Spinning, 150 * time.Second},
		{"spinning with much to do", func(age time.Duration) Sample { return Sample{State: Runnable, CPU: age, Weight: 4} }, Spinning, time.Minute},
		{"sleeping and computing in turn", func(age time.Duration) Sample { return Sample{State: Asleep, CPU: age / 2} }, Blocked, 12 * time.Second},
		{"deadlocked after a slow write", func(age time.Duration) Sample {
			return Sample{State: Asleep, Waiting: age < time.Minute}
		}, Blocked, 70 * time.Second},

		{"without a CPU", func(time.Duration) Sample { return Sample{State: Runnable} }, "", never},
		{"queued whenever it is not looked at", func(age time.Duration) Sample { return Sample{State: Asleep, Queued: age} }, "", never},
		{"throttled with signals", func(age time.Duration) Sample { return Sample{State: Suspended, CPU: share(age, 0.001)} }, "", never},
		{"waiting for the disk", func(time.Duration) Sample { return Sample{State: InKernel} }, "", never},
		{"waiting for another part", func(time.Duration) Sample { return Sample{State: Asleep, Waiting: true} }, "", never},
		{"working through a long job", func(age time.Duration) Sample {
			return Sample{State: Runnable, CPU: age, Progress: uint64(age / (10 * time.Second))}
		}, "", never},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				began := time.Now()
				got := askFor(t, never, func(context.Context) (Sample, error) { return c.sample(time.Since(began)), nil })
				if took := time.Since(began); got != c.want || took < c.after || took > c.after+time.Second {
					t.Errorf("got %q after %v, want %q after %v", got, took, c.want, c.after)
				}
			})
		})
	}
}

// askFor makes a request that is answered after a while.
func askFor(t *testing.T, while time.Duration, sample Sampler) Symptom {
	err := DefaultPatience.Ask(t.Context(), Guest, sample, func(ctx context.Context) error {
		sleep(ctx, while)
		return ctx.Err()
	})
	if frozen, ok := errors.AsType[*Frozen](err); ok {
		return frozen.Symptom
	} else if err != nil {
		t.Fatal(err)
	}
	return ""
}

// A paused machine may also book the pause as CPU time.
func TestAPauseOfTheWholeMachineIsNoEvidence(t *testing.T) {
	const pause = 24 * time.Hour
	for _, after := range []Sample{{State: Suspended}, {State: Asleep}, {State: Runnable, CPU: pause}} {
		e, now := evidence{}, time.Now()
		e.add(Sample{State: after.State}, now)
		if symptom, frozen := e.add(after, now.Add(pause)); frozen {
			t.Errorf("%+v is taken for %s", after, symptom)
		}
	}
}

func TestAProcessThatCannotBeSampledIsNotFrozen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if got := askFor(t, time.Hour, func(context.Context) (Sample, error) { return Sample{State: Asleep}, errors.New("hidden") }); got != "" {
			t.Error(got)
		}
	})
}

func TestAQuickAnswerTakesNoSample(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		askFor(t, 100*time.Millisecond, func(context.Context) (Sample, error) {
			t.Error("it was sampled")
			return Sample{}, nil
		})
		time.Sleep(time.Hour)
	})
}
