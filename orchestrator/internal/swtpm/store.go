//go:build linux

package swtpm

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"capsule.example/capsule/internal/fileformat"
	"capsule.example/capsule/runtime/wire"
)

const (
	storeFile    = "state"
	storeVersion = 1
	// provisionedSequence is that of the first save, which no guest causes.
	provisionedSequence = 1

	// blockSize keeps the two copies out of each other's disk blocks.
	blockSize    = 4096
	maxStoreSize = 1 << 20
	lengthSize   = 4
)

// record is one copy of a vTPM's state. On disk it follows its 32-bit length
// and precedes its SHA-256.
type record struct {
	Version     int         `cbor:"1,keyasint"`
	Sequence    uint64      `cbor:"2,keyasint"`
	Measurement wire.Digest `cbor:"3,keyasint"`
	State       []byte      `cbor:"4,keyasint"`
}

// store makes a vTPM's state durable, which neither back end of swtpm does
// safely: "dir" never syncs, and "file" overwrites its only copy in place, has
// no checksum, and formats a new TPM over a damaged header.
//
// The file's two halves each hold a copy. A save overwrites and syncs one while
// the other is known to be on the disk, so a crash leaves the old state or the
// new. It then overwrites the other as well, so that later damage to one half
// cannot bring the old state back.
type store struct {
	dir         string
	measurement wire.Digest
	file        storage // nil until the first save
	halfSize    int
	sequence    uint64
	durableHalf int
}

// storage is the part of a file that a save needs, so tests can cut the power.
type storage interface {
	io.WriterAt
	io.Closer
	Sync() error
}

// dataFile syncs without the modification time, which would cost a journal commit.
type dataFile struct{ *os.File }

func (f dataFile) Sync() error { return syscall.Fdatasync(int(f.Fd())) }

// openStore returns the store in dir and its state, which is nil if it has none.
func openStore(dir string, measurement wire.Digest) (*store, []byte, error) {
	s := &store{dir: dir, measurement: measurement}
	file, err := os.OpenFile(filepath.Join(dir, storeFile), os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil, nil
	}
	if err != nil {
		return nil, nil, fmt.Errorf("opening the vTPM's state: %w", err)
	}
	s.file = dataFile{file}
	content, err := io.ReadAll(io.LimitReader(file, maxStoreSize))
	if err == nil {
		// A killed launcher may have left its last save in the page cache.
		// The guest must not see that state and then lose it to a power cut.
		err = errors.Join(s.file.Sync(), SyncDir(dir))
	}
	if err != nil {
		s.close()
		return nil, nil, fmt.Errorf("reading the vTPM's state: %w", err)
	}
	state, err := s.load(content)
	if err == nil {
		err = s.repair(content)
	}
	if err != nil {
		s.close()
		return nil, nil, err
	}
	return s, state, nil
}

// newest finds the newer of the intact copies, and notes its half.
func (s *store) newest(content []byte) (newest record, err error) {
	if len(content)%(2*blockSize) == 0 {
		s.halfSize = len(content) / 2
		for half := range 2 {
			candidate, intact := decodeRecord(content[half*s.halfSize:][:s.halfSize])
			// Even beside a copy that this release reads, which may be the older state.
			if intact && candidate.Version > storeVersion {
				return record{}, fileformat.Newer(wire.Failed, fmt.Sprintf("the vTPM's state in %q", s.dir), candidate.Version, storeVersion)
			}
			if intact && candidate.Sequence > newest.Sequence {
				newest, s.durableHalf = candidate, half
			}
		}
	}
	if len(newest.State) == 0 || newest.Version != storeVersion {
		return record{}, wire.Errorf(wire.Untrusted, "the vTPM's state in %q is damaged", s.dir).WithHint(lostHint)
	}
	return newest, nil
}

func (s *store) load(content []byte) ([]byte, error) {
	newest, err := s.newest(content)
	switch {
	case err != nil:
		return nil, err
	case newest.Measurement != s.measurement:
		return nil, wire.Errorf(wire.Untrusted, "the vTPM in %q belongs to image %s, not %s", s.dir, newest.Measurement, s.measurement).
			WithHint("put the original image back; only the owner can upgrade a capsule")
	}
	s.sequence = newest.Sequence
	return newest.State, nil
}

// repair restores the second copy after damage, or a crash in mid-save.
func (s *store) repair(content []byte) error {
	if bytes.Equal(content[:s.halfSize], content[s.halfSize:]) {
		return nil
	}
	_, err := s.file.WriteAt(content[s.durableHalf*s.halfSize:][:s.halfSize], int64((1-s.durableHalf)*s.halfSize))
	return err
}

func (s *store) empty() bool { return s.file == nil }

// save returns once state is on the disk.
func (s *store) save(state []byte) error {
	s.sequence++
	encoded := encodeRecord(record{Version: storeVersion, Sequence: s.sequence, Measurement: s.measurement, State: state})
	if len(encoded) > s.halfSize {
		return s.replace(encoded)
	}
	first, second := 1-s.durableHalf, s.durableHalf
	if _, err := s.file.WriteAt(encoded, int64(first*s.halfSize)); err != nil {
		return err
	}
	if err := s.file.Sync(); err != nil {
		return err
	}
	s.durableHalf = first
	_, err := s.file.WriteAt(encoded, int64(second*s.halfSize))
	return err
}

// replace puts a file with room for encoded in the place of the present one.
func (s *store) replace(encoded []byte) error {
	half := make([]byte, (len(encoded)/blockSize+1)*blockSize)
	copy(half, encoded)
	path := filepath.Join(s.dir, storeFile)
	file, err := os.OpenFile(path+".new", os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if _, err = file.Write(bytes.Repeat(half, 2)); err == nil {
		err = file.Sync()
	}
	if err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, file.Close(), os.Remove(file.Name()))
	}
	s.close()
	s.file, s.halfSize = dataFile{file}, len(half)
	return SyncDir(s.dir)
}

func (s *store) close() {
	if s.file != nil {
		s.file.Close()
	}
}

func encodeRecord(r record) []byte { return frameRecord(wire.Encode(r)) }

func frameRecord(body []byte) []byte {
	checksum := sha256.Sum256(body)
	encoded := binary.BigEndian.AppendUint32(nil, uint32(len(body)))
	return append(append(encoded, body...), checksum[:]...)
}

// decodeRecord vouches for only the version of a newer record, whose other
// fields may have other types.
func decodeRecord(half []byte) (r record, intact bool) {
	if len(half) < lengthSize+sha256.Size {
		return record{}, false
	}
	size, rest := binary.BigEndian.Uint32(half), half[lengthSize:]
	if uint64(size) > uint64(len(rest)-sha256.Size) || sha256.Sum256(rest[:size]) != [sha256.Size]byte(rest[size:]) {
		return record{}, false
	}
	r, err := wire.Decode[record](rest[:size])
	return r, err == nil || r.Version > storeVersion
}
