// Package wire holds the messages and signed records that guests, hosts and
// callers exchange. docs/protocol.md is their specification.
//
// Services use package client, and data layers use package layer. Only the types
// that those and layertest name are supported API. The rest is importable so
// that the folders of this module can share it, and may change in any release.
package wire

import (
	"encoding/binary"
	"fmt"
	"io"

	"github.com/fxamacker/cbor/v2"
)

// Version is the version of every message in this package.
const Version = 1

const frameHeaderSize = 4

var (
	encoding = must(cbor.CoreDetEncOptions().EncMode())
	decoding = must(cbor.DecOptions{
		DupMapKey:        cbor.DupMapKeyEnforcedAPF,
		IndefLength:      cbor.IndefLengthForbidden,
		TagsMd:           cbor.TagsForbidden,
		MaxNestedLevels:  16,
		MaxArrayElements: 16384,
		MaxMapPairs:      16384,
	}.DecMode())
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Encode returns the deterministic CBOR of message. It panics on a type that
// has no encoding, which is a bug and never the result of input.
func Encode[T any](message T) []byte { return must(encoding.Marshal(message)) }

// Decode parses CBOR from a peer.
func Decode[T any](data []byte) (T, error) {
	var message T
	if err := decoding.Unmarshal(data, &message); err != nil {
		// The decoder's own text can quote the data, which may be secret.
		return message, Errorf(Invalid, "malformed message: not a %T", message)
	}
	return message, nil
}

// WriteFrame sends message behind its 32-bit big-endian length, in one Write.
func WriteFrame[T any](w io.Writer, message T) error {
	body := Encode(message)
	frame := binary.BigEndian.AppendUint32(make([]byte, 0, frameHeaderSize+len(body)), uint32(len(body)))
	_, err := w.Write(append(frame, body...))
	return err
}

// ReadFrame receives one message of at most limit bytes, and reads no further.
func ReadFrame[T any](r io.Reader, limit int) (T, error) {
	size, err := ReadFrameSize(r, limit)
	if err != nil {
		var none T
		return none, err
	}
	return ReadFrameBody[T](r, size)
}

// ReadFrameSize is the first half of ReadFrame, for readers that ration memory.
func ReadFrameSize(r io.Reader, limit int) (int, error) {
	var header [frameHeaderSize]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return 0, err
	}
	size := binary.BigEndian.Uint32(header[:])
	if uint64(size) > uint64(limit) {
		return 0, Errorf(Limit, "a message of %d bytes is over the limit of %d", size, limit)
	}
	return int(size), nil
}

// ReadFrameBody is the second half of ReadFrame.
func ReadFrameBody[T any](r io.Reader, size int) (T, error) {
	body := make([]byte, size)
	if _, err := io.ReadFull(r, body); err != nil {
		var none T
		return none, fmt.Errorf("message cut short: %w", err)
	}
	return Decode[T](body)
}
