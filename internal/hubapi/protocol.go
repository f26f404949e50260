// Package hubapi is the protocol between clients and a hub, with its client.
// docs/host-protocol.md is the specification.
//
// Use OpenSession to reach a capsule, and Connect to manage a host.
package hubapi

import "capsule.example/capsule/runtime/wire"

// Version is the version of every message in this package.
const Version = 1

// ControlALPN names the protocol inside a control connection's TLS.
const ControlALPN = "capsule-hub/1"

// Limits that both ends know.
const (
	// MaxOpening bounds the first frame in each direction.
	MaxOpening = 2 << 10
	// MaxRequest bounds a later frame sent to a hub.
	MaxRequest = wire.MaxRequest + 1<<10
	// MaxChunk bounds one part of an image or a snapshot.
	MaxChunk = 512 << 10
	// MaxPage bounds the capsules of one Page.
	MaxPage = 256
)

// Ref names a capsule. An owner chooses her capsules' ids, so an id counts only
// together with her key.
type Ref struct {
	Owner wire.Key `cbor:"1,keyasint" json:"owner"`
	ID    wire.ID  `cbor:"2,keyasint" json:"id"`
}

// Location is a host.
type Location struct {
	Address string   `cbor:"1,keyasint" json:"address"`
	Machine wire.Key `cbor:"2,keyasint" json:"machine"`
}

// Opening is the first frame of a connection. It sets one of its three choices.
type Opening struct {
	Version int `cbor:"1,keyasint"`
	// Session asks for a byte stream to the capsule's wire.PortSession.
	Session *Ref `cbor:"2,keyasint,omitempty"`
	// Control asks for TLS, and in it the operations of this package.
	Control bool `cbor:"3,keyasint,omitempty"`
	// Ticket asks for the operations of a transfer's target.
	Ticket *wire.ID `cbor:"4,keyasint,omitempty"`
	// Route goes with Session.
	Route Route `cbor:"5,keyasint,omitempty"`
	// Wake goes with Session, and answers the Challenge of an earlier Welcome.
	Wake *wire.Signed[WakeRequest] `cbor:"6,keyasint,omitempty"`
}

// Welcome answers an Opening. With Error or Moved, the connection then ends.
type Welcome struct {
	Error *wire.Error `cbor:"1,keyasint,omitempty"`
	Moved *Location   `cbor:"2,keyasint,omitempty"`
	// Hub is set for a control connection.
	Hub *wire.Signed[HubCertificate] `cbor:"3,keyasint,omitempty"`
	// Relays goes with Moved, and offers the route Through.
	Relays bool `cbor:"4,keyasint,omitempty"`
	// Challenge goes with the Error of a WakeLimitError.
	Challenge *wire.ID `cbor:"5,keyasint,omitempty"`
}

// HubCertificate is a machine's word that a hub speaks for it.
type HubCertificate struct {
	Machine wire.Key `cbor:"1,keyasint"`
	Hub     wire.Key `cbor:"2,keyasint"`
}

// SigningContext implements wire.Signable.
func (HubCertificate) SigningContext() string { return "hub certificate" }

// MovedError says where a capsule went. It is only the hub's word: the caller
// still checks the capsule's chain there. Its code is wire.Moved.
type MovedError struct {
	To Location
	// Relays is set if the hub offers the route Through.
	Relays bool
}

func (e *MovedError) Error() string { return e.Unwrap().Error() }

func (e *MovedError) Unwrap() error {
	return wire.Errorf(wire.Moved, "the capsule has moved to %.100q", e.To.Address)
}
