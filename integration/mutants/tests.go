//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A mutant may loop, block or allocate without end. Each counts as a failure.
const (
	// A test may take slowdown times what it took without a mutant, and a margin.
	slowdown   = 4
	cpuMargin  = 2 * time.Second
	wallMargin = 45 * time.Second
	maxMemory  = 2 << 30
	// recordTimeout is for a test without a mutant.
	recordTimeout = 20 * time.Minute
)

// All schedules of the simulation would take too long for each mutant.
const (
	simulation      = "TestSimulation"
	simulationSeeds = 12
)

// A test is one top-level test, the seeds of one fuzz target, or one schedule of
// the simulation.
type test struct {
	binary, dir, name string
	args              []string

	// reaches holds the ids of the mutants under which the test would run otherwise.
	reaches   map[int]bool
	cpu, wall time.Duration
}

// buildTests compiles each target's tests once, with all mutants in them.
func buildTests(ctx context.Context, work, overlay string, targets []target, skip *regexp.Regexp) (tests []*test, err error) {
	args := []string{"test", "-c", "-vet=off", "-overlay", overlay, "-o", work + "/"}
	for _, t := range targets {
		args = append(args, "./"+t.dir)
	}
	if output, err := exec.CommandContext(ctx, "go", args...).CombinedOutput(); err != nil {
		return nil, fmt.Errorf("building the tests: %w\n%s", err, output)
	}
	for _, t := range targets {
		binary := filepath.Join(work, filepath.Base(t.dir)+".test")
		list := exec.CommandContext(ctx, binary, "-test.list", "^(Test|Fuzz)")
		list.Dir = t.dir
		names, err := list.Output()
		if err != nil {
			return nil, fmt.Errorf("listing the tests of %s: %w", t.dir, err)
		}
		for name := range strings.FieldsSeq(string(names)) {
			selected := "-test.run=^" + name + "$"
			switch {
			case skip != nil && skip.MatchString(name):
			case name == simulation:
				for seed := 1; seed <= simulationSeeds; seed++ {
					flag := fmt.Sprintf("-seed=%d", seed)
					tests = append(tests, &test{binary: binary, dir: t.dir, name: name + " " + flag, args: []string{selected, flag}})
				}
			default:
				tests = append(tests, &test{binary: binary, dir: t.dir, name: name, args: []string{selected}})
			}
		}
	}
	return tests, nil
}

func (t *test) command(ctx context.Context, variable, value string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, t.binary, append([]string{"-test.short", "-test.failfast"}, t.args...)...)
	// Tests that crash leave their temporary files in the folder that is removed.
	cmd.Dir, cmd.Env = t.dir, append(os.Environ(), variable+"="+value, "TMPDIR="+filepath.Dir(t.binary))
	return cmd
}

// record runs t without a mutant, to learn what it costs and reaches.
func (t *test) record(ctx context.Context) error {
	list := t.binary + "." + t.name
	if err := os.WriteFile(list, nil, 0o600); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, recordTimeout)
	defer cancel()
	cmd, start := t.command(ctx, reachedVariable, list), time.Now()
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s of %s fails without a mutant: %w\n%s", t.name, t.dir, err, output)
	}
	t.cpu, t.wall = cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime(), time.Since(start)
	ids, err := os.ReadFile(list)
	if err != nil {
		return err
	}
	t.reaches = map[int]bool{}
	for field := range bytes.FieldsSeq(ids) {
		id, err := strconv.Atoi(string(field))
		if err != nil {
			return err
		}
		t.reaches[id] = true
	}
	return nil
}

// kills reports whether t fails under m.
func (t *test) kills(ctx context.Context, m *mutant) (bool, error) {
	limited, cancel := context.WithTimeout(ctx, slowdown*t.wall+wallMargin)
	defer cancel()
	cmd := t.command(limited, activeVariable, strconv.Itoa(m.id))
	if err := cmd.Start(); err != nil {
		return false, err
	}
	seconds := uint64((slowdown*t.cpu + cpuMargin).Seconds())
	for resource, limit := range map[int]uint64{unix.RLIMIT_CPU: seconds, unix.RLIMIT_DATA: maxMemory} {
		// The test may have ended already.
		_ = unix.Prlimit(cmd.Process.Pid, resource, &unix.Rlimit{Cur: limit, Max: limit}, nil)
	}
	err := cmd.Wait()
	if _, failed := errors.AsType[*exec.ExitError](err); failed {
		return true, ctx.Err()
	}
	return false, err
}

// try runs the tests that reach m, in order, until one fails.
func (m *mutant) try(ctx context.Context, tests []*test) error {
	for _, t := range tests {
		if !t.reaches[m.id] {
			continue
		}
		m.reached = true
		if killed, err := t.kills(ctx, m); err != nil {
			return err
		} else if killed {
			m.killer = t.name
			break
		}
	}
	return nil
}

func (m *mutant) fate() string {
	switch {
	case m.killer != "":
		return "killed by " + m.killer
	case m.reached:
		return "survives"
	}
	return "survives, since no test reaches it"
}
