package watchdog

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

const brief = Patience(200 * time.Millisecond)

func start(t *testing.T, script string) (PID, func(syscall.Signal)) {
	command := exec.Command("sh", "-c", script)
	if err := command.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = command.Process.Kill()
		_ = command.Wait()
	})
	return PID(command.Process.Pid), func(signal syscall.Signal) { _ = command.Process.Signal(signal) }
}

func silent(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

func TestRealProcesses(t *testing.T) {
	t.Parallel()
	for want, script := range map[Symptom]string{Stopped: "kill -STOP $$", Blocked: "exec sleep 600", Spinning: "while :; do :; done"} {
		t.Run(string(want), func(t *testing.T) {
			t.Parallel()
			pid, _ := start(t, script)
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
			defer cancel()
			err := brief.Ask(ctx, Hub, pid.Sample, silent)
			if frozen, ok := errors.AsType[*Frozen](err); !ok || frozen.Symptom != want {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestAStoppedProcessIsReportedAndThenReplaced(t *testing.T) {
	t.Parallel()
	pid, signal := start(t, "exec sleep 600")
	subject := Subject{Part: Hub, PID: func() PID { return pid }}
	replaced := make(chan *Frozen, 1)
	subject.Replace = func(frozen *Frozen) {
		signal(syscall.SIGCONT)
		replaced <- frozen
	}
	patient := NewMonitor(Patience(time.Hour), slog.New(slog.DiscardHandler))
	defer patient.Watch(subject).Stop()
	if problems := patient.Problems(t.Context()); len(problems) > 0 {
		t.Fatal(problems)
	}
	signal(syscall.SIGSTOP)
	for !pid.suspended() {
		time.Sleep(time.Millisecond)
	}
	const want = "the hub is frozen: it is stopped by a signal"
	if problems := patient.Problems(t.Context()); !slices.Equal(problems, []string{want}) {
		t.Errorf("the problems are %q", problems)
	}
	defer NewMonitor(brief, slog.New(slog.DiscardHandler)).Watch(subject).Stop()
	if frozen := <-replaced; frozen.Error() != want {
		t.Errorf("it was replaced as %v", frozen)
	}
}

func TestWhatMayNotBeReplacedIsReportedUntilItAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		var deaf atomic.Bool
		var probes atomic.Int64
		m := NewMonitor(0, slog.New(slog.NewTextHandler(&log, nil)))
		w := m.Watch(Subject{Part: Libvirtd, PID: func() PID { return 0 }, Interval: time.Hour, Probe: func(ctx context.Context) error {
			for probes.Add(1); deaf.Load() && sleep(ctx, time.Second); {
			}
			return ctx.Err()
		}})
		deaf.Store(true)
		if time.Sleep(time.Minute); probes.Load() != 0 {
			t.Error("it was probed though nobody needs it")
		}
		done := w.Need()
		<-w.Responsive().Done()
		done()
		if problems := m.Problems(t.Context()); !slices.Equal(problems, []string{"libvirtd is frozen: it sleeps and does not answer"}) {
			t.Errorf("the problems are %q", problems)
		}
		time.Sleep(time.Minute)
		deaf.Store(false)
		time.Sleep(time.Minute)
		if problems := m.Problems(t.Context()); len(problems) > 0 || w.Responsive().Err() != nil {
			t.Errorf("it answers, and the problems are %q", problems)
		}
		w.Stop()
		if strings.Count(log.String(), "may not replace") != 1 || !strings.Contains(log.String(), "answers again") || m.Replacements()[Libvirtd] != 0 {
			t.Errorf("the counts are %v, and the log is:\n%s", m.Replacements(), &log)
		}
	})
}
