//go:build linux

package hypervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/digitalocean/go-libvirt"
	"github.com/digitalocean/go-libvirt/socket/dialers"
	"golang.org/x/sys/unix"

	"capsule.example/capsule/runtime/wire"
)

const (
	// callTimeout bounds a call, with the wait for a libvirtd that is restarting.
	callTimeout   = 60 * time.Second
	redialPause   = 20 * time.Millisecond
	longestRedial = 500 * time.Millisecond
	// farewellTimeout bounds the end of a call whose outcome is known.
	farewellTimeout = time.Second
)

const accessHint = "join the group libvirt, or give --libvirt private for a libvirtd of the host's own"

// errInterrupted means that libvirtd went away in a call, whose outcome is unknown.
var errInterrupted = errors.New("libvirtd went away in mid-call")

// endpoint is a libvirtd on this machine.
type endpoint struct {
	socket string
	uri    libvirt.ConnectURI
}

// parseEndpoint finds the socket of a URI as libvirt's own client would.
func parseEndpoint(uri string) (endpoint, error) {
	u, err := url.Parse(uri)
	var driver string
	var e endpoint
	if err == nil && u.Host == "" {
		driver = strings.TrimSuffix(u.Scheme, "+unix")
		e = endpoint{socket: u.Query().Get("socket"), uri: libvirt.ConnectURI(driver + "://" + u.Path)}
	}
	if e.uri != libvirt.QEMUSystem && e.uri != libvirt.QEMUSession && e.uri != libvirt.XenSystem {
		return endpoint{}, wire.Errorf(wire.Invalid, "%q is not the URI of libvirt's QEMU or Xen driver on this machine", uri).
			WithHint("use qemu:///system, qemu:///session or xen:///system, with ?socket=PATH if its socket is elsewhere")
	}
	if e.socket != "" {
		return e, nil
	}
	dir := "/run"
	if e.uri == libvirt.QEMUSession {
		cache, _ := os.UserCacheDir()
		dir = cmp.Or(os.Getenv("XDG_RUNTIME_DIR"), cache)
	}
	e.socket = filepath.Join(dir, "libvirt", "virt"+driver+"d-sock")
	if _, err := os.Stat(e.socket); err != nil {
		e.socket = filepath.Join(dir, "libvirt", "libvirt-sock")
	}
	return e, nil
}

// call runs do on a connection of its own. go-libvirt has no time-outs, and so
// closing that connection is the way to end a call; it also means that there is
// nothing to mend when libvirtd has restarted.
func (e endpoint) call(ctx context.Context, do func(*libvirt.Libvirt) error) error {
	return e.callAndHear(ctx, new(atomic.Bool), do)
}

// callAndHear sets heard at libvirtd's first answer.
func (e endpoint) callAndHear(ctx context.Context, heard *atomic.Bool, do func(*libvirt.Libvirt) error) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	conn, err := e.dial(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	result := make(chan error, 1)
	go func() {
		client := libvirt.NewWithDialer(dialers.NewAlreadyConnected(endingConn{conn, heard}))
		err := client.ConnectToURI(e.uri)
		if err == nil {
			err = do(client)
			// libvirtd logs an error for each client that leaves without this.
			_ = conn.SetDeadline(time.Now().Add(farewellTimeout))
			_ = client.ConnectClose()
		}
		result <- err
	}()
	select {
	case err = <-result:
	case <-ctx.Done():
		return wire.Errorf(wire.Unavailable, "libvirtd did not answer: %v", context.Cause(ctx))
	}
	for _, lost := range []error{libvirt.ErrInterrupted, syscall.EINVAL, syscall.EPIPE, syscall.ECONNRESET} {
		if errors.Is(err, lost) {
			return errInterrupted
		}
	}
	// With polkit the socket is open to all, and the refusal comes only now.
	if isLibvirtError(err, libvirt.ErrAuthFailed, libvirt.ErrAuthCancelled, libvirt.ErrAuthUnavailable) {
		return wire.Errorf(wire.Unavailable, "libvirtd does not admit this user: %v", err).WithHint(accessHint)
	}
	return err
}

// greet opens the driver, and asks nothing of it.
func (e endpoint) greet(ctx context.Context) error {
	return e.call(ctx, func(*libvirt.Libvirt) error { return nil })
}

// endingConn reports every failed read as the end. go-libvirt reads on for ever
// after an error that calls itself temporary.
type endingConn struct {
	net.Conn
	heard *atomic.Bool
}

func (c endingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if err != nil {
		return n, io.EOF
	}
	c.heard.Store(true)
	return n, nil
}

// repeat is call for what is safe to do twice: it goes on over restarts of libvirtd.
func (e endpoint) repeat(ctx context.Context, do func(*libvirt.Libvirt) error) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	for {
		if err := e.call(ctx, do); !errors.Is(err, errInterrupted) {
			return err
		}
		time.Sleep(redialPause)
	}
}

// dial waits for a libvirtd that is starting.
func (e endpoint) dial(ctx context.Context) (*net.UnixConn, error) {
	for start := time.Now(); ; {
		conn, err := e.dialOnce()
		if err == nil || errors.Is(err, os.ErrPermission) {
			return conn, err
		}
		select {
		case <-time.After(min(max(redialPause, time.Since(start)/10), longestRedial)):
		case <-ctx.Done():
			return nil, err
		}
	}
}

func (e endpoint) dialOnce() (*net.UnixConn, error) {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Net: "unix", Name: e.socket})
	if err != nil {
		hint := "start libvirtd, or give --libvirt private for one of the host's own"
		if errors.Is(err, os.ErrPermission) {
			hint = accessHint
		}
		return nil, fmt.Errorf("%w: %w", wire.Errorf(wire.Unavailable, "cannot reach libvirtd").WithHint("%s", hint), err)
	}
	return conn, nil
}

// peer returns who is at the other end of a socket.
func peer(conn *net.UnixConn) (credentials *unix.Ucred, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	if controlErr := raw.Control(func(fd uintptr) {
		credentials, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
	}); controlErr != nil {
		return nil, controlErr
	}
	return credentials, err
}

func isLibvirtError(err error, codes ...libvirt.ErrorNumber) bool {
	e, ok := errors.AsType[libvirt.Error](err)
	return ok && slices.Contains(codes, libvirt.ErrorNumber(e.Code))
}
