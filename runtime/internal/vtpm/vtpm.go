// Package vtpm is a guest's end of the stream to its own TPM 2.0.
//
// The launcher opens the stream with one frame, an attest.Evidence that has no
// quote. TPM commands and responses follow. The launcher passes only the exact
// commands that this package sends.
package vtpm

import (
	"cmp"
	"errors"
	"io"
	"sync"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

// AnchorSize is the size of an anchor in bytes.
const AnchorSize = attest.AnchorSize

const (
	maxGreetingSize  = 64 << 10
	sessionNonceSize = 16
	handleSize       = 4
	anchorOffset     = 0
)

// TPM is an open vTPM. It is safe for concurrent use.
type TPM struct {
	greeting    attest.Evidence
	certificate attest.Certificate

	mu   sync.Mutex
	link *link
}

// Open reads the launcher's greeting from stream. It sends no command.
func Open(stream io.ReadWriter) (*TPM, error) {
	link := newLink(stream)
	greeting, err := wire.ReadFrame[attest.Evidence](link.reader, maxGreetingSize)
	if err != nil {
		return nil, wire.Errorf(wire.Untrusted, "the guest has no vTPM: %v", err)
	}
	// Only the launcher writes to this stream, and it holds the machine key,
	// so checking its signature here would prove nothing.
	certificate, err := greeting.Certificate.Unverified()
	if err != nil || certificate.Version != wire.Version {
		return nil, wire.Errorf(wire.Untrusted, "the vTPM certificate is not of version %d", wire.Version).
			WithHint("build the image with the host's release of capsule")
	}
	return &TPM{greeting: greeting, certificate: certificate, link: link}, nil
}

// Certificate returns what the machine says of this vTPM. Do not change its slices.
func (t *TPM) Certificate() attest.Certificate { return t.certificate }

// Measurement returns the digest of the running image.
func (t *TPM) Measurement() wire.Digest { return t.greeting.Measurement }

// Quote returns evidence that is bound to qualifying.
func (t *TPM) Quote(qualifying wire.Digest) (attest.Evidence, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	quote, signature, err := t.link.fetch(newCommand(tpm2.TPMSTSessions, tpm2.TPMCCQuote, attest.QuotingKeyHandle).
		authorized(tpm2.TPMRSPW, nil).sized(qualifying[:]).u16(uint16(tpm2.TPMAlgNull)).ourPCR())
	if err != nil {
		return attest.Evidence{}, failure("make a quote", err)
	}
	evidence := t.greeting
	evidence.Quote, evidence.Signature = quote, signature
	return evidence, nil
}

// SealingKey returns this vTPM's lasting secret. The TPM releases it only while
// its PCR shows the measurement that it was provisioned for.
func (t *TPM) SealingKey() ([32]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	key, err := t.unseal()
	if err != nil {
		return [32]byte{}, failure("release the sealing key", err)
	}
	if len(key) != len([32]byte{}) {
		return [32]byte{}, wire.Errorf(wire.Untrusted, "the vTPM's sealing key has the wrong size")
	}
	return [32]byte(key), nil
}

// unseal proves the PCR in a policy session that is neither salted nor bound. No
// HMAC is computed, so its nonces serve nothing and are zero.
func (t *TPM) unseal() (key []byte, err error) {
	nonce := make([]byte, sessionNonceSize)
	start := newCommand(tpm2.TPMSTNoSessions, tpm2.TPMCCStartAuthSession, tpm2.TPMRHNull, tpm2.TPMRHNull).sized(nonce).sized(nil)
	started, err := t.link.run(append(start, byte(tpm2.TPMSEPolicy)).u16(uint16(tpm2.TPMAlgNull)).u16(uint16(tpm2.TPMAlgSHA256)))
	if err != nil || len(started) < handleSize {
		return nil, cmp.Or(err, errMalformed)
	}
	session := tpm2.TPMHandle(be.Uint32(started))
	_, err = t.link.run(newCommand(tpm2.TPMSTNoSessions, tpm2.TPMCCPolicyPCR, session).sized(attest.PCRDigest(t.Measurement())).ourPCR())
	if err == nil {
		key, _, err = t.link.fetch(newCommand(tpm2.TPMSTSessions, tpm2.TPMCCUnseal, attest.SealedKeyHandle).authorized(session, nonce))
	}
	if err != nil {
		// Only a success ends the session by itself.
		_, _ = t.link.run(newCommand(tpm2.TPMSTNoSessions, tpm2.TPMCCFlushContext, session))
	}
	return key, err
}

func anchorCommand(code tpm2.TPMCC) command {
	return newCommand(tpm2.TPMSTSessions, code, attest.AnchorIndex, attest.AnchorIndex).authorized(tpm2.TPMRSPW, nil)
}

// ReadAnchor returns the last anchor written, or nil if there has been none.
func (t *TPM) ReadAnchor() ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	anchor, _, err := t.link.fetch(anchorCommand(tpm2.TPMCCNVRead).u16(AnchorSize).u16(anchorOffset))
	if errors.Is(err, tpm2.TPMRCNVUninitialized) {
		return nil, nil
	}
	if err != nil {
		return nil, failure("read the anchor", err)
	}
	if len(anchor) != AnchorSize {
		return nil, wire.Errorf(wire.Untrusted, "the vTPM's anchor has the wrong size")
	}
	return anchor, nil
}

// WriteAnchor replaces the anchor atomically, and returns once that is durable.
// After a wire.Unknown error the vTPM holds either the old anchor or the new.
func (t *TPM) WriteAnchor(anchor []byte) error {
	if len(anchor) != AnchorSize {
		return wire.Errorf(wire.Invalid, "an anchor has %d bytes, not %d", AnchorSize, len(anchor))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, err := t.link.run(anchorCommand(tpm2.TPMCCNVWrite).sized(anchor).u16(anchorOffset)); err != nil {
		return wire.Errorf(wire.Unknown, "the vTPM did not confirm the anchor: %v", err)
	}
	return nil
}

// failure tells a TPM that refuses from one that cannot be reached.
func failure(action string, err error) error {
	if _, refused := errors.AsType[tpm2.TPMRC](err); refused {
		return wire.Errorf(wire.Untrusted, "the vTPM refused to %s: %v", action, err)
	}
	return wire.Errorf(wire.Unavailable, "the vTPM could not %s: %v", action, err)
}
