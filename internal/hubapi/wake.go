package hubapi

import (
	"context"
	"crypto/ed25519"
	"errors"
	"net"
	"strings"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// WakeRequest asks a hub to count a wake against a key in place of an address.
type WakeRequest struct {
	// Key signs it.
	Key       wire.Key `cbor:"1,keyasint"`
	Capsule   Ref      `cbor:"2,keyasint"`
	Challenge wire.ID  `cbor:"3,keyasint"`
}

// SigningContext implements wire.Signable.
func (WakeRequest) SigningContext() string { return "wake request" }

// WakeLimitError says that a hub will not wake a capsule for this caller. The
// challenge is for a WakeRequest, and lasts until the capsule next wakes.
type WakeLimitError struct {
	Refusal   *wire.Error
	Challenge wire.ID
}

func (e *WakeLimitError) Error() string { return e.Refusal.Error() }

func (e *WakeLimitError) Unwrap() error { return e.Refusal }

// legacyWakeLimit is in the refusal of a hub from before challenges.
const legacyWakeLimit = "woke a capsule and made no allowed call"

// OpenAs is OpenRoute for a caller with a key. It shows the hub that key only if
// others at its address have used up the address's wakes.
func OpenAs(ctx context.Context, dial Dialer, address string, capsule Ref, route Route, key ed25519.PrivateKey) (net.Conn, error) {
	opening := Opening{Session: &capsule, Route: route}
	conn, _, err := open(ctx, dial, address, opening)
	limited, challenged := errors.AsType[*WakeLimitError](err)
	switch {
	case challenged:
		opening.Wake = new(wire.Sign(key, WakeRequest{Key: policies.KeyOf(key), Capsule: capsule, Challenge: limited.Challenge}))
	case wire.CodeOf(err) == wire.Limit && strings.Contains(err.Error(), legacyWakeLimit) && start(ctx, dial, address, capsule, key) == nil:
	default:
		return conn, err
	}
	conn, _, err = open(ctx, dial, address, opening)
	return conn, err
}

// start wakes a capsule as its owner or the host's operator.
func start(ctx context.Context, dial Dialer, address string, capsule Ref, key ed25519.PrivateKey) error {
	control, err := Connect(ctx, dial, address, nil, key)
	if err != nil {
		return err
	}
	defer control.Close()
	return control.Start(ctx, capsule)
}

// PassOn opens a caller's session at the hub that has its capsule.
func PassOn(ctx context.Context, dial Dialer, address string, callers Opening) (net.Conn, error) {
	conn, _, err := open(ctx, dial, address, Opening{Session: callers.Session, Route: Direct, Wake: callers.Wake})
	return conn, err
}
