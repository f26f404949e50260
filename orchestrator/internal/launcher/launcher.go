//go:build linux

package launcher

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"capsule.example/capsule/orchestrator/internal/hosttpm"
	"capsule.example/capsule/orchestrator/internal/hypervisor"
	"capsule.example/capsule/orchestrator/internal/proc"
	"capsule.example/capsule/orchestrator/internal/swtpm"
	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/runtime/wire"
)

// Config configures a Launcher.
type Config struct {
	// Dir holds all that lasts. It may be any path, and only this user enters it.
	Dir string
	// RuntimeDir holds sockets, and is removed by Close. It comes from
	// MakeRuntimeDir(Dir), which is also the default.
	RuntimeDir string
	// MachineKey certifies each vTPM, and names the Operators in the certificate.
	MachineKey ed25519.PrivateKey
	Operators  []wire.Key
	// Anchor, on a host with a TPM, keeps vTPM state secret and fresh.
	Anchor *hosttpm.Anchor
	// Processes runs guests as sandboxed processes, with no hypervisor. The
	// program must then call sandbox.RunChild first thing in main.
	Processes bool
	// LibvirtURI names an existing libvirtd. Empty means a private one.
	LibvirtURI string
	// GuestUser runs the private libvirtd when the launcher is root; see
	// hypervisor.GuestUser for the default.
	GuestUser string
	// HubSocket is the unix socket that guests' streams to wire.PortHub go to.
	// A hub of another user must not be able to write to its folder, or it could
	// point the launcher at any socket.
	HubSocket string
	// Patience says when a process counts as frozen.
	Patience watchdog.Patience
	Logger   *slog.Logger
}

// Limits on the work that a hub can cause at once.
const (
	maxConcurrentBoots  = 8
	maxConcurrentImages = 2
)

// Launcher runs the guests of one host.
type Launcher struct {
	config    Config
	log       *slog.Logger
	lock      *os.File
	images    imageStore
	instances instanceStore
	driver    hypervisor.Driver
	monitor   *watchdog.Monitor

	bootSlots  slots
	imageSlots slots

	ctx    context.Context // ends with Close
	cancel context.CancelCauseFunc
	work   sync.WaitGroup // added to under mu, and only while ctx lasts
	close  func() error

	mu    sync.Mutex
	boots map[wire.ID]*boot
}

var errShutDown = wire.Errorf(wire.Unavailable, "the host was stopped")

// Open takes over config.Dir, and ends whatever a launcher that was killed has
// left running. ctx bounds only the opening.
func Open(ctx context.Context, config Config) (*Launcher, error) {
	if config.Dir == "" || config.HubSocket == "" || len(config.MachineKey) != ed25519.PrivateKeySize {
		return nil, errors.New("a launcher needs a folder, a machine key and the hub's socket")
	}
	if _, err := swtpmProgram.Find(); err != nil {
		return nil, err
	}
	var err error
	if config.Dir, err = canonical(config.Dir); err != nil {
		return nil, err
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	l := &Launcher{
		config:     config,
		log:        config.Logger,
		monitor:    watchdog.NewMonitor(config.Patience, config.Logger),
		bootSlots:  make(slots, maxConcurrentBoots),
		imageSlots: make(slots, maxConcurrentImages),
		boots:      map[wire.ID]*boot{},
	}
	if l.lock, err = lockDir(config.Dir); err != nil {
		return nil, err
	}
	l.ctx, l.cancel = context.WithCancelCause(context.Background())
	l.close = sync.OnceValue(l.shutDown)
	if err := l.open(ctx); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	l.spawn(l.tendImages)
	return l, nil
}

const processesDir = "processes"

// ForgetProcesses keeps Open from ending the processes that dir lists. It is for
// a copy of a folder whose launcher runs.
func ForgetProcesses(dir string) error { return os.RemoveAll(filepath.Join(dir, processesDir)) }

func (l *Launcher) open(ctx context.Context) error {
	dir := l.config.Dir
	ledger, err := proc.OpenLedger(filepath.Join(dir, processesDir))
	if err != nil {
		return fmt.Errorf("end what the last launcher left: %w", err)
	}
	scratch := filepath.Join(dir, "scratch")
	l.images = imageStore{dir: filepath.Join(dir, "images"), scratch: scratch}
	l.instances = instanceStore{dir: filepath.Join(dir, "instances"), scratch: scratch}
	if err := os.RemoveAll(scratch); err != nil {
		return err
	}
	for _, sub := range []string{scratch, l.images.dir, l.instances.dir} {
		if err := os.MkdirAll(sub, 0o700); err != nil {
			return err
		}
	}
	if err := errors.Join(swtpm.SyncDir(dir), swtpm.SyncDir(filepath.Dir(dir))); err != nil && !errors.Is(err, os.ErrPermission) {
		return err
	}

	if l.config.RuntimeDir == "" {
		l.config.RuntimeDir = runtimeDirOf(dir)
	}
	if err := claimRuntimeDir(l.config.RuntimeDir); err != nil {
		l.config.RuntimeDir = "" // not ours to remove
		return err
	}
	left, _ := fs.Glob(os.DirFS(l.config.RuntimeDir), spareTPMPrefix+"*") // the pattern is well formed
	for _, name := range left {
		if err := os.RemoveAll(filepath.Join(l.config.RuntimeDir, name)); err != nil {
			return err
		}
	}
	if l.config.Processes {
		return l.openProcesses()
	}
	driver, err := hypervisor.Open(ctx, hypervisor.Config{
		URI:        l.config.LibvirtURI,
		User:       l.config.GuestUser,
		RuntimeDir: l.config.RuntimeDir,
		Owner:      fingerprint(dir),
		Ledger:     ledger,
		Logger:     l.log,
		Monitor:    l.monitor,
	})
	if err != nil {
		return err
	}
	l.driver = driver
	return nil
}

// Driver names the isolation that guests get, as their certificates state it.
func (l *Launcher) Driver() string { return l.driver.Name() }

// Close ends every guest, vTPM and stream and the private libvirtd, and makes
// Serve return. The instances stay on disk.
func (l *Launcher) Close() error { return l.close() }

func (l *Launcher) shutDown() error {
	l.mu.Lock()
	l.cancel(errShutDown)
	l.mu.Unlock()
	l.work.Wait()
	var err error
	if l.driver != nil {
		err = l.driver.Close()
	}
	if l.config.RuntimeDir != "" {
		err = errors.Join(err, removeRuntimeDir(l.config.RuntimeDir, l.config.Dir))
	}
	return errors.Join(err, l.lock.Close())
}

// spawn runs task unless the launcher is closing, and makes Close wait for it.
func (l *Launcher) spawn(task func()) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx.Err() != nil {
		return false
	}
	l.work.Go(task)
	return true
}

// slots is a counting semaphore.
type slots chan struct{}

func (s slots) take(ctx context.Context) error {
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (s slots) give() { <-s }
