package hub

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/runtime/wire"
)

const (
	// healthTimeout leaves the watchdog the time for a verdict on the launcher.
	healthTimeout = 20 * time.Second
	// launcherProbeGap is in units of the watchdog's patience.
	launcherProbeGap = 3
)

// watchLauncher only reports: a hub has no power over its launcher.
func (h *Hub) watchLauncher() {
	config := h.config.Watchdog
	subject := watchdog.Subject{Part: watchdog.Launcher, PID: func() watchdog.PID { return config.LauncherPID }}
	if config.Examiner != nil {
		subject.Probe, subject.Interval = h.probeLauncher, config.Patience.Times(launcherProbeGap)
	}
	h.launcherWatch = watchdog.NewMonitor(config.Patience, h.log).Watch(subject)
	context.AfterFunc(h.ctx, h.launcherWatch.Stop)
}

func (h *Hub) probeLauncher(ctx context.Context) error {
	if _, err := h.launcher.Info(ctx, wire.ID{}); wire.CodeOf(err) != wire.NotFound {
		return err
	}
	return nil
}

// launcherFrozen is what callers are told in place of waiting.
func launcherFrozen(cause error) error {
	return wire.Errorf(wire.Unavailable, "the host cannot serve: %v", cause).
		WithHint("its operator must restart it, with `capsule host stop` and `capsule host start`")
}

// whileLauncherResponds hangs up on a caller if the launcher is found frozen
// before done. The caller learns the cause when it connects again.
func (h *Hub) whileLauncherResponds(c *caller) (done func() bool, err error) {
	responsive := h.launcherWatch.Responsive()
	if cause := context.Cause(responsive); cause != nil {
		return nil, launcherFrozen(cause)
	}
	return context.AfterFunc(responsive, func() { c.Close() }), nil
}

func (h *Hub) launcherHealth(ctx context.Context) (control.Health, error) {
	config := h.config.Watchdog
	if config.Examiner == nil {
		return control.Health{}, nil
	}
	if frozen := context.Cause(h.launcherWatch.Responsive()); frozen != nil {
		return control.Health{}, frozen
	}
	return control.AskHealth(ctx, config.Patience, config.LauncherPID, config.Examiner.Health)
}

func (h *Hub) serveHealth(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), healthTimeout)
	defer cancel()
	health, err := h.launcherHealth(ctx)
	if err == nil {
		err = h.probeLauncher(ctx)
	}
	if _, recordsErr := h.records.instance(wire.ID{}); wire.CodeOf(recordsErr) != wire.NotFound {
		err = errors.Join(err, recordsErr)
	}
	if err != nil {
		health.Problems = append(health.Problems, err.Error())
	}
	if len(health.Problems) > 0 {
		http.Error(w, strings.Join(health.Problems, "\n"), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

// replacements collects the launcher's counts, which outlast a hub.
type replacements struct{ hub *Hub }

var replacementsDesc = prometheus.NewDesc("capsule_replacements_total", "Frozen processes that were replaced.", []string{"part"}, nil)

func (replacements) Describe(descs chan<- *prometheus.Desc) { descs <- replacementsDesc }

func (r replacements) Collect(metrics chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), openingTimeout)
	defer cancel()
	health, _ := r.hub.launcherHealth(ctx) // the other metrics are still of use
	for part, count := range health.Replacements {
		metrics <- prometheus.MustNewConstMetric(replacementsDesc, prometheus.CounterValue, float64(count), string(part))
	}
}
