package base

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"slices"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// Face is how a guest shows itself to callers.
type Face struct {
	Key      ed25519.PrivateKey
	Greeting wire.Greeting
}

// Face fails until the guest has served.
func (g *Guest) Face() (Face, error) {
	who, err := g.whoAmI()
	if err != nil {
		return Face{}, err
	}
	if who.Chain == nil {
		return Face{}, wire.Errorf(wire.Unavailable, "the guest serves no capsule: it is %s", who.Phase)
	}
	greeting := wire.Greeting{Version: wire.Version, Chain: *who.Chain, Manifest: g.config.Program.Manifest}
	g.mu.RLock()
	defer g.mu.RUnlock()
	var commits uint64
	if c := g.capsule; c != nil {
		greeting.Unmetered, commits = c.policy != nil && len(c.policy.Budgets()) == 0, c.store.Counter()
	}
	greeting.Mark = wire.MarkAt(len(who.Chain.Links), commits)
	return Face{ed25519.NewKeyFromSeed(who.Seed), greeting}, nil
}

// whoAmI falls back on a stale snapshot, so that the owner can ask for a rewind.
func (g *Guest) whoAmI() (self, error) {
	c, unlock, err := g.view()
	if err == nil {
		defer unlock()
		return c.self, nil
	}
	g.mu.RLock()
	defer g.mu.RUnlock()
	if g.rewindable == nil {
		return self{}, err
	}
	return *g.rewindable, nil
}

// Session is one caller's connection. Its requests are started one at a time.
type Session struct {
	// Handlers has every operation but wire.OpCall.
	wire.Handlers
	// Privileged is set for the owner and the host's operators.
	Privileged bool

	guest  *Guest
	who    caller
	export *feed
	// revision is the guest's when the session began, or after its own last change.
	revision uint64
}

// Session returns a session for a key that the other end has proved it holds.
func (g *Guest) Session(key wire.Key) *Session {
	s := &Session{Handlers: wire.Handlers{}, guest: g, who: caller{key: key}, revision: g.revision.Load()}
	g.mu.RLock()
	if g.capsule != nil && g.capsule.ownedBy(key) || slices.Contains(g.config.TPM.Certificate().Operators, key) {
		s.Privileged = true
		g.served.Add(1)
	}
	g.mu.RUnlock()
	wire.OpPresent.Handle(s.Handlers, s.present)
	wire.OpStatus.Handle(s.Handlers, s.status)
	wire.OpAttest.Handle(s.Handlers, s.attest)
	wire.OpPermit.Handle(s.Handlers, s.permit)
	wire.OpBegin.Handle(s.Handlers, s.begin)
	wire.OpFence.Handle(s.Handlers, s.fence)
	wire.OpResetClock.Handle(s.Handlers, s.resetClock)
	wire.OpUpdate.Handle(s.Handlers, s.update)
	wire.OpRevoke.Handle(s.Handlers, s.revoke)
	wire.OpGrant.Handle(s.Handlers, s.grant)
	wire.OpDestroy.Handle(s.Handlers, s.destroy)
	wire.OpRewind.Handle(s.Handlers, s.rewind)
	wire.OpAudit.Handle(s.Handlers, s.audit)
	wire.OpExport.Handle(s.Handlers, s.exportPiece)
	return s
}

// Call starts a call. Wait must be called on its reply, even if the caller is gone.
func (s *Session) Call(ctx context.Context, call wire.Call) Reply {
	return s.guest.call(ctx, s.who, call)
}

func (s *Session) present(_ context.Context, files [][]byte) (wire.None, error) {
	s.who.files = nil
	if err := checkStatementSize(files); err != nil {
		return wire.None{}, err
	}
	c, unlock, err := s.guest.lock(shared)
	if err != nil {
		return wire.None{}, err
	}
	defer unlock()
	if _, err = c.statements(caller{files: files}); err == nil {
		s.who.files = files
	}
	return wire.None{}, err
}

func (s *Session) status(_ context.Context, _ wire.None) (wire.Status, error) {
	g := s.guest
	if err := g.Tend(); err != nil {
		return wire.Status{}, err
	}
	c, unlock, err := g.lock(synced)
	if err != nil {
		return wire.Status{}, err
	}
	defer unlock()
	status := wire.Status{Phase: c.self.Phase, Counter: c.store.Counter()}
	if status.Phase != wire.PhaseServing {
		return status, nil
	}
	now := g.now(c)
	status.Time, status.ClockStopped = now.floor(), now.distrust != nil
	if c.aggregate != nil {
		status.Members, status.Crowd = len(c.aggregate.Members), new(wire.Crowd{Key: c.aggregate.Key}.ID())
		return status, nil
	}
	if c.declaration.Crowd != nil {
		status.Crowd = new(c.declaration.Crowd.ID())
	}
	if !c.ownedBy(s.who.key) {
		v, err := c.decide(canInvoke(wire.RightStatus, s.who.key), s.who, now)
		// Looking costs nothing, so a rule with a budget does not grant it.
		if err == nil && v.Allowed && len(v.Charges) == 0 {
			status.Budgets = c.ledger.Status(c.policy, now.known)
		}
		return status, c.fixTime(v, now)
	}
	settings, err := storedSettings(c.store)
	status.Budgets, status.Filter = c.ledger.Status(c.policy, now.known), string(c.store.Get(tableCapsule, rowFilter))
	status.Declaration, status.Data = &settings.Declaration, new(wire.Digest(sha256.Sum256(settings.Data)))
	return status, err
}

func (s *Session) attest(_ context.Context, nonce wire.ID) ([]byte, error) {
	face, err := s.guest.Face()
	if err != nil {
		return nil, err
	}
	evidence, err := s.guest.config.TPM.Quote(wire.AttestDigest(nonce, policies.KeyOf(face.Key)))
	return wire.Encode(evidence), err
}

func (s *Session) permit(ctx context.Context, request wire.PermitRequest) (permit wire.Signed[wire.Permit], err error) {
	if request.Right != wire.RightRun && request.Right != wire.RightSnapshot {
		return permit, wire.Errorf(wire.Invalid, "there are permits only for %s and %s", wire.RightRun, wire.RightSnapshot)
	}
	c, now, unlock, err := s.guest.enter(ctx, exclusive)
	if err != nil {
		return permit, err
	}
	defer unlock()
	if err := s.guest.requireRight(c, request.Right, s.who, now); err != nil {
		return permit, err
	}
	return wire.Sign(c.key, wire.Permit{Holder: s.who.key, Right: request.Right, Nonce: request.Nonce}), nil
}
