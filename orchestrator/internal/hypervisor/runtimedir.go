//go:build linux

package hypervisor

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"capsule.example/capsule/runtime/wire"
)

const filePollInterval = 500 * time.Millisecond

var errRuntimeDirLost = wire.Errorf(wire.Unavailable, "the host's socket folder was removed, and is being made again").WithHint("try again")

// CheckRuntimeDir fails once the runtime folder is gone. Any user may then put
// another at its path, so whatever was reached by the path counts only if this
// succeeds afterwards.
func CheckRuntimeDir(path string) error {
	if !isOurs(path) {
		return errRuntimeDirLost
	}
	return nil
}

func isOurs(dir string) bool {
	info, err := os.Lstat(dir)
	return err == nil && info.IsDir() && int(info.Sys().(*syscall.Stat_t).Uid) == os.Geteuid()
}

// removeRuntimeFolder removes a folder in the runtime folder, unless that is someone else's by now.
func removeRuntimeFolder(path string) error {
	if !isOurs(filepath.Dir(path)) {
		return nil
	}
	return os.RemoveAll(path)
}

// RuntimeFiles lists what a driver may have made in its runtime folder, and then
// cannot do without.
func RuntimeFiles() []string {
	return []string{bootsDir, daemonHome, filepath.Join(daemonHome, daemonQEMUConf)}
}

// checkRuntimeFile is CheckRuntimeDir, and also wants a file in the folder.
func checkRuntimeFile(runtimeDir, name string) error {
	if missing(filepath.Join(runtimeDir, name)) {
		return errRuntimeDirLost
	}
	return CheckRuntimeDir(runtimeDir)
}

func missing(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func (l *Libvirt) checkBootsDir() error { return checkRuntimeFile(l.config.RuntimeDir, bootsDir) }

func (d *daemon) checkHome() error {
	return checkRuntimeFile(filepath.Dir(d.home), filepath.Join(daemonHome, daemonQEMUConf))
}

// endIfFilesGo ends a libvirtd that has lost what it makes only at its start.
// Guests outlive it, and the next makes those files again.
func (d *daemon) endIfFilesGo(ctx context.Context, process *os.Process) {
	// A file is gone for a moment while libvirtd replaces its predecessor's.
	const grace = time.Second
	// Only the socket is due before it has been seen.
	due := map[string]time.Time{daemonSocket: time.Now().Add(callTimeout)}
	for ticks := time.Tick(filePollInterval); ; {
		for _, name := range []string{daemonSocket, domainLogs, filepath.Dir(domainPIDFiles), filepath.Dir(filepath.Dir(probePIDFiles))} {
			if !missing(filepath.Join(d.home, name)) {
				due[name] = time.Now().Add(grace)
			} else if by, expected := due[name]; expected && time.Now().After(by) {
				d.log.Warn("a file of libvirtd was removed", "file", name)
				_ = process.Kill() // it may have ended already
				return
			}
		}
		select {
		case <-ticks:
		case <-ctx.Done():
			return
		}
	}
}

// cancelIfHomeGoes ends a wait for a libvirtd that cannot come back.
func (d *daemon) cancelIfHomeGoes(ctx context.Context, cancel context.CancelCauseFunc) {
	for d.checkHome() == nil {
		select {
		case <-time.After(filePollInterval):
		case <-ctx.Done():
			return
		}
	}
	cancel(errRuntimeDirLost)
}
