// Package base is the base layer: what every capsule does whatever its data. It
// decides each call by the owner's policy, keeps state that cannot be rolled
// back, and hands the capsule to other guests that it has attested.
//
// It starts no goroutine and touches the world only through Config, so a
// simulation can crash it at every step. Package server puts it on a network.
package base

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/internal/store"
	"capsule.example/capsule/runtime/wire"
)

// TPM is the guest's own vTPM.
type TPM interface {
	store.Anchors
	Certificate() attest.Certificate
	Measurement() wire.Digest
	Quote(qualifying wire.Digest) (attest.Evidence, error)
	SealingKey() ([32]byte, error)
}

// Config is the world of a guest.
type Config struct {
	Program *program.Program
	TPM     TPM
	// Hub and Dial are not trusted.
	Hub  wire.Peer
	Dial func(ctx context.Context, address string) (net.Conn, error)
	// Clock is the hypervisor's.
	Clock func() time.Time
	// MaxState bounds the bytes of all rows.
	MaxState int
	// CallIDs, if set, replaces the number of call ids kept.
	CallIDs int
}

// Guest is one boot of an image.
type Guest struct {
	config Config
	vault  store.Vault
	clock  clock
	// expiring is set while the capsule has an expiry.
	expiring      atomic.Bool
	expiryChanged chan struct{}
	// served is wire.GuestState.Served.
	served atomic.Uint64
	// mark is the latest that a call has seen.
	mark atomic.Uint64
	// revision counts the owner's changes in this boot. It grows only under mu.
	revision atomic.Uint64
	// spends says of each method whether its last call spent from a budget. The
	// next is then judged only once, under the exclusive lock.
	spends map[string]*atomic.Bool

	// mu is held shared by calls that change nothing, and is never held while a
	// call waits for a commit or an outside service.
	mu sync.RWMutex
	// capsule is nil until the state is loaded.
	capsule  *capsule
	incoming *incoming
	// tainted is set once any part of a capsule has been in this guest's memory.
	tainted bool
	// flights holds the proxy calls under way, oldest first.
	flights []*flight
	// rewindable is who a stale snapshot says this guest is.
	rewindable *self
}

// New returns a guest that loads its state when first asked for anything.
func New(config Config) (*Guest, error) {
	key, err := config.TPM.SealingKey()
	if err != nil {
		return nil, err
	}
	spends := map[string]*atomic.Bool{}
	for _, method := range config.Program.Manifest.Methods {
		spends[method.Name] = new(atomic.Bool)
	}
	return &Guest{
		config:        config,
		spends:        spends,
		expiryChanged: make(chan struct{}, 1),
		vault:         store.NewVault(config.TPM, config.Hub, key),
		clock:         clock{hypervisor: config.Clock, dial: config.Dial},
	}, nil
}

// access is how an operation holds the guest's lock.
type access int

const (
	shared access = iota
	exclusive
	// synced is exclusive with all state durable, so that what follows cannot fail
	// for a commit of somebody else's.
	synced
)

// lock returns the loaded capsule in whatever phase it is. A failed commit
// leaves memory ahead of the anchor, so the state is then loaded anew.
func (g *Guest) lock(mode access) (c *capsule, unlock func(), err error) {
	if mode == shared {
		g.mu.RLock()
		if g.capsule != nil && !g.capsule.store.Failed() {
			return g.capsule, g.mu.RUnlock, nil
		}
		g.mu.RUnlock()
	}
	g.mu.Lock()
	if err := g.reload(mode); err != nil {
		g.mu.Unlock()
		return nil, nil, err
	}
	return g.capsule, g.mu.Unlock, nil
}

// reload loads the state unless it is there and of use. It needs mu.
func (g *Guest) reload(mode access) error {
	if g.capsule != nil && mode == synced {
		_ = g.capsule.store.Sync() // those who wait for that commit are told
	}
	if g.capsule != nil && !g.capsule.store.Failed() {
		return nil
	}
	g.replace(nil)
	c, err := g.load()
	if err != nil {
		return unloaded(err)
	}
	g.replace(c)
	return nil
}

// view is lock for those who only read, and only what is durable.
func (g *Guest) view() (*capsule, func(), error) {
	c, unlock, err := g.lock(shared)
	if err != nil || c.store.Sync() == nil {
		return c, unlock, err
	}
	unlock()
	return g.lock(synced)
}

// unloaded keeps a failure to load from passing for the definite failure of a
// call, which may be the repeat of one that was done.
func unloaded(err error) error {
	if refusal := wire.AsError(err); refusal.Code == wire.Failed {
		return wire.Errorf(wire.Unavailable, "the capsule's state cannot be loaded: %s", refusal.Message).WithHint("%s", refusal.Hint)
	}
	return err
}

// replace ends the transfers from and to the present capsule with it.
func (g *Guest) replace(c *capsule) {
	if g.capsule != nil {
		g.capsule.dropTransfers()
	}
	g.capsule, g.incoming = c, nil
	g.setExpiring(c != nil && c.expires != 0)
}

// enter is lock for operations on a serving capsule. It waits out the pause of
// a transfer, and erases a capsule that has expired.
func (g *Guest) enter(ctx context.Context, mode access) (*capsule, moment, func(), error) {
	for {
		c, unlock, err := g.lock(mode)
		if err != nil {
			return nil, moment{}, nil, err
		}
		if c.self.Phase != wire.PhaseServing {
			defer unlock()
			return nil, moment{}, nil, c.notServing()
		}
		now, paused := g.now(c), c.paused
		if paused == nil && !c.expired(now) {
			return c, now, unlock, nil
		}
		unlock()
		if err = g.Tend(); err == nil && paused != nil {
			err = paused.await(ctx)
		}
		if err != nil {
			return nil, moment{}, nil, err
		}
	}
}

// AwaitLock returns once the operations that now hold the guest to themselves, or
// wait to, have ended. It holds up no call.
func (g *Guest) AwaitLock() {
	g.mu.RLock()
	defer g.mu.RUnlock()
}

// Tend does what time alone calls for: it erases a capsule that has expired, and
// gives up a transfer whose courier has vanished.
func (g *Guest) Tend() error {
	c, unlock, err := g.lock(exclusive)
	if err != nil {
		return err
	}
	defer unlock()
	c.dropStalled(g.config.Clock())
	if c.expires != 0 && c.expired(g.now(c)) {
		_, err = g.destroy(c, wire.PhaseExpired)
	}
	return err
}

func (g *Guest) setExpiring(expiring bool) {
	g.expiring.Store(expiring)
	select {
	case g.expiryChanged <- struct{}{}:
	default:
	}
}

// AwaitExpiring returns once Tend may have a capsule to erase.
func (g *Guest) AwaitExpiring() {
	for !g.expiring.Load() {
		<-g.expiryChanged
	}
}
