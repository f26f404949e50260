package host

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"syscall"
	"time"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/runtime/wire"
)

const (
	// stopTimeout is how long a launcher may take to end its guests.
	stopTimeout  = 2 * time.Minute
	pollInterval = 20 * time.Millisecond
)

// launcherOrders is a Config for a launcher in the background.
type launcherOrders struct {
	Home, Name string
	Settings   Settings
}

// Start runs a host in the background, and returns once it answers. A host that
// runs already is left as it is, and is an error only if its settings differ.
func Start(ctx context.Context, config Config) (Status, error) {
	f, err := folderOf(config.Home, config.Name)
	if err != nil {
		return Status{}, err
	}
	if _, err := f.merged(config.Settings); err != nil {
		return Status{}, err
	}
	if err := f.ensureKey(config.Settings); err != nil {
		return Status{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	unlock, err := home.Lock(ctx, f.path(startLock))
	if err != nil {
		return Status{}, err
	}
	defer unlock()
	// A launcher in the foreground may be on its way up or down.
	for {
		status, err := f.status()
		// A key in a TPM is yet to be made by the launcher.
		if err != nil && wire.CodeOf(err) != wire.NotFound {
			return status, err
		} else if status.Running {
			return status, f.checkSame(config.Settings)
		}
		if release, err := home.TryLock(f.path(runLock)); err == nil {
			release()
			break
		} else if !errors.Is(err, home.ErrLocked) {
			return Status{}, err
		}
		if _, relation := f.findLauncher(); relation == launcherOfLinked {
			return Status{}, f.errLinked()
		}
		if sleep(ctx) != nil {
			return Status{}, f.errRunning()
		}
	}
	if err := f.detach(ctx, config.Settings); err != nil {
		return Status{}, err
	}
	return f.status()
}

func sleep(ctx context.Context) error {
	select {
	case <-time.After(pollInterval):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (f folder) checkSame(given Settings) error {
	now, err := f.settings()
	if err != nil {
		return err
	}
	wanted := given.over(now)
	if asked, err := net.ResolveTCPAddr("tcp", wanted.Listen); err == nil {
		if actual, err := net.ResolveTCPAddr("tcp", now.Listen); err == nil && (asked.Port == 0 || asked.Port == actual.Port) &&
			(asked.IP.Equal(actual.IP) || actual.IP.IsUnspecified() && (asked.IP == nil || asked.IP.IsUnspecified())) {
			wanted.Listen = now.Listen
		}
	}
	if !bytes.Equal(encodeFile(wanted), encodeFile(now)) {
		return wire.Errorf(wire.Failed, "the host %s is already running, with other settings", f.name).
			WithHint("stop it first, with `capsule host stop %s`", f.name)
	}
	return nil
}

func (f folder) detach(ctx context.Context, settings Settings) error {
	log, err := openLog(f.path(logFile))
	if err != nil {
		return err
	}
	defer log.Close()
	command := &exec.Cmd{Stderr: log}
	line, err := f.startChild(roleLauncher, command)
	if err != nil {
		return err
	}
	defer line.Close()
	if err := awaitChild(ctx, roleLauncher, line, launcherOrders{string(f.home), f.name, settings}); err != nil {
		_ = command.Process.Signal(syscall.SIGTERM)
		defer time.AfterFunc(stopTimeout, func() { _ = command.Process.Kill() }).Stop()
		_ = command.Wait() // err says more than its status
		failure := wire.AsError(fmt.Errorf("the host %s did not start: %w", f.name, err))
		if failure.Hint == "" {
			failure = failure.WithHint("see %q, and run `capsule doctor`", f.path(logFile))
		}
		return failure
	}
	go command.Wait() //nolint:errcheck // only so that a long-lived caller keeps no zombie
	return nil
}

// runDetached is the launcher's process in the background.
func runDetached(ctx context.Context, line net.Conn) error {
	defer line.Close()
	orders, err := wire.ReadFrame[launcherOrders](line, maxMessage)
	if err != nil {
		return err
	}
	// Whoever started the host may have gone, and it runs all the same.
	report := func(err error) {
		_ = wire.WriteFrame(line, readiness{Error: wire.AsError(err)})
		line.Close()
	}
	f, err := folderOf(orders.Home, orders.Name)
	if err != nil {
		return err
	}
	log := rotatingLog{file: os.Stderr, path: f.path(logFile)}
	err = Run(ctx, Config{Home: orders.Home, Name: orders.Name, Settings: orders.Settings, log: log, Ready: func(Status) { report(nil) }})
	if err != nil {
		report(err)
	}
	return err
}

// Stop ends a host and its guests, and whatever a killed launcher has left. A
// host that does not run is no error.
func Stop(ctx context.Context, homeDir, name string) error {
	f, err := folderOf(homeDir, name)
	if err != nil {
		return err
	}
	if _, err := f.status(); wire.CodeOf(err) == wire.NotFound {
		if f.name == DefaultName {
			return nil
		}
		return err
	}
	if _, relation := f.findLauncher(); relation == launcherOfLinked {
		return nil
	}
	unlockStart, err := home.Lock(ctx, f.path(startLock))
	if err != nil {
		return err
	}
	defer unlockStart()
	unlock, err := f.endLauncher(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	if _, err := os.Stat(f.path(statusFile)); errors.Is(err, fs.ErrNotExist) || f.originalRuns() {
		return nil
	}
	if err := f.endStrayHub(ctx); err != nil {
		return err
	}
	return f.clearUp(ctx)
}

// endStrayHub ends the hub of a launcher that was killed, which would otherwise
// keep the address for a moment. The caller holds runLock.
func (f folder) endStrayHub(ctx context.Context) error {
	left := f.recorded()
	if f.relationOf(left) != launcherEnded {
		return nil
	}
	err := signalIf(left.HubPID, left.hubAlive, syscall.SIGKILL)
	for err == nil && left.hubAlive() {
		err = sleep(ctx)
	}
	return err
}

// endLauncher returns holding the lock that only a running launcher holds.
func (f folder) endLauncher(ctx context.Context) (unlock func(), err error) {
	var asked running
	for giveUp := time.Now().Add(stopTimeout); ; {
		r, relation := f.findLauncher()
		found := relation == launcherOwn
		if !found && !asked.alive() {
			if unlock, err = home.TryLock(f.path(runLock)); !errors.Is(err, home.ErrLocked) {
				return unlock, err
			}
		}
		if found && r.LauncherPID == os.Getpid() {
			return nil, wire.Errorf(wire.Invalid, "the host %s runs in this process", f.name).WithHint("end the context of Run")
		} else if found && r.Start != asked.Start {
			if asked = r; r.signal(syscall.SIGTERM) != nil {
				return nil, wire.Errorf(wire.Denied, "the host %s runs as another user", f.name).WithHint("stop it as that user")
			}
			// A stopped process acts on no signal.
			_ = r.signal(syscall.SIGCONT)
		}
		if time.Now().After(giveUp) {
			_ = asked.signal(syscall.SIGKILL)
		}
		if err := sleep(ctx); err != nil {
			return nil, err
		}
	}
}

// clearUp opens and closes a launcher, which ends what the last one left.
func (f folder) clearUp(ctx context.Context) error {
	settings, err := f.settings()
	if err != nil {
		return err
	}
	s := &site{folder: f, settings: settings}
	// It boots no guest, so any key will do, and no TPM is needed.
	if _, s.machine, err = ed25519.GenerateKey(nil); err != nil {
		return err
	}
	l, dir, err := s.openLauncher(ctx)
	if err == nil {
		err = l.Close()
		dir.Release()
	}
	if err != nil {
		return fmt.Errorf("clear up after the host %s: %w", f.name, err)
	}
	return home.RemoveFile(f.path(statusFile))
}
