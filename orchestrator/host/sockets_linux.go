package host

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
)

// The sockets in the launcher's runtime folder.
const (
	launcherSocket = "launcher.sock"
	hubSocket      = "hub.sock"
)

// listenForHub makes both sockets, and returns that of the hub's requests.
func (s *site) listenForHub() (net.Listener, error) {
	guests, err := listenPrivately(filepath.Join(s.runtimeDir, hubSocket), nil)
	if err != nil {
		return nil, err
	}
	defer guests.Close()
	if s.guests != nil {
		s.guests.Close()
	}
	if s.guests, err = guests.File(); err != nil {
		return nil, err
	}
	return listenPrivately(filepath.Join(s.runtimeDir, launcherSocket), s.hubUser)
}

// listenPrivately makes a socket that only owner, or else this user, can reach.
// It is bound under its final name, by which systemd-tmpfiles sees that it is in use.
func listenPrivately(path string, owner *account) (*net.UnixListener, error) {
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	// Linux gives the file the mode of the unbound socket, so it is never open to others.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) })
		return errors.Join(controlErr, err)
	}}
	listener, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, fmt.Errorf("make a socket: %w", err)
	}
	unix := listener.(*net.UnixListener)
	unix.SetUnlinkOnClose(false)
	// The umask may have taken the owner's rights.
	if err = os.Chmod(path, 0o600); err == nil && owner != nil {
		err = os.Lchown(path, owner.UID, owner.GID)
	}
	if err != nil {
		unix.Close()
		return nil, fmt.Errorf("make a socket: %w", err)
	}
	return unix, nil
}
