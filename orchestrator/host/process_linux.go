package host

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"

	"capsule.example/capsule/orchestrator/internal/proc"
)

// startOf names a live process for good: its pid may be given to another, also
// after a reboot. It is empty for a process that has ended.
func startOf(pid int) string {
	process, findErr := proc.Find(pid)
	boot, bootErr := os.ReadFile("/proc/sys/kernel/random/boot_id")
	status, statusErr := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	// A zombie's other threads may still hold its files.
	ended := bytes.Contains(status, []byte("\nState:\tZ")) && bytes.Contains(status, []byte("\nThreads:\t1\n"))
	if errors.Join(findErr, bootErr, statusErr) != nil || ended {
		return ""
	}
	return fmt.Sprintf("%s %d %d", strings.TrimSpace(string(boot)), pid, process.Start)
}

func thisProcess() (running, error) {
	r := running{LauncherPID: os.Getpid(), Start: startOf(os.Getpid())}
	if r.Start == "" {
		return r, errors.New("a host needs /proc")
	}
	return r, nil
}

func (r running) alive() bool { return r.Start != "" && startOf(r.LauncherPID) == r.Start }

func (r running) hubAlive() bool { return r.HubStart != "" && startOf(r.HubPID) == r.HubStart }

func (r running) signal(signal syscall.Signal) error { return signalIf(r.LauncherPID, r.alive, signal) }

// signalIf checks once it holds a pidfd, so that the pid cannot change hands in between.
func signalIf(pid int, alive func() bool, signal syscall.Signal) error {
	if pid <= 0 {
		return nil
	}
	process, err := os.FindProcess(pid)
	if err != nil {
		return err
	}
	defer process.Release() //nolint:errcheck // it cannot fail on Linux
	if !alive() {
		return nil
	}
	if err := process.Signal(signal); !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	return nil
}
