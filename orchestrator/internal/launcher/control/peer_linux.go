package control

import (
	"errors"
	"fmt"
	"net"

	"golang.org/x/sys/unix"
)

func checkListener(conn *net.UnixConn, uid int) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var listener *unix.Ucred
	controlErr := raw.Control(func(fd uintptr) { listener, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err := errors.Join(controlErr, err); err != nil {
		return err
	}
	if int(listener.Uid) != uid {
		return fmt.Errorf("its socket is that of user %d", listener.Uid)
	}
	return nil
}
