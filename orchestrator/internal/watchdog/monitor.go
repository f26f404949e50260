package watchdog

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
)

// Monitor watches the processes of a host, and keeps count of those that were
// replaced.
type Monitor struct {
	Patience
	log *slog.Logger

	mu       sync.Mutex
	watches  map[*Watch]struct{}
	replaced map[Part]uint64
}

// NewMonitor returns a monitor that watches nothing yet.
func NewMonitor(patience Patience, log *slog.Logger) *Monitor {
	return &Monitor{
		Patience: patience, log: log,
		watches: map[*Watch]struct{}{}, replaced: map[Part]uint64{Guest: 0, VTPM: 0, Libvirtd: 0, Hub: 0},
	}
}

// Replaced logs and counts a process that is ended because it is frozen.
func (m *Monitor) Replaced(frozen *Frozen, attributes ...any) {
	m.mu.Lock()
	m.replaced[frozen.Part]++
	m.mu.Unlock()
	m.log.With(attributes...).Error("a frozen process will be replaced", "part", frozen.Part, "cause", frozen)
}

// Replacements returns the counts of Replaced.
func (m *Monitor) Replacements() map[Part]uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return maps.Clone(m.replaced)
}

// Problems says, each once, what is frozen or fails its probe now.
func (m *Monitor) Problems(ctx context.Context) (problems []string) {
	m.mu.Lock()
	watches := slices.Collect(maps.Keys(m.watches))
	m.mu.Unlock()
	found := make([]error, len(watches))
	var looking sync.WaitGroup
	for i, w := range watches {
		looking.Go(func() { found[i] = w.problem(ctx) })
	}
	looking.Wait()
	for _, err := range found {
		if err != nil {
			problems = append(problems, err.Error())
		}
	}
	slices.Sort(problems)
	return slices.Compact(problems)
}
