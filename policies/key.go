package policies

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"strings"
)

// Key is the Ed25519 public key of a principal or a machine.
type Key [ed25519.PublicKeySize]byte

const keyPrefix = "ed25519:"

var keyEncoding = base64.RawURLEncoding.Strict()

// KeyOf returns the public half of private.
func KeyOf(private ed25519.PrivateKey) Key {
	return Key(private[ed25519.SeedSize:])
}

// ParseKey reads the form that String writes.
func ParseKey(text string) (Key, error) {
	encoded, hasPrefix := strings.CutPrefix(text, keyPrefix)
	raw, err := keyEncoding.DecodeString(encoded)
	if !hasPrefix || err != nil || len(raw) != len(Key{}) || len(encoded) != keyEncoding.EncodedLen(len(raw)) {
		return Key{}, errors.New(`a public key is "ed25519:" and 43 characters of base64url`)
	}
	return Key(raw), nil
}

// String returns "ed25519:" and the key in unpadded base64url.
func (k Key) String() string { return keyPrefix + keyEncoding.EncodeToString(k[:]) }

// MarshalText implements encoding.TextMarshaler.
func (k Key) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (k *Key) UnmarshalText(text []byte) (err error) {
	*k, err = ParseKey(string(text))
	return err
}
