package store

import (
	"context"
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"slices"

	"capsule.example/capsule/runtime/wire"
)

const (
	lengthSize = 4
	// frameTarget is the size past which content goes into another frame.
	frameTarget = 64 << 10
	// maxFrame fits the largest single row or entry.
	maxFrame = 2 << 20
	// itemOverhead is what a row or entry costs in memory beside its bytes.
	itemOverhead = 64
)

const restoreHint = "have the host's operator put its files back, or restore the newest snapshot with `capsule restore`; see docs/recovery.md"

var (
	errShort   = wire.Errorf(wire.Untrusted, "the stored state is missing, cut short, or older than the vTPM's counter").WithHint(restoreHint)
	errAltered = wire.Errorf(wire.Untrusted, "the stored state was altered").WithHint(restoreHint)
	errSibling = wire.Errorf(wire.Untrusted, "the stored state is not the one that the vTPM recorded").WithHint(restoreHint)
)

// hubError keeps the hub from choosing the code that a caller sees.
func hubError(err error) error {
	if refusal, ok := errors.AsType[*wire.Error](err); ok && refusal.Code != wire.Unavailable {
		return wire.Errorf(wire.Failed, "the host's storage failed, so nothing was changed: %.200s", refusal.Message).
			WithHint("the host's operator should check its disk and quota")
	}
	return wire.Errorf(wire.Unavailable, "the host's storage cannot be reached, so nothing was changed")
}

// place binds a frame to its offset.
func place(offset int64) []byte { return binary.BigEndian.AppendUint64(nil, uint64(offset)) }

// blobWriter appends sealed frames to a blob.
type blobWriter struct {
	vault  Vault
	cipher cipher.AEAD
	blob   wire.ID
	// size counts buffer too.
	size   int64
	buffer []byte
}

// add returns the sealed frame, which is valid until the next call.
func (w *blobWriter) add(plain []byte) ([]byte, error) {
	if len(w.buffer) >= wire.MaxBlobChunk {
		if err := w.flush(); err != nil {
			return nil, err
		}
	}
	start := len(w.buffer)
	w.buffer = slices.Grow(w.buffer, lengthSize+len(plain)+w.cipher.Overhead())
	w.buffer = binary.BigEndian.AppendUint32(w.buffer, uint32(len(plain)+w.cipher.Overhead()))
	w.buffer = w.cipher.Seal(w.buffer, nil, plain, place(w.size))
	w.size += int64(len(w.buffer) - start)
	return w.buffer[start+lengthSize:], nil
}

func (w *blobWriter) flush() error {
	for rest := w.buffer; len(rest) > 0; {
		write := wire.Write{Blob: w.blob, Offset: w.size - int64(len(rest)), Data: rest[:min(len(rest), wire.MaxBlobChunk)], Reserve: true}
		room, err := wire.OpWrite.Do(context.Background(), w.vault.Hub, write)
		if err != nil {
			return hubError(err)
		}
		if room.Full {
			w.vault.quota.hasRoom.Store(false)
		}
		rest = rest[len(write.Data):]
	}
	w.buffer = w.buffer[:0]
	return nil
}

// blobReader reads the frames between offset and end.
type blobReader struct {
	hub         wire.Peer
	cipher      cipher.AEAD
	blob        wire.ID
	staged      bool
	offset, end int64
	// buffer holds the bytes from offset on.
	buffer []byte
}

func (r *blobReader) next() (plain, sealed []byte, err error) {
	if err := r.fill(lengthSize); err != nil {
		return nil, nil, err
	}
	size := lengthSize + int64(binary.BigEndian.Uint32(r.buffer))
	if size > maxFrame {
		return nil, nil, errAltered
	}
	if err := r.fill(size); err != nil {
		return nil, nil, err
	}
	sealed = r.buffer[lengthSize:size]
	if plain, err = r.cipher.Open(nil, nil, sealed, place(r.offset)); err != nil {
		return nil, nil, errAltered
	}
	r.offset, r.buffer = r.offset+size, r.buffer[size:]
	return plain, sealed, nil
}

func (r *blobReader) fill(size int64) error {
	if r.offset < 0 || size > r.end-r.offset {
		return errAltered
	}
	for have := int64(len(r.buffer)); have < size; have = int64(len(r.buffer)) {
		read := wire.Read{Blob: r.blob, Offset: r.offset + have, Staged: r.staged}
		read.Size = int(min(max(size-have, frameTarget), wire.MaxBlobChunk, r.end-read.Offset))
		data, err := wire.OpRead.Do(context.Background(), r.hub, read)
		if err != nil {
			return hubError(err)
		}
		if len(data) != read.Size {
			return errShort
		}
		r.buffer = append(r.buffer, data...)
	}
	return nil
}

// Batch returns how many leading items go into one frame or message. A large
// item goes alone.
func Batch[T any](items []T, size func(T) int) int {
	total := 0
	for i, item := range items {
		if total += size(item); i > 0 && total > frameTarget {
			return i
		}
	}
	return len(items)
}

// RowSize is what a row counts against the limit on state.
func RowSize(row wire.Row) int { return len(row.Table) + len(row.Key) + len(row.Value) + itemOverhead }

func entrySize(entry []byte) int { return len(entry) + itemOverhead }
