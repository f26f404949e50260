// Package attest checks that a guest runs a given image on a given machine.
//
// A machine's key certifies the quoting key of each vTPM that its launcher
// starts, and that vTPM quotes the measurement of the image it serves. Verify
// checks both links. Which machines and measurements to accept is the caller's
// decision.
//
// It is importable only so that the folders of this module can share it, and
// may change in any release.
package attest

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"math/big"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/runtime/wire"
)

// maxStructureSize bounds a quote and its signature, which take 145 and 72 bytes.
const maxStructureSize = 512

// Certificate is a machine's word that a quoting key belongs to one of its vTPMs.
type Certificate struct {
	// Version is wire.Version.
	Version int `cbor:"1,keyasint" json:"version"`
	// Machine is the key that signs this certificate.
	Machine wire.Key `cbor:"2,keyasint" json:"machine"`
	// QuotingKey is a NIST P-256 point in the uncompressed form of SEC 1.
	QuotingKey []byte `cbor:"3,keyasint" json:"quoting_key"`
	// Driver is what isolates the guest: "qemu", "kvm", "xen" or "process".
	Driver string `cbor:"4,keyasint" json:"driver"`
	// Operators are the keys that run the host.
	Operators []wire.Key `cbor:"5,keyasint,omitempty" json:"operators,omitempty"`
	// Instance is the host's name for the vTPM and its guest.
	Instance wire.ID `cbor:"6,keyasint" json:"instance"`
}

// SigningContext implements wire.Signable.
func (Certificate) SigningContext() string { return "vTPM certificate" }

// Evidence is a guest's proof of what it runs and where.
type Evidence struct {
	Certificate wire.Signed[Certificate] `cbor:"1,keyasint" json:"certificate"`
	Measurement wire.Digest              `cbor:"2,keyasint" json:"measurement"`
	// Quote is a TPMS_ATTEST (TPM 2.0 Part 2, 10.12.12).
	Quote []byte `cbor:"3,keyasint,omitempty" json:"quote"`
	// Signature is a TPMT_SIGNATURE (TPM 2.0 Part 2, 11.3.4) over Quote.
	Signature []byte `cbor:"4,keyasint,omitempty" json:"signature"`
}

// Verify returns the certificate of e if the vTPM that it certifies quoted
// e.Measurement together with qualifying. Every failure is wire.Untrusted.
//
// Anyone can make a machine key, so the result means nothing until the caller
// has accepted both Certificate.Machine and e.Measurement.
func Verify(e Evidence, qualifying wire.Digest) (Certificate, error) {
	certificate, err := openCertificate(e.Certificate)
	if err != nil {
		return Certificate{}, err
	}
	if err := checkSignature(e, certificate.QuotingKey); err != nil {
		return Certificate{}, err
	}
	if err := checkQuote(e, qualifying); err != nil {
		return Certificate{}, err
	}
	return certificate, nil
}

func openCertificate(signed wire.Signed[Certificate]) (Certificate, error) {
	claimed, err := signed.Unverified()
	if err != nil {
		return Certificate{}, untrusted("the vTPM certificate is malformed")
	}
	certificate, err := signed.Open(claimed.Machine)
	if err != nil {
		return Certificate{}, untrusted("the vTPM certificate is not signed by the machine that it names")
	}
	if certificate.Version != wire.Version {
		return Certificate{}, wire.Errorf(wire.Untrusted, "attestation failed: the vTPM certificate has version %d, not %d",
			certificate.Version, wire.Version).WithHint("run the same release of capsule on both ends")
	}
	return certificate, nil
}

func checkSignature(e Evidence, quotingKey []byte) error {
	key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), quotingKey)
	if err != nil {
		return untrusted("the certified quoting key is not a P-256 key")
	}
	if len(e.Quote) > maxStructureSize || len(e.Signature) > maxStructureSize {
		return untrusted("the quote or its signature is too long")
	}
	// Unmarshal overlooks missing and trailing bytes; encoding again does not.
	signature, err := tpm2.Unmarshal[tpm2.TPMTSignature](e.Signature)
	if err != nil || !bytes.Equal(tpm2.Marshal(signature), e.Signature) {
		return untrusted("the quote's signature is malformed")
	}
	pair, err := signature.Signature.ECDSA()
	if err != nil || pair.Hash != tpm2.TPMAlgSHA256 {
		return untrusted("the quote's signature is not ECDSA with SHA-256")
	}
	r, s := new(big.Int).SetBytes(pair.SignatureR.Buffer), new(big.Int).SetBytes(pair.SignatureS.Buffer)
	digest := sha256.Sum256(e.Quote)
	if !ecdsa.Verify(key, digest[:], r, s) {
		return untrusted("the quote is not signed by the certified vTPM")
	}
	return nil
}

func checkQuote(e Evidence, qualifying wire.Digest) error {
	attestation, err := tpm2.Unmarshal[tpm2.TPMSAttest](e.Quote)
	if err != nil || !bytes.Equal(tpm2.Marshal(attestation), e.Quote) {
		return untrusted("the quote is malformed")
	}
	// A restricted key signs outside data too, but never with this prefix.
	if attestation.Magic != tpm2.TPMGeneratedValue {
		return untrusted("the quote was not generated inside a TPM")
	}
	quote, err := attestation.Attested.Quote()
	if err != nil {
		return untrusted("the TPM's statement is not a quote")
	}
	if !bytes.Equal(attestation.ExtraData.Buffer, qualifying[:]) {
		return untrusted("the quote was made for another exchange")
	}
	if !bytes.Equal(tpm2.Marshal(quote.PCRSelect), tpm2.Marshal(PCRSelection())) {
		return untrusted("the quote is over the wrong PCRs")
	}
	if !bytes.Equal(quote.PCRDigest.Buffer, PCRDigest(e.Measurement)) {
		return untrusted("the quote shows another measurement than " + e.Measurement.String())
	}
	return nil
}

func untrusted(check string) error {
	return wire.Errorf(wire.Untrusted, "attestation failed: %s", check)
}
