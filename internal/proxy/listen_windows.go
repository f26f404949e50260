package proxy

import (
	"net"

	"golang.org/x/sys/windows"
)

var errRefused = windows.WSAECONNREFUSED

// On Windows a socket inherits the access list of its folder.
func listenPrivate(path string) (net.Listener, error) { return net.Listen("unix", path) }
