package hosttpm

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"capsule.example/capsule/orchestrator/internal/diskfull"
	"capsule.example/capsule/runtime/wire"
)

// Interval is the longest that a commit waits for its epoch. It allows 52,560
// steps of the counter a year.
const Interval = 10 * time.Minute

// Anchor keeps a host's vTPMs secret, and ties their newest states to the TPM's
// counter.
//
// To end an epoch it stores the floors under the next number, and then steps the
// counter. So after a kill the stored epoch is the counter's or one more, and
// anything less is an old copy.
type Anchor struct {
	id      Identity
	secret  secret
	floors  *floors
	run     uint64
	commits atomic.Uint64
	// overdue is set while a full disk keeps an epoch from ending.
	overdue atomic.Bool

	mu     sync.Mutex
	epoch  uint64
	broken error
}

// Open gets the machine key from the TPM and begins an epoch. Another TPM,
// another boot and an old copy of dir are wire.Untrusted, and change nothing.
func Open(id Identity, dir string) (*Anchor, error) {
	a := &Anchor{id: id}
	err := use(id.Device, func(d device) (err error) {
		if _, a.secret, err = d.unlock(id); err != nil {
			return err
		}
		a.floors = newFloors(dir, a.secret)
		stored, err := a.floors.load()
		if err != nil {
			return wire.AsError(err)
		}
		if a.epoch, err = d.readCounter(id.Counter); err != nil {
			return err
		}
		if stored != a.epoch && stored != a.epoch+1 {
			return wire.Errorf(wire.Untrusted, "the host's folder is not the newest copy: it is of epoch %d, and the TPM is at %d", stored, a.epoch).WithHint(staleHint)
		}
		// A launcher that was killed may have stored other floors under the next
		// number, and someone may have kept them. None has the number after that.
		if err := a.step(d); err != nil {
			return err
		}
		return a.step(d)
	})
	if err != nil {
		return nil, err
	}
	a.run = a.epoch
	return a, nil
}

// MachineKey returns the private key.
func (a *Anchor) MachineKey() ed25519.PrivateKey { return a.secret.machineKey() }

func (a *Anchor) step(d device) error {
	if err := a.floors.save(a.epoch + 1); err != nil {
		a.overdue.Store(diskfull.Is(err))
		return wire.AsError(diskfull.Explain(fmt.Errorf("store the epoch: %w", err)))
	}
	a.overdue.Store(false)
	a.epoch++
	return a.expect(d.stepCounter(counterHandle(a.id.Counter, true)))
}

func (a *Anchor) expect(counter uint64, err error) error {
	if err == nil && counter != a.epoch {
		return wire.Errorf(wire.Untrusted, "something else has stepped the host's counter to %d, from %d", counter, a.epoch).
			WithHint("a copy of this host's folder was started, and only that one can go on")
	}
	return err
}

// Settle ends the epoch if anything was committed in it. One failure is final,
// unless it is for a full disk.
func (a *Anchor) Settle() error {
	_, err := a.settle()
	return err
}

func (a *Anchor) settle() (final bool, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.broken != nil {
		return true, a.broken
	}
	var full bool
	err = use(a.id.Device, func(d device) error {
		if err := a.expect(d.readCounter(a.id.Counter)); err != nil || !a.floors.unsaved() {
			return err
		}
		err := a.step(d)
		full = a.overdue.Load()
		return err
	})
	if !full {
		a.broken = err
	}
	return a.broken != nil, err
}

// catchUp refuses commits while an epoch is overdue. Else whoever fills the disk
// could make the window of commits that a kill can undo as long as she liked.
func (a *Anchor) catchUp() error {
	if !a.overdue.Load() {
		return nil
	}
	return a.Settle()
}

// Watch settles at each interval until ctx ends or it fails for good. A host that
// went on after that would be without the protection, so it must stop.
func (a *Anchor) Watch(ctx context.Context, interval time.Duration) error {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
			if final, err := a.settle(); final {
				return err
			}
		}
	}
}

// Forget refuses every state of an instance from now on.
func (a *Anchor) Forget(instance wire.ID) error {
	_, err := a.floors.raise(instance, destroyed)
	return err
}

// Guard protects the stored state of one vTPM.
type Guard struct {
	anchor   *Anchor
	instance wire.ID
	macKey   []byte
}

// Guard returns the guard of an instance's vTPM.
func (a *Anchor) Guard(instance wire.ID, measurement wire.Digest) Guard {
	return Guard{a, instance, a.secret.derive("vTPM state " + string(instance[:]) + string(measurement[:]))}
}

// Key is what swtpm encrypts the state with. Else a system that cannot use the
// machine key could still read each capsule's sealing key from the disk.
func (g Guard) Key() []byte {
	return g.anchor.secret.derive("vTPM encryption " + string(g.instance[:]))
}

// Admit returns the state in what Store saved, unless a newer one is known. No
// state is admitted only for a vTPM that never had any.
func (g Guard) Admit(stored []byte) (state []byte, err error) {
	if err := g.anchor.catchUp(); err != nil {
		return nil, err
	}
	var at stamp
	if stored != nil {
		body, ok := authentic(g.macKey, stored)
		if !ok {
			return nil, wire.Errorf(wire.Untrusted, "the vTPM state of instance %s was not written by this host for it", g.instance).WithHint(guardHint)
		}
		at, state = decodeStamp(body), body[stampSize:]
	}
	floor, err := g.anchor.floors.raise(g.instance, at)
	if err != nil {
		return nil, err
	}
	if at.before(floor) {
		return nil, wire.Errorf(wire.Untrusted, "the vTPM state of instance %s is older than the host's TPM allows", g.instance).WithHint(guardHint)
	}
	return state, nil
}

const guardHint = "the host's operator must put back its newest state; see docs/recovery.md"

// Store has save make a state durable. Only then does the floor rise, so that it
// is never ahead of the disk.
func (g Guard) Store(state []byte, save func([]byte) error) error {
	if err := g.anchor.catchUp(); err != nil {
		return err
	}
	at := stamp{g.anchor.run, g.anchor.commits.Add(1)}
	body := append(at.appendTo(nil), state...)
	if err := save(append(authenticate(g.macKey, body), body...)); err != nil {
		return err
	}
	_, err := g.anchor.floors.raise(g.instance, at)
	return err
}
