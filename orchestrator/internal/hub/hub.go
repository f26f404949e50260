// Package hub is the half of a host that faces the network. It relays sessions,
// stores sealed state, dials out for guests, carries transfers, and decides
// which guests run. It is trusted for availability alone, and trusts neither
// its callers nor its guests.
//
// Its folder holds:
//
//	records.db            instances, names, forwardings and transfers (bbolt)
//	records.mirror        a second copy of that
//	blobs/INSTANCE/BLOB   sealed state
//	staged/INSTANCE/BLOB  a snapshot that is being restored
//	awake/INSTANCE        an empty file for each guest that may be running
package hub

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode"

	"golang.org/x/time/rate"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

const (
	recordsFile = "records.db"
	blobsDir    = "blobs"
	stagedDir   = "staged"
	awakeDir    = "awake"
)

// Hub serves one host.
type Hub struct {
	config        Config
	pace          pace
	log           *slog.Logger
	launcher      Launcher
	machine       wire.Key
	tls           *tls.Config
	records       *records
	orphans       *orphans
	metrics       *metrics
	router        *router
	launcherWatch *watchdog.Watch

	callers, strangers *crowd
	wakes              *wakeLimiter
	complaints         *rate.Limiter
	committed          recent       // transfers
	egress             atomic.Int64 // open connections
	imageBuffers       imageBudget
	servesGuests       atomic.Bool

	ctx    context.Context // ends with Close
	cancel context.CancelFunc
	work   sync.WaitGroup // added to under mu, and only while ctx lasts

	mu sync.Mutex
	// guests holds the instances that run, have failed or are in use, and no others.
	guests    map[wire.ID]*guest
	memoryMiB int
	booting   int
	pools     map[poolKind]*pool
	chores    map[choreKey]*chore
	running   map[job]int
	// transfers holds a channel for each transfer in hand, closed when it is put down.
	transfers map[wire.ID]chan struct{}
}

// Open takes over the hub's folder, and the guests that an earlier hub left running.
func Open(config Config) (*Hub, error) { return open(config, usualPace) }

func open(config Config, pace pace) (*Hub, error) {
	identity, err := config.Certificate.Unverified()
	if err != nil {
		return nil, err
	}
	certificate := hosting.Certificate(config.Key)
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	if config.Dial == nil {
		config.Dial = new(net.Dialer).DialContext
	}
	if config.Resolve == nil {
		config.Resolve = func(ctx context.Context, host string) ([]netip.Addr, error) {
			return net.DefaultResolver.LookupNetIP(ctx, "ip", host)
		}
	}
	h := &Hub{
		config: config, pace: pace, log: config.Logger, launcher: config.Launcher, machine: identity.Machine,
		tls: &tls.Config{
			MinVersion: tls.VersionTLS13, NextProtos: []string{hubapi.ControlALPN}, Certificates: []tls.Certificate{certificate},
			ClientAuth: tls.RequireAnyClientCert, SessionTicketsDisabled: true,
		},
		callers: newCrowd(maxConnections), strangers: newCrowd(maxStrangers), wakes: newWakeLimiter(),
		imageBuffers: imageBudget{byKey: map[wire.Key]int{}},
		complaints:   rate.NewLimiter(rate.Every(time.Second), 20),
		guests:       map[wire.ID]*guest{}, pools: map[poolKind]*pool{},
		chores: map[choreKey]*chore{}, running: map[job]int{}, transfers: map[wire.ID]chan struct{}{},
	}
	h.metrics, h.router, h.orphans = newMetrics(h), newRouter(), newOrphans()
	if h.records, err = openRecords(config.Dir, h.log); err != nil {
		return nil, err
	}
	h.records.directory = config.Directory
	h.ctx, h.cancel = context.WithCancel(context.Background())
	err = errors.Join(config.Dir.RemoveAll(stagedDir),
		config.Dir.MkdirAll(blobsDir, 0o700), config.Dir.MkdirAll(awakeDir, 0o700), syncDir(config.Dir, "."))
	if err == nil {
		err = h.recover()
	}
	var vanished []wire.ID
	if err == nil {
		vanished, err = h.findOrphans()
	}
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	h.spawn(func() { h.rebuild(vanished) })
	h.watchLauncher()
	h.spawn(h.sweep)
	return h, nil
}

// Close ends every connection. It leaves the guests running.
func (h *Hub) Close() error {
	h.mu.Lock()
	h.cancel()
	h.mu.Unlock()
	h.work.Wait()
	for _, g := range h.guests {
		g.hangUp()
	}
	return h.records.close()
}

// RecordsLost says why, if the records have been deleted or damaged under the hub.
// Its process must then end without Close, which could hang. The next Open
// rebuilds them.
func (h *Hub) RecordsLost() error { return h.records.lost() }

// spawn runs task unless the hub is closing, and makes Close wait for it.
func (h *Hub) spawn(task func()) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.ctx.Err() != nil {
		return false
	}
	h.work.Go(task)
	return true
}

// accept serves each connection of listener, until the hub or listener closes.
func (h *Hub) accept(listener net.Listener, serve func(net.Conn)) {
	defer context.AfterFunc(h.ctx, func() { listener.Close() })()
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			h.log.Warn("could not accept a connection", "cause", err) // such as for want of descriptors
			_ = pause(h.ctx, 100*time.Millisecond)
			continue
		}
		if !h.spawn(func() {
			defer conn.Close()
			defer context.AfterFunc(h.ctx, func() { conn.Close() })()
			serve(conn)
		}) {
			conn.Close()
		}
	}
}

var errGaveUp = wire.Errorf(wire.Unavailable, "the host is busy or stopping").WithHint("try again")

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return errGaveUp
	}
}

// turn is a lock that a context can give up on.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return errGaveUp
	}
}

func (t turn) give() { <-t }

// public makes an error, which may be a guest's or another hub's, short and
// unable to steer a terminal.
func public(err error) *wire.Error {
	const maxMessage, maxHint = 1200, 400
	if err == nil {
		return nil
	}
	e := wire.AsError(err)
	return &wire.Error{Code: wire.Code(printable(string(e.Code), 20)), Message: printable(e.Message, maxMessage), Hint: printable(e.Hint, maxHint), Sealed: e.Sealed}
}

func printable(text string, limit int) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, strings.ToValidUTF8(text[:min(len(text), limit)], ""))
}
