package hosttpm

import (
	"crypto/sha256"
	"encoding/pem"
	"slices"
	"strings"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/internal/fileformat"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

// MaxMessage bounds the file of a request, a challenge or an answer.
const MaxMessage = 32 << 10

const (
	messageVersion = 1
	coordinateSize = 32 // of a P-256 point
)

type message interface{ pemType() string }

// request names a machine key and a TPM. It proves nothing.
type request struct {
	Machine wire.Key `cbor:"1,keyasint"`
	// Certificate is that of the endorsement key, in DER.
	Certificate []byte `cbor:"2,keyasint"`
	// X and Y are the attestation key; attestationPublic fixes the rest of it.
	X [coordinateSize]byte `cbor:"3,keyasint"`
	Y [coordinateSize]byte `cbor:"4,keyasint"`
}

// terms are what the authority derives a credential from, so it stores nothing.
type terms struct {
	Request request `cbor:"1,keyasint"`
	Nonce   wire.ID `cbor:"2,keyasint"`
	// Expires is in Unix seconds.
	Expires int64 `cbor:"3,keyasint"`
}

// challenge holds a credential that only a TPM with both keys can recover.
type challenge struct {
	Terms     terms  `cbor:"1,keyasint"`
	Blob      []byte `cbor:"2,keyasint"` // TPM2B_ID_OBJECT
	Encrypted []byte `cbor:"3,keyasint"` // TPM2B_ENCRYPTED_SECRET
}

// attestation is a TPMS_ATTEST with the attestation key's signature.
type attestation struct {
	Body []byte `cbor:"1,keyasint"`
	R    []byte `cbor:"2,keyasint"`
	S    []byte `cbor:"3,keyasint"`
}

type answer struct {
	Terms      terms  `cbor:"1,keyasint"`
	Credential []byte `cbor:"2,keyasint"`
	// Boot and Unique give the root's public area, which Certified names.
	Boot      Boot        `cbor:"3,keyasint"`
	Unique    []byte      `cbor:"4,keyasint"`
	Certified attestation `cbor:"5,keyasint"`
	Quoted    attestation `cbor:"6,keyasint"`
	// Signature is the machine key's, over the binding.
	Signature []byte `cbor:"7,keyasint"`
}

func (request) pemType() string   { return "CAPSULE TPM REQUEST" }
func (challenge) pemType() string { return "CAPSULE TPM CHALLENGE" }
func (answer) pemType() string    { return "CAPSULE TPM ANSWER" }

// binding ties what is signed in an answer to one challenge and one machine key.
func binding(machine wire.Key, credential []byte) []byte {
	return slices.Concat([]byte("capsule TPM answer\x00"), machine[:], credential)
}

func qualifying(binding []byte) tpm2.TPM2BData {
	hash := sha256.Sum256(binding)
	return tpm2.TPM2BData{Buffer: hash[:]}
}

func encode[M message](m M) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: m.pemType(), Bytes: append([]byte{messageVersion}, wire.Encode(m)...)})
}

func decode[M message](file []byte) (m M, err error) {
	if len(file) > MaxMessage {
		return m, wire.Errorf(wire.Limit, "the file is over the limit of %d bytes", MaxMessage)
	}
	block, _ := pem.Decode(file)
	if block != nil && block.Type == m.pemType() && len(block.Bytes) > 0 {
		version := int(block.Bytes[0])
		if version > messageVersion {
			return m, fileformat.Newer(wire.Invalid, "the file", version, messageVersion)
		}
		if m, err = wire.Decode[M](block.Bytes[1:]); err == nil && version == messageVersion {
			return m, nil
		}
	}
	return m, wire.Errorf(wire.Invalid, "the file is not a %s, or is damaged", strings.ToLower(m.pemType())).
		WithHint("the steps of `capsule tpm` are request, challenge, answer and issue, and each reads the file of the one before")
}

// attestationPublic is the public area of the attestation key at a point.
func attestationPublic(x, y []byte) tpm2.TPMTPublic {
	public := attest.QuotingKeyTemplate()
	public.Unique = pointID(x, y)
	return public
}

func pointID(x, y []byte) tpm2.TPMUPublicID {
	return tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, &tpm2.TPMSECCPoint{X: tpm2.TPM2BECCParameter{Buffer: x}, Y: tpm2.TPM2BECCParameter{Buffer: y}})
}
