package host

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/version"
	"capsule.example/capsule/orchestrator/internal/fleet"
	"capsule.example/capsule/orchestrator/internal/hub"
	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// hubOrders is all that a hub is told. Both ends are one program, so it has no version.
type hubOrders struct {
	Name, Driver string
	User         *account
	Launcher     string
	Metrics      bool
	Vsock        bool
	Key          ed25519.PrivateKey
	Certificate  wire.Signed[hubapi.HubCertificate]
	Allowed      []netip.Prefix
	Limits       hub.Limits
	Patience     watchdog.Patience
	ImageSigners []wire.Key
	Fleet        *fleet.Config
}

// runHub is the hub's process. It ends when its launcher hangs up or dies.
func runHub(ctx context.Context, line net.Conn) error {
	orders, err := wire.ReadFrame[hubOrders](line, maxMessage)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		awaitHangUp(line)
		cancel()
		// Nobody may be left to kill a hub that is stuck.
		time.Sleep(hubExitTimeout)
		os.Exit(1)
	}()
	h, err := openHub(orders, hosting.NewStream(line), func(err error) error {
		return wire.WriteFrame(line, readiness{Error: wire.AsError(err)})
	})
	if err != nil {
		return err
	}
	for ticks := time.Tick(time.Second); h.RecordsLost() == nil; {
		select {
		case <-ticks:
		case <-ctx.Done():
			return h.Close()
		}
	}
	return h.RecordsLost()
}

// openHub calls report before it serves, since serving uses the line too.
func openHub(orders hubOrders, launcher wire.Peer, report func(error) error) (*hub.Hub, error) {
	dir, dirErr := inherit(folderFD, func(*os.File) (*os.Root, error) { return os.OpenRoot(fmt.Sprintf("/proc/self/fd/%d", folderFD)) })
	callers, callersErr := inherit(callersFD, net.FileListener)
	guests, guestsErr := inherit(guestsFD, net.FileListener)
	err := errors.Join(dirErr, callersErr, guestsErr)
	var metrics net.Listener
	if err == nil && orders.Metrics {
		metrics, err = inherit(metricsFD, net.FileListener)
	}
	var machines net.Listener
	if err == nil && orders.Vsock {
		machines, err = inherit(vsockFD, vsockListener)
	}
	launcherUID := os.Geteuid()
	if err == nil && orders.User != nil {
		err = orders.User.become()
	}
	var h *hub.Hub
	if err == nil {
		client := control.NewClientOf(orders.Launcher, launcherUID)
		h, err = openInFleet(orders, hub.Config{
			Dir: dir, Launcher: client, Key: orders.Key, Certificate: orders.Certificate,
			Release: version.String(), Driver: orders.Driver, Allowed: orders.Allowed, Limits: orders.Limits, ImageSigners: orders.ImageSigners,
			Watchdog: hub.Watchdog{Examiner: client, Patience: orders.Patience, LauncherPID: watchdog.PID(os.Getppid())},
			Logger:   newLogger(os.Stderr, orders.Name, roleHub),
			Standing: func(ctx context.Context, key wire.Key) (hub.Standing, error) {
				return opStanding.Do(ctx, launcher, key)
			},
		})
	}
	if err := errors.Join(err, report(err)); err != nil {
		return nil, err
	}
	go h.ServeGuests(guests)
	go h.Serve(callers)
	if machines != nil {
		go h.Serve(machines)
	}
	if metrics != nil {
		const timeout = 30 * time.Second
		server := &http.Server{Handler: h.Monitor(), ReadTimeout: timeout, WriteTimeout: timeout, MaxHeaderBytes: 8 << 10}
		go server.Serve(metrics) //nolint:errcheck // it ends with the process
	}
	return h, nil
}

// awaitHangUp returns when the other end of a unix socket is closed, and reads nothing.
func awaitHangUp(conn net.Conn) {
	raw, err := conn.(*net.UnixConn).SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		for {
			if _, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, -1); !errors.Is(err, unix.EINTR) {
				return
			}
		}
	})
}
