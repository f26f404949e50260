package hub

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"io"
	"maps"
	"net"
	"slices"
	"sync"

	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// fakeLauncher runs guests that keep the order of the hosting protocol and sign
// real chains, but seal and attest nothing. Package host tests real ones.
type fakeLauncher struct {
	machine wire.Key

	mu     sync.Mutex
	guests map[wire.ID]*fakeGuest
}

type fakeGuest struct {
	key         ed25519.PrivateKey
	measurement wire.Digest
	state       wire.GuestState
	snapshot    wire.Snapshot
	memoryMiB   int
	running     bool
	booting     bool // running, but not yet said to be
	boots       int
	refusal     error // of every boot
	conns       []net.Conn
	// begun holds the link that each transfer would add, and decided those that did.
	begun   map[wire.ID]wire.Link
	decided map[wire.ID]wire.Signed[wire.Decision]
	origin  wire.Chain
	offered wire.ID
	joined  []wire.ID
	// deaf makes it fail every OpConclude.
	deaf bool
	// answer, if set, takes the place of OpConclude, as anyone on the way to it could.
	answer func(wire.Decision) *wire.Signed[wire.Concluded]
	// fragile makes it die when it is asked to load, and wakes counts those requests.
	fragile bool
	wakes   int
}

func (g *fakeGuest) end() {
	for _, conn := range g.conns {
		conn.Close()
	}
	g.running, g.conns = false, nil
}

func newKey() ed25519.PrivateKey {
	_, key, _ := ed25519.GenerateKey(nil)
	return key
}

func (l *fakeLauncher) with(id wire.ID, do func(*fakeGuest)) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.guests[id] == nil {
		return wire.Errorf(wire.NotFound, "no such instance")
	}
	do(l.guests[id])
	return nil
}

func (l *fakeLauncher) peek(id wire.ID) (copied fakeGuest, exists bool) {
	err := l.with(id, func(g *fakeGuest) { copied = *g })
	return copied, err == nil
}

func (*fakeLauncher) PutImage(_ context.Context, file []byte) (wire.Digest, error) {
	return sha256.Sum256(file), nil
}
func (*fakeLauncher) HasImage(context.Context, wire.Digest) (bool, error) { return false, nil }

func (l *fakeLauncher) Logs(_ context.Context, id wire.ID) (string, error) {
	return "console", l.with(id, func(*fakeGuest) {})
}

// GetImage has the image of measurement zero, has removed "unused", and cannot read any other.
func (*fakeLauncher) GetImage(_ context.Context, measurement wire.Digest) ([]byte, error) {
	if measurement == (wire.Digest{}) {
		return []byte("image"), nil
	}
	if measurement == sha256.Sum256([]byte("unused")) {
		return nil, wire.Errorf(wire.NotFound, "no image")
	}
	return nil, io.EOF
}

func (l *fakeLauncher) Resize(_ context.Context, id wire.ID, memoryMiB int) error {
	return l.with(id, func(g *fakeGuest) {
		g.end()
		g.memoryMiB = memoryMiB
	})
}

func (l *fakeLauncher) Create(_ context.Context, measurement wire.Digest, memoryMiB int) (wire.ID, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	id := wire.NewID()
	l.guests[id] = &fakeGuest{
		key: newKey(), measurement: measurement, memoryMiB: memoryMiB, state: wire.GuestState{Phase: wire.PhaseBlank},
		begun: map[wire.ID]wire.Link{}, decided: map[wire.ID]wire.Signed[wire.Decision]{},
	}
	return id, nil
}

func (l *fakeLauncher) Start(_ context.Context, id wire.ID) (refusal error) {
	if err := l.with(id, func(g *fakeGuest) {
		g.boots++
		g.running, g.state.Served, refusal = g.refusal == nil, 0, g.refusal
	}); err != nil {
		return err
	}
	return refusal
}

func (l *fakeLauncher) Stop(_ context.Context, id wire.ID) error {
	return l.with(id, (*fakeGuest).end)
}

func (l *fakeLauncher) Destroy(ctx context.Context, id wire.ID) error {
	_ = l.Stop(ctx, id)
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.guests, id)
	return nil
}

func (l *fakeLauncher) Info(_ context.Context, id wire.ID) (info control.Info, err error) {
	err = l.with(id, func(g *fakeGuest) {
		info = control.Info{
			Measurement: g.measurement, MemoryMiB: g.memoryMiB, Running: g.running && !g.booting, LastExit: "killed", Blank: g.state.Phase == wire.PhaseBlank,
		}
	})
	return info, err
}

func (l *fakeLauncher) List(context.Context) ([]wire.ID, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Keys(l.guests)), nil
}

func connPair() (near, far net.Conn) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	return must(net.Dial("tcp", listener.Addr().String())), must(listener.Accept())
}

func (l *fakeLauncher) Dial(_ context.Context, id wire.ID, port uint32) (conn net.Conn, err error) {
	_ = l.with(id, func(g *fakeGuest) {
		if !g.running {
			return
		}
		var far net.Conn
		conn, far = connPair()
		g.conns = append(g.conns, far)
		go func() {
			defer far.Close()
			if port == wire.PortHost {
				_ = hosting.Serve(context.Background(), far, fakePeer{l, g}, wire.MaxRequest)
				return
			}
			// A session is answered only after its end. One that starts with "!" is allowed.
			request, _ := io.ReadAll(far)
			if len(request) > 0 && request[0] == '!' {
				_ = l.with(id, func(g *fakeGuest) { g.state.Served++ })
			}
			_, _ = far.Write(request)
		}()
	})
	if conn == nil {
		return nil, wire.Errorf(wire.Unavailable, "not running")
	}
	return conn, nil
}

type fakePeer struct {
	launcher *fakeLauncher
	guest    *fakeGuest
}

func (p fakePeer) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	p.launcher.mu.Lock()
	defer p.launcher.mu.Unlock()
	g, handlers := p.guest, wire.Handlers{}
	errUnknown := wire.Errorf(wire.Unavailable, "given up")
	wire.OpWake.Handle(handlers, func(context.Context, wire.None) (wire.GuestState, error) {
		if g.wakes++; g.fragile {
			g.end()
		}
		return g.state, nil
	})
	wire.OpOffer.Handle(handlers, func(_ context.Context, hello wire.Hello) (wire.Offer, error) {
		if g.state.Phase == wire.PhaseBlank {
			g.offered = hello.Transfer
		}
		return wire.Offer{Guest: policies.KeyOf(g.key), Evidence: p.launcher.machine[:]}, nil
	})
	wire.OpAccept.Handle(handlers, func(_ context.Context, accept wire.Accept) (wire.Parcel, error) {
		link, begun := g.begun[accept.Transfer]
		if !begun {
			return wire.Parcel{}, errUnknown
		}
		link.Guest, link.Machine = accept.Offer.Guest, wire.Key(accept.Offer.Evidence)
		g.begun[accept.Transfer] = link
		return wire.Parcel{Sealed: wire.Encode(g.state.Chain)}, nil
	})
	wire.OpPull.Handle(handlers, func(_ context.Context, wanted wire.Parcel) (wire.Parcel, error) {
		if _, begun := g.begun[wanted.Transfer]; begun {
			return wire.Parcel{}, wire.Errorf(wire.Invalid, "out of order")
		}
		return wire.Parcel{}, errUnknown
	})
	wire.OpReceive.Handle(handlers, func(_ context.Context, parcel wire.Parcel) (*wire.Signed[wire.Prepared], error) {
		if g.state.Phase == wire.PhaseBlank {
			g.origin, g.state.Phase = must(wire.Decode[wire.Chain](parcel.Sealed)), wire.PhasePrepared
			g.state.Awaits = new(g.offered)
		}
		return &wire.Signed[wire.Prepared]{}, nil
	})
	wire.OpRestore.Handle(handlers, func(context.Context, []byte) (wire.Restored, error) { return wire.Restored{Stale: true}, nil })
	wire.OpSnapshot.Handle(handlers, func(context.Context, wire.None) (wire.Snapshot, error) { return g.snapshot, nil })
	wire.OpDecide.Handle(handlers, g.decide)
	wire.OpConclude.Handle(handlers, g.conclude)
	return handlers.Do(ctx, op, body)
}

func (g *fakeGuest) decide(_ context.Context, question wire.Decide) (wire.Signed[wire.Decision], error) {
	if link, begun := g.begun[question.Transfer]; begun && question.Prepared != nil {
		g.decided[link.Transfer] = wire.Sign(g.key, wire.Decision{Transfer: link.Transfer, Link: new(wire.Sign(g.key, link))})
		if link.Purpose == wire.Migrate || link.Purpose == wire.Upgrade {
			g.state.Phase = wire.PhaseMoved
		}
	}
	delete(g.begun, question.Transfer)
	if decision, decided := g.decided[question.Transfer]; decided {
		return decision, nil
	}
	return hosting.Abort(g.key, question.Transfer), nil
}

func (g *fakeGuest) conclude(_ context.Context, signed wire.Signed[wire.Decision]) (*wire.Signed[wire.Concluded], error) {
	decision := must(signed.Unverified())
	switch prepared := g.state.Phase == wire.PhasePrepared; {
	case g.deaf:
		return nil, wire.Errorf(wire.Unavailable, "not now")
	case g.answer != nil:
		return g.answer(decision), nil
	case decision.Link == nil && prepared:
		g.state.Phase = wire.PhaseAborted
	case prepared:
		g.state.Phase, g.state.Chain = wire.PhaseServing, &wire.Chain{Owner: g.origin.Owner, Links: append(g.origin.Links, *decision.Link)}
	}
	if g.state.Awaits = nil; decision.Link != nil {
		g.joined = append(g.joined, decision.Transfer)
	}
	if slices.Contains(g.joined, decision.Transfer) {
		return new(wire.Sign(g.key, wire.Concluded{Transfer: decision.Transfer})), nil
	}
	return nil, nil
}
