//go:build linux

package hypervisor

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"capsule.example/capsule/orchestrator/internal/watchdog"
)

func TestALibvirtdThatWaitsForPolkitIsNotFrozen(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		slow   uint32
		frozen bool
	}{"polkit is slow": {procAuthPolkit, false}, "libvirtd is deadlocked": {procAuthList, true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			reached, reach := context.WithCancel(t.Context())
			defer reach()
			e, _ := fakeLibvirtd(t, func(procedure uint32) ([]uint32, bool) {
				if procedure == c.slow {
					reach()
					<-t.Context().Done()
				}
				return []uint32{1, authPolkit}, false
			})
			subject := (&otherDaemon{endpoint: e}).subject()
			subject.PID = func() watchdog.PID { return 0 } // or it would be this test, which is not asleep
			watch := watchdog.NewMonitor(watchdog.Patience(time.Second/2), slog.New(slog.DiscardHandler)).Watch(subject)
			defer watch.Stop()
			<-reached.Done()
			wait := 2 * time.Second
			if c.frozen {
				wait = time.Minute
			}
			select {
			case <-watch.Responsive().Done():
			case <-time.After(wait):
			}
			if frozen := watch.Responsive().Err() != nil; frozen != c.frozen {
				t.Errorf("frozen is %v", frozen)
			}
		})
	}
}

func TestTheDaemonBehindSystemdsSocketIsFound(t *testing.T) {
	run := t.TempDir()
	must(0, os.WriteFile(filepath.Join(run, "libvirtd.pid"), []byte("41"), 0o600))
	must(0, os.WriteFile(filepath.Join(run, "virtqemud.pid"), []byte("42\n"), 0o600))
	for socket, want := range map[string]int{"libvirt-sock": 41, "virtqemud-sock": 42, "virtxend-sock": 0} {
		if got := readPIDFile(filepath.Join(run, "libvirt", socket)); got != want {
			t.Errorf("%s: got %d, want %d", socket, got, want)
		}
	}
}
