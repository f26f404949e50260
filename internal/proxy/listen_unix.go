//go:build unix

package proxy

import (
	"net"
	"os"
	"syscall"
)

var errRefused = syscall.ECONNREFUSED

// listenPrivate sets the mode between bind and listen, while nobody can connect.
func listenPrivate(path string) (net.Listener, error) {
	syscall.ForkLock.RLock()
	fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err == nil {
		syscall.CloseOnExec(fd)
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), path)
	defer file.Close()
	if err := syscall.Bind(fd, &syscall.SockaddrUnix{Name: path}); err != nil {
		return nil, err
	}
	var listener net.Listener
	if err = os.Chmod(path, 0o600); err == nil {
		if err = syscall.Listen(fd, syscall.SOMAXCONN); err == nil {
			listener, err = net.FileListener(file)
		}
	}
	if err != nil {
		os.Remove(path)
		return nil, err
	}
	listener.(*net.UnixListener).SetUnlinkOnClose(true)
	return listener, nil
}
