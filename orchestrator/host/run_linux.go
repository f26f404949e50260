package host

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/orchestrator/internal/diskfull"
	"capsule.example/capsule/orchestrator/internal/hosttpm"
	"capsule.example/capsule/orchestrator/internal/launcher"
	"capsule.example/capsule/runtime/wire"
)

// site is a host while it runs.
type site struct {
	folder
	pinned     pinned
	config     Config
	settings   Settings
	machine    ed25519.PrivateKey
	anchor     *hosttpm.Anchor // nil without a TPM
	operators  []wire.Key
	hubUser    *account // nil unless this is root
	logs       *logQueue
	log        *slog.Logger
	keys       *homeKeys
	runtimeDir string
	driver     string
	launcher   *launcher.Launcher
	self       running
	// told is closed when Config.Ready returns, and nil until it is called.
	told chan struct{}
	// The launcher holds the hub's sockets, so callers queue while a hub restarts.
	callers, guests, metrics, vsock *os.File
}

// Run is the launcher of a host until ctx ends. It then ends the hub and every
// guest, and returns nil.
func Run(ctx context.Context, config Config) (err error) {
	defer func() { err = diskfull.Explain(err) }()
	f, err := folderOf(config.Home, config.Name)
	if err != nil {
		return err
	}
	surviveBrokenPipes()
	if config.log == nil {
		config.log = os.Stderr
	}
	logs := newLogQueue(config.log, f.name)
	defer logs.close()
	s := &site{folder: f, config: config, logs: logs, log: newLogger(logs, f.name, roleLauncher)}
	defer s.awaitReady()
	if _, err := f.merged(config.Settings); err != nil {
		return err
	}
	if err := f.ensureKey(config.Settings); err != nil {
		return err
	}
	if s.pinned, err = s.pin(); err != nil {
		return err
	}
	s.keys = &homeKeys{home: s.home}
	switch _, relation := f.findLauncher(); relation {
	case launcherOwn:
		return f.errRunning()
	case launcherOfLinked:
		return f.errLinked()
	}
	unlock, err := home.TryLock(f.path(runLock))
	if errors.Is(err, home.ErrLocked) {
		return f.errRunning()
	} else if err != nil {
		return err
	}
	defer unlock()
	defer s.closeSockets()
	if err := f.endStrayHub(ctx); err != nil {
		return err
	}
	if err := s.prepare(); err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go watch(ctx, cancel, s.pinned.check)
	err = s.serveWithKey(ctx)
	if moved := s.pinned.check(); moved != nil {
		s.log.Error("the host cannot go on", "cause", moved)
		return moved
	}
	return err
}

func (f folder) errRunning() error {
	return wire.Errorf(wire.Unavailable, "the host %s is already running", f.name).WithHint("stop it first, with `capsule host stop %s`", f.name)
}

func newLogger(w io.Writer, host, role string) *slog.Logger {
	return slog.New(slog.NewJSONHandler(w, nil)).With("host", host, "process", role)
}

// prepare settles the settings and the addresses.
func (s *site) prepare() (err error) {
	if s.settings, err = s.merged(s.config.Settings); err != nil {
		return err
	}
	if info, err := os.Stat(s.path(machineKeyFile)); err == nil && home.Exposed(info) {
		return wire.Errorf(wire.Untrusted, "the machine key of %s is open to other users", s.name).
			WithHint("if nobody has read it, run: chmod 600 %q", s.path(machineKeyFile))
	}
	if s.hubUser, err = s.hubAccount(s.settings.HubUser); err != nil {
		return err
	}
	operator, err := keyring.Open(s.home).OperatorPublic()
	if err != nil {
		return err
	}
	s.operators = append([]wire.Key{operator}, s.settings.Operators...)
	if s.self, err = thisProcess(); err != nil {
		return err
	}
	if s.settings.Listen == "" {
		s.callers, s.settings.Listen, err = listenAnywhere()
	} else if s.callers, s.settings.Listen, err = listen(s.settings.Listen); err != nil {
		return s.explainCopy(err)
	}
	if port, _ := s.settings.vsockPort(); err == nil && port != 0 {
		s.vsock, err = listenVsock(port)
	}
	if err == nil && s.settings.Metrics != "" {
		s.metrics, s.self.Metrics, err = listen(s.settings.Metrics)
	}
	return err
}

// listen returns a listening socket that this process does not accept on.
func listen(address string) (*os.File, string, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, "", wire.Errorf(wire.Failed, "cannot listen on %s: %v", address, cmp.Or(errors.Unwrap(err), err)).
			WithHint("free that address, or choose another with `capsule host start --listen`")
	}
	defer listener.Close()
	file, err := listener.(*net.TCPListener).File()
	return file, listener.Addr().String(), err
}

func (s *site) closeSockets() {
	for _, file := range []*os.File{s.callers, s.guests, s.metrics, s.vsock} {
		if file != nil {
			file.Close()
		}
	}
}

func (s *site) saveStatus() error {
	return home.WriteFile(s.path(statusFile), encodeFile(s.self), 0o600)
}

func (s *site) serve(ctx context.Context) (err error) {
	// The entries of an older release do not say whose processes they are.
	if s.originalRuns() {
		if err := launcher.ForgetProcesses(s.path(launcherDir)); err != nil {
			return err
		}
	}
	// While the status file exists, there may be something for Stop to clear up.
	if err := s.saveStatus(); err != nil {
		return err
	}
	defer s.log.Info("host stopped")
	// Callers queue on the host's address while its launcher is opened again.
	for retries := 0; ; retries-- {
		cleared, err := s.serveFromRuntimeDir(ctx)
		if errors.Is(err, launcher.ErrRuntimeDirLost) {
			retries = reopenAttempts
		} else if err == nil || retries == 0 {
			return s.finish(cleared, err)
		}
		if ctx.Err() != nil {
			return s.finish(cleared, nil)
		}
		s.log.Error("the host makes its sockets again, and its guests were stopped", "cause", err)
	}
}

// reopenAttempts allows for a cleaner that is still at work.
const reopenAttempts = 3

func (s *site) finish(cleared bool, err error) error {
	if cleared && s.pinned.check() == nil {
		return errors.Join(err, home.RemoveFile(s.path(statusFile)))
	}
	return err
}

// openLauncher leaves it to its caller to close the launcher, and then to release the folder.
func (s *site) openLauncher(ctx context.Context) (*launcher.Launcher, *launcher.RuntimeDir, error) {
	dir, err := launcher.HoldRuntimeDir(s.path(launcherDir))
	if err != nil {
		return nil, nil, err
	}
	s.runtimeDir = dir.Path
	l, err := launcher.Open(ctx, s.launcherConfig())
	if err != nil {
		dir.Release()
		return nil, nil, err
	}
	return l, dir, nil
}

// serveFromRuntimeDir serves until ctx ends or a part of the runtime folder is
// removed. It reports whether it has left nothing to clear up.
func (s *site) serveFromRuntimeDir(ctx context.Context) (cleared bool, err error) {
	l, dir, err := s.openLauncher(ctx)
	if err != nil {
		return false, err
	}
	defer dir.Release()
	defer func() {
		failure := l.Close()
		cleared, err = failure == nil, errors.Join(err, failure)
	}()
	if dir.Refusal != nil {
		s.log.Warn("the sockets are in a folder of another name than usual", "folder", dir.Path, "cause", dir.Refusal)
	}
	s.driver = l.Driver()
	s.launcher, s.self.Socket = l, filepath.Join(s.runtimeDir, launcherSocket)
	requests, err := s.listenForHub()
	if err != nil {
		return false, err
	}
	dir.Keep(hubSocket, launcherSocket)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go watch(ctx, cancel, dir.Check)
	failed := make(chan error, 1)
	go func() {
		failed <- l.Serve(requests)
		cancel(nil)
	}()
	if err := s.supervise(ctx); err != nil {
		return false, err
	}
	if cause := context.Cause(ctx); errors.Is(cause, launcher.ErrRuntimeDirLost) {
		return false, cause
	}
	select {
	case err := <-failed:
		return false, err
	default:
		return false, nil
	}
}

func (s *site) launcherConfig() launcher.Config {
	return launcher.Config{
		Dir: s.path(launcherDir), RuntimeDir: s.runtimeDir, MachineKey: s.machine, Anchor: s.anchor, Operators: s.operators,
		LibvirtURI: s.settings.LibvirtURI, HubSocket: filepath.Join(s.runtimeDir, hubSocket), Logger: s.log,
		Processes: s.settings.Driver == processDriver, Patience: s.settings.Limits.patience(),
	}
}

// listenAnywhere picks a port below those that Linux gives to outgoing
// connections, since it must still be free at the next start.
func listenAnywhere() (file *os.File, address string, err error) {
	const first, count, attempts = 20000, 12000, 100
	for range attempts {
		if file, address, err = listen(fmt.Sprintf("127.0.0.1:%d", first+rand.IntN(count))); err == nil {
			break
		}
	}
	return file, address, err
}
