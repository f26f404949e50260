//go:build !linux

package control

import (
	"errors"
	"net"
)

func checkLauncher(*net.UnixConn) error { return errors.ErrUnsupported }
