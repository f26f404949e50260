//go:build linux && amd64 && !nanos

package platform

import (
	"net"
	"os"
	"runtime/debug"
	"strconv"
	"syscall"
)

// The process driver starts an image as `capsule-guest MIB`. Descriptor 3 is the
// console, and 3+PORT a socket over which each stream of that port arrives.
const (
	processName = "capsule-guest"
	consoleFD   = 3
)

func openProcess() (Transport, error) {
	if len(os.Args) != 2 || os.Args[0] != processName {
		return nil, ErrNotBooted
	}
	processConsole = os.NewFile(consoleFD, "")
	mib, err := strconv.ParseUint(os.Args[1], 10, 32)
	if err != nil {
		return nil, err
	}
	// Whatever fs.suid_dumpable says, there must be no core dump.
	if _, _, errno := syscall.RawSyscall(syscall.SYS_PRCTL, syscall.PR_SET_DUMPABLE, 0, 0); errno != 0 {
		return nil, errno
	}
	processMemory = mib << 20
	debug.SetMemoryLimit(int64(processMemory))
	var t sockets
	for i := range t {
		t[i] = socket{os.NewFile(uintptr(consoleFD+1+i), "")}
	}
	return &t, nil
}

// sockets is the transport of a process: ports 1 to 4.
type sockets [4]socket

func (t *sockets) Listen(port uint32) (net.Listener, error) { return t[port-1], nil }

func (t *sockets) Dial(port uint32) (net.Conn, error) {
	if _, err := t[port-1].Write([]byte{0}); err != nil {
		return nil, err
	}
	return t[port-1].Accept()
}

// socket is a port or a stream. Package net would do, but for the size of its code.
type socket struct{ *os.File }

func (s socket) Accept() (net.Conn, error) {
	raw, err := s.SyscallConn()
	if err != nil {
		return nil, err
	}
	control := make([]byte, syscall.CmsgSpace(4))
	var size int
	if closed := raw.Read(func(fd uintptr) bool {
		_, size, _, _, err = syscall.Recvmsg(int(fd), make([]byte, 1), control, 0)
		return err != syscall.EAGAIN //nolint:errorlint // never wrapped
	}); closed != nil {
		return nil, closed
	}
	messages, _ := syscall.ParseSocketControlMessage(control[:size])
	if err != nil || len(messages) != 1 {
		return nil, syscall.ECONNREFUSED
	}
	fds, err := syscall.ParseUnixRights(&messages[0])
	if err != nil {
		return nil, err
	}
	return socket{os.NewFile(uintptr(fds[0]), "")}, nil
}

func (s socket) CloseWrite() error {
	raw, err := s.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) { err = syscall.Shutdown(int(fd), syscall.SHUT_WR) }); closed != nil {
		return closed
	}
	return err
}

func (socket) Addr() net.Addr       { return &net.UnixAddr{Net: "unix"} }
func (socket) LocalAddr() net.Addr  { return &net.UnixAddr{Net: "unix"} }
func (socket) RemoteAddr() net.Addr { return &net.UnixAddr{Net: "unix"} }
