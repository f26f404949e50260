//go:build linux

package launcher

import (
	"context"
	"errors"
	"io"
	"net"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"capsule.example/capsule/orchestrator/internal/hypervisor"
	"capsule.example/capsule/runtime/wire"
)

const (
	// lastWordsTimeout is how long the hub gets to take what a dead guest had sent.
	lastWordsTimeout = time.Second
	// hubPatience is how long a guest's stream waits for room in the hub's backlog.
	hubPatience     = 10 * time.Second
	relayBufferSize = 32 << 10
)

// serveHubPort passes each stream that the guest opens on to the hub. While
// there is no hub they are closed, and the guest may try again.
func (b *boot) serveHubPort(port net.Listener) {
	for {
		conn, err := port.Accept()
		if err != nil {
			return
		}
		b.streams.Go(func() {
			hub, err := b.launcher.dialHub(b.ctx, b.id)
			b.markReady()
			if err != nil {
				b.launcher.log.Debug("a guest could not reach the hub", "instance", b.id, "cause", err)
				conn.Close()
				return
			}
			relay(b.ctx, hub, conn.(hypervisor.Stream))
		})
	}
}

func (l *Launcher) dialHub(ctx context.Context, instance wire.ID) (*net.UnixConn, error) {
	address := &net.UnixAddr{Net: "unix", Name: l.config.HubSocket}
	hub, err := net.DialUnix("unix", nil, address)
	for giveUp := time.Now().Add(hubPatience); errors.Is(err, syscall.EAGAIN) && ctx.Err() == nil && time.Now().Before(giveUp); {
		time.Sleep(acceptPause)
		hub, err = net.DialUnix("unix", nil, address)
	}
	if err != nil {
		return nil, err
	}
	if err = hypervisor.CheckRuntimeDir(filepath.Dir(address.Name)); err == nil {
		_, err = hub.Write(instance[:])
	}
	if err != nil {
		hub.Close()
		return nil, err
	}
	return hub, nil
}

// relay joins two streams, half-closes included, until both directions or the
// guest have ended. It closes both.
func relay(guestLife context.Context, hub *net.UnixConn, guest hypervisor.Stream) {
	defer hub.Close()
	defer guest.Close()
	defer context.AfterFunc(guestLife, func() {
		_ = hub.SetReadDeadline(time.Now())
		_ = hub.SetWriteDeadline(time.Now().Add(lastWordsTimeout))
	})()

	var toGuest sync.WaitGroup
	toGuest.Go(func() {
		if _, writeErr := pump(guest, hub); writeErr != nil {
			_ = hub.CloseRead() // the guest reads no more, but what it sent still counts
		}
		_ = guest.CloseWrite()
		if awaitHangUp(hub) {
			guest.Close()
		}
	})
	if readErr, _ := pump(hub, guest); readErr != nil {
		hub.Close()
	} else {
		_ = hub.CloseWrite()
	}
	toGuest.Wait()
}

var relayBuffers = sync.Pool{New: func() any { return new([relayBufferSize]byte) }}

// pump copies until the end of from, and tells which side failed, if one did.
func pump(to io.Writer, from io.Reader) (readErr, writeErr error) {
	buffer := relayBuffers.Get().(*[relayBufferSize]byte)
	defer relayBuffers.Put(buffer)
	for {
		n, err := from.Read(buffer[:])
		if n > 0 {
			if _, err := to.Write(buffer[:n]); err != nil {
				return nil, err
			}
		}
		if errors.Is(err, io.EOF) {
			return nil, nil
		} else if err != nil {
			return err, nil
		}
	}
}

// awaitHangUp waits until neither direction of the socket is open. Reading
// cannot tell a hub that has died from one that has only finished writing, and
// a dead hub's streams must not use up a guest's.
func awaitHangUp(hub *net.UnixConn) bool {
	raw, err := hub.SyscallConn()
	return err == nil && raw.Read(func(fd uintptr) bool {
		state := []unix.PollFd{{Fd: int32(fd)}}
		for {
			if _, err := unix.Poll(state, 0); !errors.Is(err, unix.EINTR) {
				return state[0].Revents&unix.POLLHUP != 0
			}
		}
	}) == nil
}
