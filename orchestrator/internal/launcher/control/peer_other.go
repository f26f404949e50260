//go:build !linux

package control

import (
	"errors"
	"net"
)

func checkListener(*net.UnixConn, int) error { return errors.ErrUnsupported }
