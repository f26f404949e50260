//go:build linux

package launcher

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"capsule.example/capsule/orchestrator/internal/hypervisor"
	"capsule.example/capsule/orchestrator/internal/swtpm"
	"capsule.example/capsule/runtime/wire"
)

// MakeRuntimeDir makes, or finds, the short folder for the sockets of the
// launcher of dir. The same user always gets the same path for the same dir.
// Other users may pass through it, but cannot list or change it, so a socket
// that is put there needs a mode of its own. The names "g" and "v" are taken.
func MakeRuntimeDir(dir string) (string, error) {
	dir, err := canonical(dir)
	if err != nil {
		return "", err
	}
	runtimeDir := runtimeDirOf(dir)
	return runtimeDir, claimRuntimeDir(runtimeDir)
}

// canonical makes dir and returns the one spelling of its path.
func canonical(dir string) (string, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", err
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(dir)
}

// runtimeDirOf ignores TMPDIR and XDG_RUNTIME_DIR, which may be long or closed
// to QEMU's user, and differ between a killed launcher and the next.
func runtimeDirOf(dir string) string {
	parent := "/tmp"
	if os.Geteuid() == 0 && syscall.Access("/run", writable) == nil {
		parent = "/run"
	}
	return filepath.Join(parent, "capsule-"+fingerprint(dir))
}

const writable = 2 // W_OK

// fingerprint is a short name for this user's launcher of dir.
func fingerprint(dir string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d:%s", os.Geteuid(), dir))
	return hex.EncodeToString(sum[:8])
}

// claimRuntimeDir refuses a folder that another user could have prepared.
func claimRuntimeDir(path string) error {
	if !filepath.IsAbs(path) || len(path) > hypervisor.MaxRuntimeDir {
		return wire.Errorf(wire.Invalid, "the runtime folder %q is not an absolute path of at most %d bytes", path, hypervisor.MaxRuntimeDir)
	}
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	refusal := wire.Errorf(wire.Failed, "%q is not a folder that only this user can change", path).
		WithHint("find out who made it, and remove it")
	folder, err := os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return refusal
	}
	defer folder.Close()
	var stat syscall.Stat_t
	if err := syscall.Fstat(int(folder.Fd()), &stat); err != nil || int(stat.Uid) != os.Geteuid() || stat.Mode&0o022 != 0 {
		return refusal
	}
	return folder.Chmod(0o711)
}

// removeRuntimeDir spares the files in a folder that was not named for dir.
func removeRuntimeDir(path, dir string) error {
	if hypervisor.CheckRuntimeDir(path) != nil {
		return nil //nolint:nilerr // it is gone, and what is there now is someone else's
	}
	if strings.HasPrefix(path, runtimeDirOf(dir)) {
		return os.RemoveAll(path)
	}
	entries, _ := os.ReadDir(path)
	for _, entry := range entries {
		if entry.Type() == os.ModeSocket {
			_ = os.Remove(filepath.Join(path, entry.Name())) // its server may be removing it too
		}
	}
	if err := os.Remove(path); !errors.Is(err, syscall.ENOTEMPTY) && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

// lockDir makes dir private, and this launcher its only one until the file is closed.
func lockDir(dir string) (*os.File, error) {
	if err := os.Chmod(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := os.OpenFile(filepath.Join(dir, "lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		lock.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, wire.Errorf(wire.Unavailable, "another launcher is using %q", dir).
				WithHint("stop it with `capsule host stop`")
		}
		return nil, fmt.Errorf("lock %q: %w", dir, err)
	}
	return lock, nil
}

// replaceFile makes path hold data, whole and durably, by way of the folder scratch.
func replaceFile(path string, data []byte, scratch string) error {
	file, err := os.CreateTemp(scratch, "")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.Write(data)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	return swtpm.SyncDir(filepath.Dir(path))
}
