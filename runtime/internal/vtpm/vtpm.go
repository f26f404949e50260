// Package vtpm is a guest's end of the stream to its own TPM 2.0.
//
// The launcher opens the stream with one frame, an attest.Evidence that has no
// quote. TPM commands and responses follow. The launcher passes only the exact
// commands that this package sends.
package vtpm

import (
	"encoding/binary"
	"errors"
	"io"
	"sync"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

// AnchorSize is the size of an anchor in bytes.
const AnchorSize = attest.AnchorSize

const (
	maxGreetingSize  = 64 << 10
	sessionNonceSize = 16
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
	response, err := tpm2.Quote{
		SignHandle:     authorize(attest.QuotingKeyHandle, tpm2.PasswordAuth(nil)),
		QualifyingData: tpm2.TPM2BData{Buffer: qualifying[:]},
		InScheme:       tpm2.TPMTSigScheme{Scheme: tpm2.TPMAlgNull},
		PCRSelect:      attest.PCRSelection(),
	}.Execute(t.link)
	if err != nil {
		return attest.Evidence{}, failure("make a quote", err)
	}
	evidence := t.greeting
	evidence.Quote = response.Quoted.Bytes()
	evidence.Signature = tpm2.Marshal(response.Signature)
	return evidence, nil
}

// SealingKey returns this vTPM's lasting secret. The TPM releases it only while
// its PCR shows the measurement that it was provisioned for.
func (t *TPM) SealingKey() ([32]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	policy := keyless{tpm2.Policy(tpm2.TPMAlgSHA256, sessionNonceSize, t.provePCR, tpm2.Password(nil))}
	response, err := tpm2.Unseal{ItemHandle: authorize(attest.SealedKeyHandle, policy)}.Execute(t.link)
	if err != nil {
		return [32]byte{}, failure("release the sealing key", err)
	}
	if len(response.OutData.Buffer) != len([32]byte{}) {
		return [32]byte{}, wire.Errorf(wire.Untrusted, "the vTPM's sealing key has the wrong size")
	}
	return [32]byte(response.OutData.Buffer), nil
}

// keyless is a session whose HMAC would have an empty key, so that command and
// response both leave it out. Package tpm2 can send such a command, as one with
// an empty password, but would take the response's nonce for a fault.
type keyless struct{ tpm2.Session }

func (keyless) Validate(tpm2.TPMRC, tpm2.TPMCC, []byte, []tpm2.TPM2BName, int, *tpm2.TPMSAuthResponse) error {
	return nil
}

func (t *TPM) provePCR(tpm transport.TPM, session tpm2.TPMISHPolicy, _ tpm2.TPM2BNonce) error {
	_, err := tpm2.PolicyPCR{
		PolicySession: session,
		PcrDigest:     tpm2.TPM2BDigest{Buffer: attest.PCRDigest(t.Measurement())},
		Pcrs:          attest.PCRSelection(),
	}.Execute(tpm)
	return err
}

// ReadAnchor returns the last anchor written, or nil if there has been none.
func (t *TPM) ReadAnchor() ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	index := authorize(attest.AnchorIndex, tpm2.PasswordAuth(nil))
	response, err := tpm2.NVRead{AuthHandle: index, NVIndex: index, Size: AnchorSize}.Execute(t.link)
	if errors.Is(err, tpm2.TPMRCNVUninitialized) {
		return nil, nil
	}
	if err != nil {
		return nil, failure("read the anchor", err)
	}
	if len(response.Data.Buffer) != AnchorSize {
		return nil, wire.Errorf(wire.Untrusted, "the vTPM's anchor has the wrong size")
	}
	return response.Data.Buffer, nil
}

// WriteAnchor replaces the anchor atomically, and returns once that is durable.
// After a wire.Unknown error the vTPM holds either the old anchor or the new.
func (t *TPM) WriteAnchor(anchor []byte) error {
	if len(anchor) != AnchorSize {
		return wire.Errorf(wire.Invalid, "an anchor has %d bytes, not %d", AnchorSize, len(anchor))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	response, err := t.link.Send(writeAnchorCommand(anchor))
	if err == nil {
		if code := tpm2.TPMRC(binary.BigEndian.Uint32(response[codeOffset:])); code != tpm2.TPMRCSuccess {
			err = code
		}
	}
	if err != nil {
		return wire.Errorf(wire.Unknown, "the vTPM did not confirm the anchor: %v", err)
	}
	return nil
}

// writeAnchorCommand encodes TPM2_NV_Write (TPM 2.0 Part 3, 31.7). Every commit
// sends one, so it is spared the reflection by which package tpm2 encodes.
func writeAnchorCommand(anchor []byte) []byte {
	const (
		authorizationSize = 4 + 2 + 1 + 2
		commandSize       = headerSize + 4 + 4 + 4 + authorizationSize + 2 + AnchorSize + 2
	)
	be := binary.BigEndian
	command := be.AppendUint16(make([]byte, 0, commandSize), uint16(tpm2.TPMSTSessions))
	command = be.AppendUint32(command, commandSize)
	command = be.AppendUint32(command, uint32(tpm2.TPMCCNVWrite))
	command = be.AppendUint32(command, uint32(attest.AnchorIndex)) // authHandle
	command = be.AppendUint32(command, uint32(attest.AnchorIndex)) // nvIndex
	command = be.AppendUint32(command, authorizationSize)
	command = be.AppendUint32(command, uint32(tpm2.TPMRSPW))
	command = append(command, 0, 0, 0, 0, 0) // no nonce, attributes or password
	command = be.AppendUint16(command, AnchorSize)
	command = append(command, anchor...)
	return be.AppendUint16(command, 0) // offset
}

// authorize pairs handle with its session. Package tpm2 insists on a Name, but
// only an HMAC would use it, so the handle stands in and saves a command.
func authorize(handle tpm2.TPMHandle, session tpm2.Session) tpm2.AuthHandle {
	return tpm2.AuthHandle{Handle: handle, Name: tpm2.HandleName(handle), Auth: session}
}

// failure tells a TPM that refuses from one that cannot be reached.
func failure(action string, err error) error {
	if _, refused := errors.AsType[tpm2.TPMRC](err); refused {
		return wire.Errorf(wire.Untrusted, "the vTPM refused to %s: %v", action, err)
	}
	return wire.Errorf(wire.Unavailable, "the vTPM could not %s: %v", action, err)
}
