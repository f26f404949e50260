package hubapi

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"sync"
	"time"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// operationTimeout keeps a silent hub from holding its client for ever.
const operationTimeout = 15 * time.Minute

// Control is a connection to a hub under one key. It is safe for concurrent
// use, but does one thing at a time. Once an operation's context has ended or
// the connection has broken, every operation fails as wire.Unavailable.
type Control struct {
	address string
	info    Info
	stream  *hosting.Stream
	// parts is held over an operation of several requests.
	parts sync.Mutex
}

// Connect opens a control connection as key. The hub must speak for machine;
// with nil it may speak for any, and Info says for which.
func Connect(ctx context.Context, dial Dialer, address string, machine *wire.Key, key ed25519.PrivateKey) (*Control, error) {
	certificate := hosting.Certificate(key)
	conn, welcome, err := open(ctx, dial, address, Opening{Control: true})
	if err != nil {
		return nil, err
	}
	hub, err := certified(welcome, address, machine)
	if err != nil {
		conn.Close()
		return nil, err
	}
	c := &Control{address: address, stream: hosting.NewStream(tls.Client(conn, &tls.Config{
		MinVersion:   tls.VersionTLS13,
		NextProtos:   []string{ControlALPN},
		Certificates: []tls.Certificate{certificate},
		// There is no authority: VerifyConnection pins the key.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if peer, err := hosting.PeerKey(state); err != nil || peer != hub.Hub {
				return wire.Errorf(wire.Untrusted, "the hub at %.100q lacks the key that its machine certified", address)
			}
			return nil
		},
	}))}
	ctx, cancel := context.WithTimeout(ctx, welcomeTimeout)
	defer cancel()
	if c.info, err = OpInfo.Do(ctx, c, wire.None{}); err != nil {
		conn.Close()
		return nil, err
	}
	c.info.Machine = hub.Machine
	return c, nil
}

func certified(welcome Welcome, address string, machine *wire.Key) (HubCertificate, error) {
	var signed wire.Signed[HubCertificate]
	if welcome.Hub != nil {
		signed = *welcome.Hub
	}
	claimed, err := signed.Unverified()
	if err != nil {
		return claimed, wire.Errorf(wire.Untrusted, "the hub at %.100q has no certificate from its machine", address)
	}
	if machine != nil && claimed.Machine != *machine {
		return claimed, wire.Errorf(wire.Untrusted, "the host at %.100q has the machine key %s, and %s was expected", address, claimed.Machine, *machine).
			WithHint("check the host's address and key with its operator")
	}
	return signed.Open(claimed.Machine)
}

// Close ends the connection, with its permits and any staged snapshot.
func (c *Control) Close() error { return c.stream.Close() }

// Info is what the hub said when the connection was made.
func (c *Control) Info() Info { return c.info }

// Do implements wire.Peer.
func (c *Control) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, operationTimeout)
	defer cancel()
	answer, err := c.stream.Do(ctx, op, body)
	if _, coded := errors.AsType[*wire.Error](err); err != nil && !coded {
		return nil, wire.Errorf(wire.Unavailable, "lost the connection to the host at %.100q: %v", c.address, err).WithHint("run the command again")
	}
	return answer, err
}

func run[In any](ctx context.Context, c *Control, op wire.Op[In, wire.None], in In) error {
	_, err := op.Do(ctx, c, in)
	return err
}

// Create boots a blank instance. The hub collects it if it is never used.
func (c *Control) Create(ctx context.Context, create Create) (Target, error) {
	target, err := OpCreate.Do(ctx, c, create)
	target.Host = Location{Address: c.address, Machine: c.info.Machine}
	return target, err
}

// Admit returns the Target of a capsule that is already here: an aggregate to
// merge into, or an install whose decision may not have arrived.
func (c *Control) Admit(ctx context.Context, capsule Ref) (Target, error) {
	target, err := OpAdmit.Do(ctx, c, capsule)
	target.Host = Location{Address: c.address, Machine: c.info.Machine}
	return target, err
}

// Peer returns the transfer operations of a target at this hub.
func (c *Control) Peer(target Target) wire.Peer { return relay{c, target.Ticket} }

type relay struct {
	control *Control
	ticket  wire.ID
}

func (r relay) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	return OpRelay.Do(ctx, r.control, Relay{Ticket: r.ticket, Op: op, Body: body})
}

// Vouch lets a key that the source's host does not know use Describe, GetImage,
// Resume and Carry, for a capsule that has answered its wire.OpBegin.
func (c *Control) Vouch(ctx context.Context, source Ref, transfer wire.ID) error {
	return run(ctx, c, OpVouch, Vouch{Source: source, Transfer: transfer})
}

// Carry has this hub, the source's, carry a transfer. It returns nil once the
// target serves. After wire.Unavailable the transfer may be pending: see Resume.
func (c *Control) Carry(ctx context.Context, carry Carry) error { return run(ctx, c, OpCarry, carry) }

// Resume finishes or gives up the pending transfers of a capsule, and returns
// them. It fails as wire.Unavailable while one can be neither.
func (c *Control) Resume(ctx context.Context, capsule Ref) ([]Transfer, error) {
	return OpResume.Do(ctx, c, capsule)
}

// Awaited returns the moves and upgrades of a capsule that guests here have
// prepared, and whose decision they lack.
func (c *Control) Awaited(ctx context.Context, capsule Ref) ([]Awaited, error) {
	return OpAwaited.Do(ctx, c, capsule)
}

// List returns all capsules to an operator, and her own to anyone else.
func (c *Control) List(ctx context.Context) ([]Capsule, error) {
	const maxPages = 1 << 12
	var all []Capsule
	var after *Ref
	for range maxPages {
		page, err := OpList.Do(ctx, c, after)
		if err != nil {
			return nil, err
		}
		all = append(all, page.Capsules...)
		if after = page.Next; after == nil {
			return all, nil
		}
	}
	return nil, wire.Errorf(wire.Limit, "the host's listing has over %d pages", maxPages)
}

// Find describes the capsule that has a name.
func (c *Control) Find(ctx context.Context, owner wire.Key, name string) (Capsule, error) {
	return OpFind.Do(ctx, c, Name{Owner: owner, Name: name})
}

// Describe describes a capsule without waking it.
func (c *Control) Describe(ctx context.Context, capsule Ref) (Capsule, error) {
	return OpDescribe.Do(ctx, c, capsule)
}

// Configure replaces a capsule's resources. New memory restarts its guest.
func (c *Control) Configure(ctx context.Context, capsule Ref, resources Resources) error {
	return run(ctx, c, OpConfigure, Configure{Capsule: capsule, Resources: resources})
}

// Permit gives this connection the right in a permit made for Info().Nonce.
func (c *Control) Permit(ctx context.Context, capsule Ref, permit wire.Signed[wire.Permit]) error {
	return run(ctx, c, OpPermit, Permit{Capsule: capsule, Permit: permit})
}

// Logs returns the end of a capsule's console.
func (c *Control) Logs(ctx context.Context, capsule Ref) (string, error) {
	return OpLogs.Do(ctx, c, capsule)
}

// Stop puts a capsule to sleep.
func (c *Control) Stop(ctx context.Context, capsule Ref) error { return run(ctx, c, OpStop, capsule) }

// Start wakes a capsule.
func (c *Control) Start(ctx context.Context, capsule Ref) error { return run(ctx, c, OpStart, capsule) }

// Remove deletes a capsule's guest, vTPM, sealed state and records for good.
func (c *Control) Remove(ctx context.Context, capsule Ref) error {
	return run(ctx, c, OpRemove, capsule)
}
