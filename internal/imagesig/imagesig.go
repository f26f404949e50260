// Package imagesig signs images. A signature is kept apart from its image, so
// signing never changes a measurement. docs/pipelines.md has the file's format.
package imagesig

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"slices"

	"capsule.example/capsule/internal/fileformat"
	"capsule.example/capsule/internal/textfile"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// Limits on the signatures of one image.
const (
	MaxSignatures = 64
	MaxFile       = 64 << 10
)

const (
	formatVersion = 1
	// signingContext has the form of those in wire.Signed, so neither passes for the other.
	signingContext = "capsule v1 image signature\x00"
)

// Signature is a key's approval of a measurement.
type Signature struct {
	Key   wire.Key `cbor:"1,keyasint" json:"key"`
	Value []byte   `cbor:"2,keyasint" json:"signature"`
}

func message(measurement wire.Digest) []byte {
	return append([]byte(signingContext), measurement[:]...)
}

// Sign signs an image by its measurement.
func Sign(key ed25519.PrivateKey, measurement wire.Digest) Signature {
	return Signature{Key: policies.KeyOf(key), Value: ed25519.Sign(key, message(measurement))}
}

func (s Signature) signs(measurement wire.Digest) bool {
	return ed25519.Verify(s.Key[:], message(measurement), s.Value)
}

// Valid returns the candidates that do sign measurement: one a key, in their
// order, and at most MaxSignatures. It looks at only twice that many.
func Valid(measurement wire.Digest, candidates []Signature) (valid []Signature) {
	for _, s := range candidates[:min(len(candidates), 2*MaxSignatures)] {
		if len(valid) < MaxSignatures && !slices.Contains(Signers(valid), s.Key) && s.signs(measurement) {
			valid = append(valid, s)
		}
	}
	return valid
}

// Signers returns the key of each signature.
func Signers(signatures []Signature) []wire.Key {
	keys := make([]wire.Key, len(signatures))
	for i, s := range signatures {
		keys[i] = s.Key
	}
	return keys
}

type file struct {
	Version     int         `json:"version"`
	Measurement wire.Digest `json:"measurement"`
	Signatures  []Signature `json:"signatures"`
}

// Encode returns a signature file. The order of signing does not show in it.
func Encode(measurement wire.Digest, signatures []Signature) []byte {
	sorted := append([]Signature{}, signatures...)
	slices.SortFunc(sorted, func(a, b Signature) int { return bytes.Compare(a.Key[:], b.Key[:]) })
	return fileformat.JSON(file{formatVersion, measurement, sorted})
}

// Decode reads a signature file, which messages call name, and checks every
// signature in it against the measurement that it states.
func Decode(name string, content []byte) (wire.Digest, []Signature, error) {
	if len(content) > MaxFile {
		return wire.Digest{}, nil, wire.Errorf(wire.Limit, "%s is over the limit of %d bytes", name, MaxFile)
	}
	var f file
	text, err := textfile.Decode(name, content)
	if err == nil {
		err = json.Unmarshal(text, &f)
	}
	const mend = "get it again from its signer, or delete it and sign again"
	switch {
	case f.Version > formatVersion:
		return wire.Digest{}, nil, fileformat.Newer(wire.Invalid, name, f.Version, formatVersion)
	case err != nil || f.Version != formatVersion:
		return wire.Digest{}, nil, wire.Errorf(wire.Untrusted, "%s is damaged, or not a signature file", name).WithHint(mend)
	case len(f.Signatures) > MaxSignatures:
		return wire.Digest{}, nil, wire.Errorf(wire.Limit, "%s is over the limit of %d signatures", name, MaxSignatures)
	}
	for _, s := range f.Signatures {
		if !s.signs(f.Measurement) {
			return wire.Digest{}, nil, wire.Errorf(wire.Untrusted, "%s holds a signature that %s did not make", name, s.Key).WithHint(mend)
		}
	}
	return f.Measurement, Valid(f.Measurement, f.Signatures), nil
}
