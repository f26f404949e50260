package hubapi

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash"
	"io"

	"capsule.example/capsule/runtime/wire"
)

// A snapshot file is
//
//	magic, version, header size, checksum, header, checksum, blobs, checksum
//
// where each checksum is the SHA-256 of all bytes before it. They tell a
// truncated file from an altered one. Only the guest can tell a forged one.
const (
	snapshotMagic     = "capsule snapshot\n"
	snapshotVersion   = 1
	maxSnapshotHeader = wire.MaxResponse
)

// SnapshotHeader holds all that a hub needs to bring its records back.
type SnapshotHeader struct {
	// Instance names the vTPM that can open the snapshot.
	Instance  wire.ID       `cbor:"1,keyasint"`
	Chain     wire.Chain    `cbor:"2,keyasint"`
	Resources Resources     `cbor:"3,keyasint"`
	State     wire.Snapshot `cbor:"4,keyasint"`
}

// WriteSnapshot writes a snapshot file. blob gives the bytes of each extent.
func WriteSnapshot(w io.Writer, header SnapshotHeader, blob func(wire.Extent) io.Reader) error {
	body := wire.Encode(header)
	start := binary.BigEndian.AppendUint32([]byte(snapshotMagic), snapshotVersion)
	start = binary.BigEndian.AppendUint32(start, uint32(len(body)))
	start = withChecksum(append(withChecksum(start), body...))
	sum := sha256.New()
	summed := io.MultiWriter(w, sum)
	if _, err := summed.Write(start); err != nil {
		return err
	}
	for _, extent := range header.State.Blobs {
		if _, err := io.CopyN(summed, blob(extent), extent.Size); err != nil {
			return err
		}
	}
	_, err := w.Write(sum.Sum(nil))
	return err
}

func withChecksum(data []byte) []byte {
	sum := sha256.Sum256(data)
	return append(data, sum[:]...)
}

// SnapshotFile is a snapshot file whose header has been read.
type SnapshotFile struct {
	Header SnapshotHeader

	r   io.Reader
	sum hash.Hash
}

// ReadSnapshot reads the header of a snapshot file.
func ReadSnapshot(r io.Reader) (*SnapshotFile, error) {
	f := &SnapshotFile{sum: sha256.New()}
	f.r = io.TeeReader(r, f.sum)
	magic := make([]byte, len(snapshotMagic))
	n, err := io.ReadFull(f.r, magic)
	if string(magic[:n]) != snapshotMagic[:n] {
		return nil, badSnapshot("the file is not a snapshot, or its start was altered")
	} else if err != nil {
		return nil, truncated(err)
	}
	numbers, err := f.checked(8)
	if err != nil {
		return nil, err
	}
	version, size := binary.BigEndian.Uint32(numbers), binary.BigEndian.Uint32(numbers[4:])
	if version != snapshotVersion {
		return nil, wire.Errorf(wire.Invalid, "the snapshot has format %d, and this release reads %d", version, snapshotVersion).WithHint("use a newer release")
	}
	if size > maxSnapshotHeader {
		return nil, altered()
	}
	body, err := f.checked(int(size))
	if err != nil {
		return nil, err
	}
	if f.Header, err = wire.Decode[SnapshotHeader](body); err != nil {
		return nil, altered()
	}
	seen := map[wire.ID]bool{}
	for _, extent := range f.Header.State.Blobs {
		if extent.Size < 0 || seen[extent.Blob] {
			return nil, altered()
		}
		seen[extent.Blob] = true
	}
	return f, nil
}

// Blobs hands each blob to visit. What it read counts only if Blobs returns nil.
func (f *SnapshotFile) Blobs(visit func(wire.Extent, io.Reader) error) error {
	for _, extent := range f.Header.State.Blobs {
		blob := &io.LimitedReader{R: f.r, N: extent.Size}
		if err := visit(extent, blob); err != nil {
			return truncated(err)
		}
		if _, err := io.CopyN(io.Discard, blob, blob.N); err != nil {
			return truncated(err)
		}
	}
	if _, err := f.checked(0); err != nil {
		return err
	}
	if n, err := io.ReadFull(f.r, make([]byte, 1)); n > 0 {
		return altered()
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// checked reads size bytes and the checksum after them.
func (f *SnapshotFile) checked(size int) ([]byte, error) {
	data, stored := make([]byte, size), make([]byte, sha256.Size)
	if _, err := io.ReadFull(f.r, data); err != nil {
		return nil, truncated(err)
	}
	computed := f.sum.Sum(nil)
	if _, err := io.ReadFull(f.r, stored); err != nil {
		return nil, truncated(err)
	}
	if !bytes.Equal(stored, computed) {
		return nil, altered()
	}
	return data, nil
}

func truncated(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return badSnapshot("the snapshot is truncated")
	}
	return err
}

func altered() error { return badSnapshot("the snapshot was altered") }

func badSnapshot(message string) error {
	return wire.Errorf(wire.Untrusted, "%s", message).WithHint("use an intact copy of the file")
}
