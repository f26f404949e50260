package hubapi

import (
	"context"
	"net"
	"strings"
	"time"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

const (
	dialTimeout = 15 * time.Second
	// welcomeTimeout leaves room for a guest to boot on a loaded host.
	welcomeTimeout = 3 * time.Minute
)

// Dialer opens a connection, like net.Dialer.DialContext. Nil is the default.
type Dialer func(ctx context.Context, network, address string) (net.Conn, error)

// Dial is the one place where a hub's address becomes a connection.
func Dial(ctx context.Context, dial Dialer, address string) (net.Conn, error) {
	network, rest, err := splitNetwork(address)
	if err != nil {
		return nil, err
	}
	if dial == nil {
		dial = DialSystem
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := dial(ctx, network, rest)
	if err != nil {
		if wire.CodeOf(err) == wire.Denied {
			return nil, err
		}
		return nil, unreachable(address, err)
	}
	return conn, nil
}

func unreachable(address string, cause error) error {
	return wire.Errorf(wire.Unavailable, "cannot reach the host at %.100q: %v", address, cause).
		WithHint("check the address, and that the host runs (`capsule host start`)")
}

// OpenSession returns a byte stream to a capsule's wire.PortSession, having
// woken it if need be. It fails with a *MovedError if the capsule has moved.
func OpenSession(ctx context.Context, dial Dialer, address string, capsule Ref) (net.Conn, error) {
	conn, _, err := open(ctx, dial, address, Opening{Session: &capsule})
	return conn, err
}

// OpenTarget reaches the transfer operations of an instance at another hub.
func OpenTarget(ctx context.Context, dial Dialer, target Target) (*hosting.Stream, error) {
	conn, _, err := open(ctx, dial, target.Host.Address, Opening{Ticket: &target.Ticket})
	if err != nil {
		return nil, err
	}
	return hosting.NewStream(conn), nil
}

func open(ctx context.Context, dial Dialer, address string, opening Opening) (net.Conn, Welcome, error) {
	conn, err := Dial(ctx, dial, address)
	if err != nil {
		return nil, Welcome{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, welcomeTimeout)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	opening.Version = Version
	var welcome Welcome
	if err = wire.WriteFrame(conn, opening); err == nil {
		welcome, err = wire.ReadFrame[Welcome](conn, MaxOpening)
	}
	if !stop() {
		err = ctx.Err()
	}
	switch code := wire.CodeOf(err); {
	case code == wire.Invalid || code == wire.Limit:
		err = wire.Errorf(wire.Failed, "what answers at %.100q is not a capsule host", address).WithHint("check the address")
	case err != nil:
		err = unreachable(address, err)
	case welcome.Moved != nil && strings.HasPrefix(welcome.Moved.Address, vsockScheme):
		// Only the caller's own records may send it to the machine under it.
		err = wire.Errorf(wire.Failed, "the host at %.100q forwards to a vsock address, which is never followed", address)
	case welcome.Moved != nil:
		err = &MovedError{To: *welcome.Moved, Relays: welcome.Relays}
	case welcome.Error != nil && welcome.Challenge != nil:
		err = &WakeLimitError{Refusal: welcome.Error, Challenge: *welcome.Challenge}
	case welcome.Error != nil:
		err = welcome.Error
	default:
		return conn, welcome, nil
	}
	conn.Close()
	return nil, Welcome{}, err
}
