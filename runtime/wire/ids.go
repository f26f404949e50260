package wire

import (
	"crypto/rand"
	"encoding/hex"
	"fmt"

	"capsule.example/capsule/policies"
)

// Key is the Ed25519 public key of a principal, a machine or a guest.
type Key = policies.Key

// ID is the random name of a capsule, an instance or a transfer.
type ID [16]byte

// Digest is a SHA-256 hash. The digest of an image is its measurement.
type Digest [32]byte

// NewID returns a random ID.
func NewID() (id ID) {
	rand.Read(id[:])
	return id
}

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText implements encoding.TextMarshaler.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *ID) UnmarshalText(text []byte) error { return parseHex(id[:], text) }

func (d Digest) String() string { return hex.EncodeToString(d[:]) }

// MarshalText implements encoding.TextMarshaler.
func (d Digest) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Digest) UnmarshalText(text []byte) error { return parseHex(d[:], text) }

func parseHex(into, text []byte) error {
	if len(text) == hex.EncodedLen(len(into)) {
		if _, err := hex.Decode(into, text); err == nil {
			return nil
		}
	}
	return fmt.Errorf("expected %d hexadecimal digits", hex.EncodedLen(len(into)))
}
