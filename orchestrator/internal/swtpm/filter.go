//go:build linux

package swtpm

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"io"
	"slices"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

// Commands and responses start with a tag, a size and a code (TPM 2.0 Part 1, 18.2).
const (
	sizeOffset = 2
	codeOffset = 6
	headerSize = 10
)

const (
	maxCommandSize = 256
	// policySession is the handle that a TPM gives to its only policy session.
	policySession = tpm2.TPMHandle(tpm2.TPMHTPolicySession) << 24
	nonceSize     = 16
)

// allowed is every command that a guest may send (TPM 2.0 Part 3). Each is fixed
// to the byte but for nonces, digests and the anchor, so a guest chooses no
// handle, length or algorithm, and swtpm's parser never sees a hostile one.
var allowed = []shape{
	command(tpm2.TPMSTSessions, tpm2.TPMCCNVWrite,
		u32(attest.AnchorIndex), u32(attest.AnchorIndex), emptyPassword(), anyBuffer(attest.AnchorSize), u16(0)),
	command(tpm2.TPMSTSessions, tpm2.TPMCCNVRead,
		u32(attest.AnchorIndex), u32(attest.AnchorIndex), emptyPassword(), u16(attest.AnchorSize), u16(0)),
	command(tpm2.TPMSTSessions, tpm2.TPMCCQuote,
		u32(attest.QuotingKeyHandle), emptyPassword(), anyBuffer(sha256.Size), u16(tpm2.TPMAlgNull), ourPCR()),
	command(tpm2.TPMSTNoSessions, tpm2.TPMCCStartAuthSession,
		u32(tpm2.TPMRHNull), u32(tpm2.TPMRHNull), anyBuffer(nonceSize), anyBuffer(0),
		exactly(byte(tpm2.TPMSEPolicy)), u16(tpm2.TPMAlgNull), u16(tpm2.TPMAlgSHA256)),
	command(tpm2.TPMSTNoSessions, tpm2.TPMCCPolicyPCR, u32(policySession), anyBuffer(sha256.Size), ourPCR()),
	command(tpm2.TPMSTSessions, tpm2.TPMCCUnseal, u32(attest.SealedKeyHandle), authorization(policySession, nonceSize)),
	command(tpm2.TPMSTNoSessions, tpm2.TPMCCFlushContext, u32(policySession)),
}

// filter reads a guest's commands.
type filter struct{ guest *bufio.Reader }

func newFilter(guest io.Reader) filter { return filter{bufio.NewReaderSize(guest, maxCommandSize)} }

// next returns the next command if it is allowed, and else wire.Denied.
func (f filter) next() ([]byte, error) {
	command, err := readMessage(f.guest, maxCommandSize)
	if wire.CodeOf(err) == wire.Limit {
		return nil, wire.Errorf(wire.Denied, "the guest sent its vTPM %v", err)
	}
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(allowed, func(s shape) bool { return s.matches(command) }) {
		return nil, wire.Errorf(wire.Denied, "the guest sent its vTPM a command that is not allowed (code %#x)", codeOf(command))
	}
	return command, nil
}

// readMessage returns one command or response, which is at least a header long.
func readMessage(r *bufio.Reader, limit uint32) ([]byte, error) {
	header, err := r.Peek(headerSize)
	if err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(header[sizeOffset:])
	if size < headerSize || size > limit {
		return nil, wire.Errorf(wire.Limit, "a message that claims to have %d bytes", size)
	}
	message := make([]byte, size)
	_, err = io.ReadFull(r, message)
	return message, err
}

func codeOf(message []byte) uint32 { return binary.BigEndian.Uint32(message[codeOffset:]) }

// shape says what each byte of a command may be.
type shape []shapeByte

type shapeByte struct {
	value byte
	free  bool
}

func (s shape) matches(command []byte) bool {
	return slices.EqualFunc(s, command, func(want shapeByte, got byte) bool { return want.free || want.value == got })
}

func command(tag tpm2.TPMST, code tpm2.TPMCC, fields ...shape) shape {
	body := slices.Concat(fields...)
	return slices.Concat(u16(tag), u32(headerSize+len(body)), u32(code), body)
}

// authorization is one TPMS_AUTH_COMMAND, with no attributes and no HMAC.
func authorization(session tpm2.TPMHandle, nonceSize int) shape {
	area := slices.Concat(u32(session), anyBuffer(nonceSize), exactly(0), anyBuffer(0))
	return slices.Concat(u32(len(area)), area)
}

func emptyPassword() shape { return authorization(tpm2.TPMRSPW, 0) }

func ourPCR() shape { return exactly(tpm2.Marshal(attest.PCRSelection())...) }

// anyBuffer is a TPM2B of the given size with any content.
func anyBuffer(size int) shape { return append(u16(size), slices.Repeat(shape{{free: true}}, size)...) }

func u16[T ~int | ~uint16](value T) shape {
	return exactly(binary.BigEndian.AppendUint16(nil, uint16(value))...)
}

func u32[T ~int | ~uint32](value T) shape {
	return exactly(binary.BigEndian.AppendUint32(nil, uint32(value))...)
}

func exactly(values ...byte) shape {
	s := make(shape, len(values))
	for i, value := range values {
		s[i].value = value
	}
	return s
}
