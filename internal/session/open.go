// Package session reaches a capsule through a hub that is not trusted.
//
// A Session is one TLS connection into a guest. A Conn outlives sessions: it
// reconnects, follows moves, and repeats a call under its id. Use a Conn, and
// take its Session only for operations that must share one, such as an export.
package session

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

const (
	defaultSilence  = 2 * time.Minute
	defaultRetryFor = 20 * time.Second
)

// Config says which capsule to reach, where, and as whom.
type Config struct {
	// Capsule is pinned: no other is ever sent a request.
	Capsule hubapi.Ref
	// Pins are the chains that the guest's must go on from.
	Pins    records.Pins
	Address string
	Key     ed25519.PrivateKey
	// Statements are signed statements, presented in every session.
	Statements [][]byte
	// Dial may be nil.
	Dial hubapi.Dialer
	// Silence is how long the guest may owe an answer and send nothing before
	// the session counts as lost. Zero is two minutes.
	Silence time.Duration

	// The rest is for a Conn.

	// RetryFor bounds the time from a request's first failure to its last
	// attempt. Zero is 20 seconds, and a negative value turns retries off.
	RetryFor time.Duration
	// Locate, if set, is asked where to look when an address does not answer or
	// lacks the capsule. It may start a host. "" means that it does not know.
	Locate func(ctx context.Context) string
	// Moved, if set, is told of a new address or machine once the capsule has
	// proved itself there.
	Moved func(hubapi.Location)
	// Advanced, if set, is told of a longer chain than any seen before.
	Advanced func(records.Pin)

	// relayedTo is the address of the capsule's host, if Address only relays.
	relayedTo string
}

// ForRecord returns the Config of a capsule in store, which it keeps up to date.
func ForRecord(store *records.Store, record records.Record, key ed25519.PrivateKey) Config {
	return Config{
		Capsule: hubapi.Ref{Owner: record.Owner, ID: record.ID},
		Pins:    store.PinsOf(record),
		Address: record.Address,
		Key:     key,
		Locate: func(context.Context) string {
			if stored, err := store.Get(record.Owner, record.Name); err == nil && stored.ID == record.ID {
				return stored.Address
			}
			return ""
		},
		// In a read-only home the old address still forwards.
		Moved:    func(to hubapi.Location) { _ = store.Moved(record, to.Address, to.Machine) },
		Advanced: func(pin records.Pin) { _ = store.Seen(record, pin) },
	}
}

// Open opens one session. It fails as wire.Untrusted unless the guest proves to
// be config.Capsule, and with a *hubapi.MovedError if the hub forwards.
func Open(ctx context.Context, config Config) (*Session, error) {
	if config.Silence == 0 {
		config.Silence = defaultSilence
	}
	certificate := hosting.Certificate(config.Key)
	raw, err := hubapi.OpenAs(ctx, config.Dial, config.Address, config.Capsule, config.route(), config.Key)
	if err != nil {
		return nil, hubsWord(err)
	}
	conn := tls.Client(raw, &tls.Config{
		MinVersion:   tls.VersionTLS13,
		NextProtos:   []string{wire.SessionALPN},
		Certificates: []tls.Certificate{certificate},
		// There is no authority: verify ties the proved key to the pinned owner.
		InsecureSkipVerify: true,
		// Small records would only cost the guest more decryptions.
		DynamicRecordSizingDisabled: true,
	})
	ctx, cancel := context.WithTimeout(ctx, config.Silence)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { raw.Close() })
	greeting, err := wire.ReadFrame[wire.Greeting](conn, wire.MaxResponse)
	if !stop() {
		err = ctx.Err()
	}
	var identity wire.Identity
	if err != nil {
		err = handshakeError(err)
	} else {
		identity, err = verify(config.Capsule, config.Pins, greeting, conn.ConnectionState())
	}
	if err != nil {
		raw.Close()
		return nil, err
	}
	return start(config, conn, greeting, identity), nil
}

func verify(pinned hubapi.Ref, pins records.Pins, greeting wire.Greeting, state tls.ConnectionState) (wire.Identity, error) {
	if greeting.Chain.Owner != pinned.Owner {
		return wire.Identity{}, impostor("it is a capsule of %s, not of %s", greeting.Chain.Owner, pinned.Owner)
	}
	identity, err := greeting.Chain.Verify()
	if err != nil {
		return wire.Identity{}, impostor("%v", err)
	}
	if identity.Capsule != pinned.ID {
		return wire.Identity{}, impostor("it has the id %s, not %s", identity.Capsule, pinned.ID)
	}
	if !pins.Admit(pinned.ID, greeting.Chain) {
		return wire.Identity{}, wire.AsError(impostor("its chain does not go on from the one known here, so one of the two is from a host that the capsule has left")).
			WithHint("nothing was sent to it; ask the owner for a new reference, and add it with --repin")
	}
	if key, err := hosting.PeerKey(state); err != nil || key != identity.Guest {
		return wire.Identity{}, impostor("it lacks the key that the capsule's identity ends in")
	}
	if greeting.Version != wire.Version || state.NegotiatedProtocol != wire.SessionALPN {
		return wire.Identity{}, wire.Errorf(wire.Failed, "the capsule speaks protocol version %d, and this release speaks %d", greeting.Version, wire.Version).WithHint("upgrade capsule")
	}
	return identity, nil
}

func impostor(format string, args ...any) error {
	reason := wire.Errorf(wire.Untrusted, format, args...)
	return wire.Errorf(wire.Untrusted, "what the host connected to is not the pinned capsule: %v", reason).
		WithHint("nothing was sent to it; tell the owner, or ask her for a new reference")
}

// handshakeError tells a connection that ended from one that was tampered with.
func handshakeError(err error) error {
	op, _ := errors.AsType[*net.OpError](err)
	ended := op != nil && op.Op != "local error" // crypto/tls's name for an alert that it sent
	for _, end := range []error{io.EOF, io.ErrUnexpectedEOF, io.ErrClosedPipe, context.Canceled, context.DeadlineExceeded} {
		ended = ended || errors.Is(err, end)
	}
	if ended {
		return wire.Errorf(wire.Unavailable, "the connection ended before the capsule had greeted: %v", err)
	}
	return impostor("%s", printable(err.Error()))
}
