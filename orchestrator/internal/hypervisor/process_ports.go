//go:build linux

package hypervisor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"capsule.example/capsule/orchestrator/internal/proc"
	"capsule.example/capsule/runtime/wire"
)

// The most streams that may be open at once, by who dialled.
const maxHostDialled, maxGuestDialled = 256, 128

// socketPorts carries a process's streams. Each port is a socket over which the
// launcher sends one end of a new socket pair for each stream. To dial, the
// guest sends a byte; an answer without a descriptor is a refusal. The launcher
// takes no descriptor from the guest.
type socketPorts struct {
	sockets                   map[uint32]*net.UnixConn
	hostDialled, guestDialled atomic.Int32
}

// newSocketPorts also returns the guest's ends, in the order of their ports.
func newSocketPorts() (*socketPorts, []*os.File, error) {
	p := &socketPorts{sockets: map[uint32]*net.UnixConn{}}
	var ends []*os.File
	for port := wire.PortTPM; port <= wire.PortHost; port++ {
		ours, theirs, err := proc.SocketPair(unix.SOCK_SEQPACKET | unix.SOCK_NONBLOCK)
		if err != nil {
			p.close()
			closeFiles(ends)
			return nil, nil, err
		}
		p.sockets[port], ends = ours, append(ends, theirs)
	}
	return p, ends, nil
}

func (p *socketPorts) close() {
	for _, socket := range p.sockets {
		socket.Close()
	}
}

func closeFiles(files []*os.File) {
	for _, file := range files {
		file.Close()
	}
}

func guestDials(port uint32) bool { return port == wire.PortTPM || port == wire.PortHub }

func (p *socketPorts) Listen(port uint32) (net.Listener, error) {
	if !guestDials(port) {
		return nil, fmt.Errorf("a process cannot dial port %d", port)
	}
	return portListener{p.sockets[port], &p.guestDialled}, nil
}

func (p *socketPorts) Dial(_ context.Context, port uint32) (Stream, error) {
	socket, exists := p.sockets[port]
	if !exists || guestDials(port) {
		return nil, ErrRefused
	}
	return sendStream(socket, &p.hostDialled, maxHostDialled)
}

// sendStream never waits for the guest.
func sendStream(socket *net.UnixConn, open *atomic.Int32, limit int32) (Stream, error) {
	release := sync.OnceFunc(func() { open.Add(-1) })
	if open.Add(1) > limit {
		release()
		return nil, ErrBusy
	}
	ours, theirs, err := proc.SocketPair(unix.SOCK_STREAM | unix.SOCK_NONBLOCK)
	if err != nil {
		release()
		return nil, err
	}
	defer theirs.Close()
	stream := countedStream{ours, release}
	if err := send(socket, unix.UnixRights(int(theirs.Fd()))); err != nil {
		stream.Close()
		return nil, err
	}
	return stream, nil
}

func send(socket *net.UnixConn, rights []byte) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = unix.Sendmsg(int(fd), []byte{0}, rights, nil, unix.MSG_NOSIGNAL) })
	switch {
	case closed != nil || errors.Is(err, unix.EPIPE) || errors.Is(err, unix.ECONNRESET):
		return ErrExited
	case errors.Is(err, unix.EAGAIN):
		return ErrBusy
	}
	return err
}

type countedStream struct {
	Stream
	release func()
}

func (s countedStream) Close() error {
	defer s.release()
	return s.Stream.Close()
}

type portListener struct {
	socket *net.UnixConn
	open   *atomic.Int32
}

func (l portListener) Addr() net.Addr { return l.socket.LocalAddr() }
func (l portListener) Close() error   { return l.socket.Close() }

func (l portListener) Accept() (net.Conn, error) {
	for {
		if _, err := l.socket.Read(make([]byte, 1)); err != nil {
			return nil, err
		}
		if stream, err := sendStream(l.socket, l.open, maxGuestDialled); err == nil {
			return stream, nil
		}
		if err := send(l.socket, nil); err != nil {
			return nil, err
		}
	}
}
