// Package vtpmtest stands in for a vTPM, in memory, where a test needs more of
// them than swtpm could start. Keep one TPM across a simulated guest's crashes.
package vtpmtest

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"slices"
	"sync"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

// TPM has the methods of vtpm.TPM. It is safe for concurrent use.
type TPM struct {
	certificate attest.Certificate
	signed      wire.Signed[attest.Certificate]
	measurement wire.Digest
	quotingKey  *ecdsa.PrivateKey
	sealingKey  [32]byte

	mu     sync.Mutex
	anchor []byte
}

// New returns a fresh vTPM that machine certifies, with the driver "qemu".
func New(machine ed25519.PrivateKey, operators []wire.Key, measurement wire.Digest) *TPM {
	t := &TPM{measurement: measurement, quotingKey: must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
	rand.Read(t.sealingKey[:])
	t.certificate = attest.Certificate{
		Version:    wire.Version,
		Machine:    policies.KeyOf(machine),
		QuotingKey: must(t.quotingKey.PublicKey.Bytes()),
		Driver:     "qemu",
		Operators:  slices.Clone(operators),
		Instance:   wire.NewID(),
	}
	t.signed = wire.Sign(machine, t.certificate)
	return t
}

// Certificate returns what the machine says of this vTPM.
func (t *TPM) Certificate() attest.Certificate { return t.certificate }

// Measurement returns the measurement given to New.
func (t *TPM) Measurement() wire.Digest { return t.measurement }

// Quote returns evidence that passes attest.Verify.
func (t *TPM) Quote(qualifying wire.Digest) (attest.Evidence, error) {
	return t.Sign(tpm2.Marshal(tpm2.TPMSAttest{
		Magic:     tpm2.TPMGeneratedValue,
		Type:      tpm2.TPMSTAttestQuote,
		ExtraData: tpm2.TPM2BData{Buffer: qualifying[:]},
		Attested: tpm2.NewTPMUAttest(tpm2.TPMSTAttestQuote, &tpm2.TPMSQuoteInfo{
			PCRSelect: attest.PCRSelection(),
			PCRDigest: tpm2.TPM2BDigest{Buffer: attest.PCRDigest(t.measurement)},
		}),
	})), nil
}

// Sign returns evidence with any bytes as its quote, as no real vTPM would.
func (t *TPM) Sign(quote []byte) attest.Evidence {
	digest := sha256.Sum256(quote)
	r, s, err := ecdsa.Sign(rand.Reader, t.quotingKey, digest[:])
	if err != nil {
		panic(err)
	}
	signature := tpm2.Marshal(tpm2.TPMTSignature{
		SigAlg: tpm2.TPMAlgECDSA,
		Signature: tpm2.NewTPMUSignature(tpm2.TPMAlgECDSA, &tpm2.TPMSSignatureECC{
			Hash:       tpm2.TPMAlgSHA256,
			SignatureR: tpm2.TPM2BECCParameter{Buffer: r.Bytes()},
			SignatureS: tpm2.TPM2BECCParameter{Buffer: s.Bytes()},
		}),
	})
	return attest.Evidence{Certificate: t.signed, Measurement: t.measurement, Quote: quote, Signature: signature}
}

// SealingKey returns this vTPM's lasting secret.
func (t *TPM) SealingKey() ([32]byte, error) { return t.sealingKey, nil }

// ReadAnchor returns the last anchor written, or nil if there has been none.
func (t *TPM) ReadAnchor() ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return bytes.Clone(t.anchor), nil
}

// WriteAnchor replaces the anchor.
func (t *TPM) WriteAnchor(anchor []byte) error {
	if len(anchor) != attest.AnchorSize {
		return wire.Errorf(wire.Invalid, "an anchor has %d bytes, not %d", attest.AnchorSize, len(anchor))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.anchor = bytes.Clone(anchor)
	return nil
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
