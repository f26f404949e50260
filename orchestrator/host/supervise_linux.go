package host

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/orchestrator/internal/hub"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

const (
	firstRestart   = 50 * time.Millisecond
	longestRestart = 5 * time.Second
	// stableAfter is how long a hub must run for the back-off to start anew.
	stableAfter = 2 * time.Second
	// hubExitTimeout is how long a hub may take to end before it is killed.
	hubExitTimeout = 10 * time.Second
	startTimeout   = 3 * time.Minute
)

// The defaults of Limits and Installer.
const (
	defaultGuestMiB    = 1024
	defaultDiskMiB     = 256
	defaultIdleSeconds = 300
	defaultPool        = 1
	defaultQuota       = 100
)

// opStanding is all that a hub asks of the launcher's process beside package
// control: it cannot read the home.
const opStanding = wire.Op[wire.Key, hub.Standing]("standing")

// supervise keeps a hub running until ctx ends. Only the first must start.
func (s *site) supervise(ctx context.Context) error {
	wait := firstRestart
	for ctx.Err() == nil {
		began := time.Now()
		err := s.runOneHub(ctx)
		if ctx.Err() != nil {
			break
		} else if s.self.HubPID == 0 {
			return err
		}
		if time.Since(began) > stableAfter {
			wait = firstRestart
		}
		s.log.Error("the hub ended, and will be started again", "cause", err)
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
		wait = min(2*wait, longestRestart)
	}
	return nil
}

func (s *site) runOneHub(ctx context.Context) (err error) {
	orders, err := s.orders()
	if err != nil {
		return err
	}
	dir, err := s.openHubDir()
	if err != nil {
		return err
	}
	defer dir.Close()
	// A pipe keeps the launcher's log file and terminal out of the hub's hands.
	stderr := &lineWriter{to: s.logs}
	defer stderr.endLine()
	command := &exec.Cmd{Stderr: stderr, ExtraFiles: []*os.File{s.callers, s.guests, dir, s.metrics, s.vsock}, WaitDelay: hubExitTimeout}
	line, err := s.startChild(roleHub, command)
	if err != nil {
		return err
	}
	defer func() {
		line.Close() // which tells the hub to end
		defer time.AfterFunc(hubExitTimeout, func() { _ = command.Process.Kill() }).Stop()
		err = cmp.Or(err, command.Wait())
	}()
	var ready atomic.Bool
	defer s.launcher.WatchHub(command.Process.Pid, &ready, func() { _ = command.Process.Kill() })()
	starting, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	if err := awaitChild(starting, roleHub, line, orders); err != nil {
		return err
	}
	ready.Store(true)
	if err := s.announce(command.Process.Pid); err != nil {
		return err
	}
	handlers := wire.Handlers{}
	opStanding.Handle(handlers, s.standing)
	_ = hosting.Serve(ctx, line, handlers, 1<<10) // how the hub exits says more
	return nil
}

// announce remembers the settings only now that they are known to work.
func (s *site) announce(hubPID int) error {
	s.self.HubStart = startOf(hubPID)
	if s.self.HubPID != 0 {
		s.self.HubPID = hubPID
		if err := s.saveStatus(); err != nil {
			s.log.Error("could not record the new hub", "cause", err)
		}
		return nil
	}
	if err := home.WriteFile(s.path(settingsFile), encodeFile(s.settings), 0o600); err != nil {
		return err
	}
	s.self.HubPID = hubPID
	err := s.saveStatus()
	var status Status
	if err == nil {
		status, err = s.status()
	}
	if err != nil {
		s.self.HubPID = 0
		return err
	}
	s.log.Info("host ready", "listen", s.settings.Listen, "machine", status.Machine, "driver", s.driver, "hub_pid", hubPID)
	if s.config.Ready != nil {
		// It may print, to a reader that has stalled.
		s.told = make(chan struct{})
		go func() {
			defer close(s.told)
			s.config.Ready(status)
		}()
	}
	return nil
}

func (s *site) awaitReady() {
	if s.told != nil {
		awaitOutput(s.told)
	}
}

// orders gives each hub a key of its own.
func (s *site) orders() (hubOrders, error) {
	_, key, keyErr := ed25519.GenerateKey(nil)
	allowed, allowedErr := s.settings.allowed()
	var machine syscall.Sysinfo_t
	if err := errors.Join(keyErr, allowedErr, syscall.Sysinfo(&machine)); err != nil {
		return hubOrders{}, err
	}
	fleet, err := s.fleetOrders(policies.KeyOf(key))
	if err != nil {
		return hubOrders{}, err
	}
	limits := s.settings.Limits
	return hubOrders{
		Name: s.name, Driver: s.driver, User: s.hubUser, Metrics: s.metrics != nil, Vsock: s.vsock != nil, Allowed: allowed, ImageSigners: s.settings.ImageSigners,
		Launcher: filepath.Join(s.runtimeDir, launcherSocket), Fleet: fleet, Patience: limits.patience(),
		Key: key, Certificate: wire.Sign(s.machine, hubapi.HubCertificate{Machine: policies.KeyOf(s.machine), Hub: policies.KeyOf(key)}),
		Limits: hub.Limits{
			MemoryMiB: cmp.Or(limits.MemoryMiB, int(float64(machine.Totalram)*float64(machine.Unit)/2/(1<<20))),
			GuestMiB:  cmp.Or(limits.GuestMiB, defaultGuestMiB),
			DiskBytes: int64(cmp.Or(limits.DiskMiB, defaultDiskMiB)) << 20,
			Idle:      time.Duration(cmp.Or(limits.IdleSeconds, defaultIdleSeconds)) * time.Second,
			Pool:      *cmp.Or(limits.Pool, new(defaultPool)),
		},
	}, nil
}

func (s *site) standing(_ context.Context, key wire.Key) (hub.Standing, error) {
	if slices.Contains(s.operators, key) {
		return hub.Standing{Operator: true, Installer: true}, nil
	}
	for _, installer := range s.settings.Installers {
		if installer.Key == key {
			return hub.Standing{Installer: true, Capsules: cmp.Or(installer.Capsules, defaultQuota)}, nil
		}
	}
	return hub.Standing{Installer: s.keys.has(key)}, nil
}
