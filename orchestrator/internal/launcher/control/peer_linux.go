package control

import (
	"errors"
	"fmt"
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// checkLauncher refuses the socket of a user who cannot be this hub's launcher.
// Anyone may make one at its path once a cleaner has removed its folder.
func checkLauncher(conn *net.UnixConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var listener *unix.Ucred
	controlErr := raw.Control(func(fd uintptr) { listener, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err := errors.Join(controlErr, err); err != nil {
		return err
	}
	if listener.Uid != 0 && int(listener.Uid) != os.Geteuid() {
		return fmt.Errorf("its socket is that of user %d", listener.Uid)
	}
	return nil
}
