package vtpm

import (
	"encoding/binary"
	"errors"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/runtime/attest"
)

// command is one of the few, all of fixed layout, that the launcher passes. Package
// tpm2 would encode them by reflection, which slows every boot and commit.
type command []byte

var be = binary.BigEndian

func newCommand(tag tpm2.TPMST, code tpm2.TPMCC, handles ...tpm2.TPMHandle) command {
	c := make(command, 0, maxCommandSize).u16(uint16(tag)).u32(0).u32(uint32(code))
	for _, handle := range handles {
		c = c.u32(uint32(handle))
	}
	return c
}

func (c command) u16(value uint16) command { return be.AppendUint16(c, value) }
func (c command) u32(value uint32) command { return be.AppendUint32(c, value) }

// sized appends a TPM2B.
func (c command) sized(data []byte) command { return append(c.u16(uint16(len(data))), data...) }

// authorized appends one session with no attributes and no HMAC (Part 2, TPMS_AUTH_COMMAND).
func (c command) authorized(session tpm2.TPMHandle, nonce []byte) command {
	const sizeWithoutNonce = 4 + 2 + 1 + 2
	return append(c.u32(uint32(sizeWithoutNonce+len(nonce))).u32(uint32(session)).sized(nonce), 0).sized(nil)
}

// ourPCR appends attest.PCRSelection.
func (c command) ourPCR() command {
	var bitmap [3]byte
	bitmap[attest.PCR/8] = 1 << (attest.PCR % 8)
	return append(append(c.u32(1).u16(uint16(tpm2.TPMAlgSHA256)), byte(len(bitmap))), bitmap[:]...)
}

// run returns what follows the response's header. A refusal is a tpm2.TPMRC.
func (l *link) run(c command) ([]byte, error) {
	be.PutUint32(c[sizeOffset:], uint32(len(c)))
	response, err := l.Send(c)
	if err != nil {
		return nil, err
	}
	if code := tpm2.TPMRC(be.Uint32(response[codeOffset:])); code != tpm2.TPMRCSuccess {
		return nil, code
	}
	return response[headerSize:], nil
}

var errMalformed = errors.New("the response is malformed")

// fetch runs a command with a session, whose response's parameters begin with a
// TPM2B. It returns that, and the other parameters.
func (l *link) fetch(c command) (first, others []byte, err error) {
	const sizesSize = 4 + 2
	body, err := l.run(c)
	if err != nil {
		return nil, nil, err
	}
	if len(body) < sizesSize {
		return nil, nil, errMalformed
	}
	end, firstEnd := 4+uint64(be.Uint32(body)), sizesSize+uint64(be.Uint16(body[4:]))
	if firstEnd > end || end > uint64(len(body)) {
		return nil, nil, errMalformed
	}
	return body[sizesSize:firstEnd], body[firstEnd:end], nil
}
