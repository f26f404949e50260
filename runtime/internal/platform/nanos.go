//go:build linux && amd64 && nanos

package platform

import (
	"errors"
	"net"
	"os"
	"runtime/debug"
	"sync"

	"golang.org/x/sys/cpu"
	"golang.org/x/sys/unix"

	"capsule.example/capsule/runtime/wire"
)

// limitPercent is Go's share of the free RAM. Nanos pages the program in from
// its disk and buffers streams in the rest.
const limitPercent = 60

const backlog = 96

var open = sync.OnceValues(func() (Transport, error) {
	var system unix.Utsname
	if err := unix.Uname(&system); err != nil || unix.ByteSliceToString(system.Sysname[:]) != "Nanos" {
		return nil, ErrNotBooted
	}
	// Nanos's own console is off, since panics and crash reports would go to it.
	console, err := connect(wire.PortConsole)
	if err != nil {
		return nil, err
	}
	processConsole = console.File
	// Without it Nanos seeds its random numbers from the clock.
	if !cpu.X86.HasRDRAND {
		return nil, errors.New("the CPU lacks RDRAND")
	}
	var info unix.Sysinfo_t
	if err := unix.Sysinfo(&info); err != nil {
		return nil, err
	}
	processMemory = info.Totalram * uint64(info.Unit)
	debug.SetMemoryLimit(int64(info.Freeram) * int64(info.Unit) * limitPercent / 100)
	return nanosTransport{}, nil
})

// nanosTransport makes its own system calls, because a library's would not do:
// Nanos has no getpeername or shutdown for these sockets, and see clearError.
type nanosTransport struct{}

func (nanosTransport) Dial(port uint32) (net.Conn, error) { return connect(port) }

func (nanosTransport) Listen(port uint32) (net.Listener, error) {
	return newSocket(func(fd int) error {
		return errors.Join(unix.Bind(fd, &unix.SockaddrVM{CID: unix.VMADDR_CID_ANY, Port: port}), unix.Listen(fd, backlog))
	})
}

func connect(port uint32) (socket, error) {
	return newSocket(func(fd int) error { return unix.Connect(fd, &unix.SockaddrVM{CID: unix.VMADDR_CID_HOST, Port: port}) })
}

// socket is a listener or a stream.
type socket struct{ *os.File }

func newSocket(prepare func(fd int) error) (socket, error) {
	fd, err := unix.Socket(unix.AF_VSOCK, unix.SOCK_STREAM, 0)
	if err != nil {
		return socket{}, err
	}
	clearError(fd)
	if err := errors.Join(prepare(fd), unix.SetNonblock(fd, true)); err != nil {
		unix.Close(fd)
		return socket{}, err
	}
	return socket{os.NewFile(uintptr(fd), "vsock")}, nil
}

// clearError must come first. Nanos leaves a new socket's pending error as it
// finds it in its heap, and Go's poller gives up on a socket that has one.
func clearError(fd int) { _, _ = unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ERROR) }

func (s socket) Accept() (net.Conn, error) {
	raw, err := s.SyscallConn()
	if err != nil {
		return nil, err
	}
	var stream int
	if closed := raw.Read(func(fd uintptr) bool {
		stream, _, err = unix.Accept4(int(fd), unix.SOCK_NONBLOCK)
		return !errors.Is(err, unix.EAGAIN)
	}); closed != nil || err != nil {
		return nil, errors.Join(closed, err)
	}
	clearError(stream)
	return socket{os.NewFile(uintptr(stream), "vsock")}, nil
}

func (socket) Addr() net.Addr       { return &net.UnixAddr{Net: "vsock"} }
func (socket) LocalAddr() net.Addr  { return &net.UnixAddr{Net: "vsock"} }
func (socket) RemoteAddr() net.Addr { return &net.UnixAddr{Net: "vsock"} }

func log(line string)              { logInProcess(line) }
func halt(cause string)            { haltProcess(cause) }
func memory() (used, total uint64) { return 0, processMemory }
