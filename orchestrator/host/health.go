package host

import (
	"context"
	"strings"
	"time"

	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/orchestrator/internal/watchdog"
)

// healthTimeout bounds the wait for a launcher that is only slow.
const healthTimeout = time.Minute

// Examine is Lookup, and also asks a running host for its Problem.
func Examine(ctx context.Context, homeDir, name string) (Status, error) {
	f, err := folderOf(homeDir, name)
	if err != nil {
		return Status{}, err
	}
	status, err := f.status()
	if err == nil && status.Running {
		status.Problem = strings.Join(f.problems(ctx), "; ")
	}
	return status, err
}

func (f folder) problems(ctx context.Context) []string {
	r, err := readFile[running](f.path(statusFile))
	if err != nil {
		return nil // it has just stopped
	}
	ask := control.NewClient(r.Socket).Health
	if r.Socket == "" {
		// A launcher of the first release cannot be asked.
		ask = func(context.Context) (control.Health, error) { return control.Health{}, nil }
	}
	settings, _ := f.settings() // status has read them
	ctx, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	health, err := control.AskHealth(ctx, settings.Limits.patience(), watchdog.PID(r.LauncherPID), ask)
	if err != nil {
		return []string{err.Error()}
	}
	if len(health.Problems) == 0 && !r.hubAlive() {
		return []string{"the hub has ended, and is being started again"}
	}
	return health.Problems
}

func (l Limits) patience() watchdog.Patience {
	return watchdog.Patience(time.Duration(l.WatchdogSeconds) * time.Second)
}
