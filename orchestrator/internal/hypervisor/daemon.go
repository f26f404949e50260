//go:build linux

package hypervisor

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/digitalocean/go-libvirt"

	"capsule.example/capsule/internal/distro"
	"capsule.example/capsule/orchestrator/internal/proc"
	"capsule.example/capsule/runtime/wire"
)

// qemuConf needs no virtlogd, and keeps guest memory out of core dumps.
const qemuConf = `stdio_handler = "file"
security_driver = "none"
seccomp_sandbox = 1
max_core = 0
dump_guest_core = 0
`

// Paths in the private libvirtd's home, which is also each of its XDG folders.
const (
	daemonSocket   = "libvirt/libvirt-sock"
	daemonQEMUConf = "libvirt/qemu.conf"
	domainLogs     = "libvirt/qemu/log"
	domainPIDFiles = "libvirt/qemu/run/*.pid"
	probePIDFiles  = "libvirt/qemu/lib/qmp-*/qmp.pid"
)

const (
	firstRestartPause   = 50 * time.Millisecond
	longestRestartPause = 5 * time.Second
)

// daemon is a private, unprivileged libvirtd.
type daemon struct {
	program    string
	home       string
	credential *syscall.Credential // nil for this user
	ledger     *proc.Ledger
	log        *slog.Logger

	life killable
	// started is set once the present libvirtd is due to answer.
	started atomic.Bool

	stop    context.CancelFunc
	stopped chan struct{}
}

// startDaemon returns once libvirtd listens, and restarts it from then on.
func startDaemon(ctx context.Context, home string, config Config) (*daemon, error) {
	d := &daemon{home: home, ledger: config.Ledger, log: config.Logger, stopped: make(chan struct{})}
	var err error
	if d.program, err = libvirtdProgram.Find(); err != nil {
		return nil, err
	}
	if d.credential, err = guestCredential(config.User); err != nil {
		return nil, err
	}
	if err := d.makeHome(); err != nil {
		return nil, fmt.Errorf("set up libvirtd: %w", err)
	}

	starting, failed := context.WithCancelCause(ctx)
	defer failed(nil)
	var life context.Context
	life, d.stop = context.WithCancel(context.Background())
	go d.supervise(life, failed)
	if err := d.endpoint().greet(starting); err != nil {
		if errors.Is(err, errInterrupted) {
			select { // for the cause, if it is that libvirtd died
			case <-starting.Done():
			case <-time.After(time.Second):
			}
		}
		if cause := context.Cause(starting); cause != nil {
			err = cause
		}
		return nil, errors.Join(wire.Errorf(wire.Failed, "the private libvirtd did not start: %v", err).
			WithHint("%s", distro.InstallHint(distro.Libvirt)), d.close())
	}
	return d, nil
}

func (d *daemon) endpoint() endpoint {
	return endpoint{filepath.Join(d.home, daemonSocket), libvirt.QEMUSession}
}

func (d *daemon) uid() uint32 {
	if d.credential != nil {
		return d.credential.Uid
	}
	return uint32(os.Geteuid())
}

// makeHome hands the folder over last, so that root never writes where the
// other user could have put a link.
func (d *daemon) makeHome() error {
	conf := filepath.Join(d.home, daemonQEMUConf)
	if err := os.MkdirAll(filepath.Dir(conf), 0o700); err != nil {
		return err
	}
	if err := os.WriteFile(conf, []byte(qemuConf), 0o600); err != nil {
		return err
	}
	if d.credential == nil {
		return nil
	}
	for _, path := range []string{conf, filepath.Dir(conf), d.home} {
		if err := os.Chown(path, int(d.credential.Uid), int(d.credential.Gid)); err != nil {
			return err
		}
	}
	return nil
}

func (d *daemon) supervise(ctx context.Context, exited func(error)) {
	defer close(d.stopped)
	// The parent-death signal is sent when the thread that forked ends.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	for pause := firstRestartPause; ; pause = min(2*pause, longestRestartPause) {
		started := time.Now()
		err := d.run(ctx)
		if ctx.Err() != nil {
			return
		}
		exited(err)
		d.log.Warn("libvirtd ended and will be restarted", "cause", err)
		if err := endStrays(d.home, probePIDFiles); err != nil {
			d.log.Warn("a QEMU of the last libvirtd is left", "cause", err)
		}
		if time.Since(started) > longestRestartPause {
			pause = firstRestartPause
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

// run runs libvirtd until it dies or ctx ends. Guests outlive it.
func (d *daemon) run(ctx context.Context) error {
	// libvirtd would obey whatever configuration it finds there.
	if err := d.checkHome(); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var stderr lastLine
	cmd := exec.CommandContext(ctx, d.program)
	cmd.Dir = "/"
	cmd.Env = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "LC_ALL=C", "LIBVIRT_LOG_OUTPUTS=4:stderr"}
	for _, name := range []string{"HOME", "XDG_CONFIG_HOME", "XDG_CACHE_HOME", "XDG_DATA_HOME", "XDG_RUNTIME_DIR"} {
		cmd.Env = append(cmd.Env, name+"="+d.home)
	}
	cmd.Stderr = &stderr
	cmd.WaitDelay = time.Second
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: d.credential, Setsid: true, Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		return err
	}
	process, err := d.ledger.Add(cmd.Process.Pid)
	if err != nil {
		return errors.Join(err, cmd.Process.Kill(), cmd.Wait())
	}
	defer d.ledger.Remove(process)
	defer d.live(ctx, process)()
	go d.endIfFilesGo(ctx, cmd.Process)
	_ = cmd.Wait() // any end is a failure, and the state tells which
	return fmt.Errorf("libvirtd ended (%v); its last error was %q", cmd.ProcessState, stderr.text)
}

// forget removes the log that libvirtd keeps of each domain for good.
func (d *daemon) forget(domain string) {
	if home, err := os.OpenRoot(d.home); err == nil {
		_ = home.Remove(filepath.Join(domainLogs, domain+".log"))
		home.Close()
	}
}

func (d *daemon) close() error {
	d.stop()
	<-d.stopped
	return clearHome(d.home)
}

// clearHome removes all that a private libvirtd has left. It must have ended.
func clearHome(home string) error {
	err := errors.Join(endStrays(home, domainPIDFiles), endStrays(home, probePIDFiles))
	proc.ReapOrphans()
	if err != nil {
		return err
	}
	return removeRuntimeFolder(home)
}

// endStrays ends each QEMU that libvirtd started and that never reached the
// ledger. A pid file may be stale, so the process must also name the home.
func endStrays(home, pidFiles string) error {
	if !isOurs(filepath.Dir(home)) {
		return nil
	}
	root, err := os.OpenRoot(home)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer root.Close()
	names, err := fs.Glob(root.FS(), pidFiles)
	for _, name := range names {
		text, _ := root.ReadFile(name)
		pid, _ := strconv.Atoi(strings.TrimSpace(string(text)))
		process, findErr := proc.Find(pid)
		command, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
		if findErr == nil && bytes.Contains(command, []byte(home+"/")) {
			err = errors.Join(err, process.Kill())
		}
	}
	return err
}

// lastLine keeps the end of the last line that is written to it.
type lastLine struct{ text string }

func (l *lastLine) Write(p []byte) (int, error) {
	const limit = 500
	if line := bytes.TrimSpace(p); len(line) > 0 {
		line = line[bytes.LastIndexByte(line, '\n')+1:]
		l.text = string(line[max(0, len(line)-limit):])
	}
	return len(p), nil
}
