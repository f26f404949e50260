package hosttpm

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"

	"capsule.example/capsule/internal/fileformat"
	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/runtime/wire"
)

const (
	epochFile    = "epoch"
	epochVersion = 1
	// pageCount is the number of values of an instance's first byte.
	pageCount = 256
	stampSize = 16
	rowSize   = len(wire.ID{}) + stampSize
)

const staleHint = "put the newest files back; if they are lost, start a host of another name, and have the owners install their capsules there"

// stamp orders all states that a host's vTPMs ever stored.
type stamp struct {
	// Run is the epoch in which the launcher started. No two starts share one.
	Run    uint64
	Commit uint64
}

// destroyed is the floor that no state reaches.
var destroyed = stamp{Run: math.MaxUint64}

func (s stamp) before(other stamp) bool {
	return cmp.Or(cmp.Compare(s.Run, other.Run), cmp.Compare(s.Commit, other.Commit)) < 0
}

func (s stamp) appendTo(data []byte) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(data, s.Run), s.Commit)
}

func decodeStamp(data []byte) stamp {
	return stamp{binary.BigEndian.Uint64(data), binary.BigEndian.Uint64(data[stampSize/2:])}
}

// page holds the floors of the instances that share a first byte. Its file is
// named by its hash.
type page map[wire.ID]stamp

func (p page) encode() []byte {
	data := make([]byte, 0, len(p)*rowSize)
	for instance, floor := range p {
		data = floor.appendTo(append(data, instance[:]...))
	}
	return data
}

func pageFile(hash wire.Digest) string { return hex.EncodeToString(hash[:]) }

// epochRecord is the content of epochFile, after its HMAC.
type epochRecord struct {
	Version int                  `cbor:"1,keyasint"`
	Epoch   uint64               `cbor:"2,keyasint"`
	Pages   map[byte]wire.Digest `cbor:"3,keyasint"`
}

// floors knows the stamp of each vTPM's newest state. A page is read only when
// one of its instances is wanted, so a start costs the same for any number.
type floors struct {
	dir string
	key []byte
	// writeFile is home.WriteFile, but for tests.
	writeFile func(string, []byte, fs.FileMode) error

	mu      sync.Mutex
	stored  map[byte]wire.Digest
	pages   [pageCount]page
	changed map[byte]bool
	// draft is set from when a save begins until it has succeeded.
	draft *draft
}

// draft is what is to be stored for one epoch.
type draft struct {
	record epochRecord
	pages  [][]byte
}

func newFloors(dir string, s secret) *floors {
	return &floors{dir: dir, key: s.derive("epoch"), writeFile: home.WriteFile, stored: map[byte]wire.Digest{}, changed: map[byte]bool{}}
}

func authenticate(key, data []byte) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write(data)
	return mac.Sum(nil)
}

// authentic returns what follows the HMAC at the start of data, if that is right.
func authentic(key, data []byte) ([]byte, bool) {
	if len(data) < sha256.Size {
		return nil, false
	}
	return data[sha256.Size:], hmac.Equal(data[:sha256.Size], authenticate(key, data[sha256.Size:]))
}

func (f *floors) errChanged(name string) error {
	return wire.Errorf(wire.Untrusted, "%q is missing or was changed, so the host cannot tell that its state is the newest", filepath.Join(f.dir, name)).WithHint(staleHint)
}

// read takes a missing file for an empty one, which no check accepts.
func (f *floors) read(name string) ([]byte, error) {
	data, err := os.ReadFile(filepath.Join(f.dir, name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}

func (f *floors) load() (epoch uint64, err error) {
	data, err := f.read(epochFile)
	if err != nil {
		return 0, err
	}
	body, ok := authentic(f.key, data)
	if !ok {
		return 0, f.errChanged(epochFile)
	}
	record, err := wire.Decode[epochRecord](body)
	switch name := strconv.Quote(filepath.Join(f.dir, epochFile)); {
	case record.Version > epochVersion:
		return 0, fileformat.Newer(wire.Failed, name, record.Version, epochVersion)
	case err != nil || record.Version != epochVersion:
		return 0, wire.Errorf(wire.Failed, "%s is damaged", name)
	}
	maps.Copy(f.stored, record.Pages)
	return record.Epoch, nil
}

// pageOf is called under mu.
func (f *floors) pageOf(instance wire.ID) (page, error) {
	number := instance[0]
	if p := f.pages[number]; p != nil {
		return p, nil
	}
	p := page{}
	if hash, exists := f.stored[number]; exists {
		data, err := f.read(pageFile(hash))
		if err != nil {
			return nil, err
		}
		if sha256.Sum256(data) != hash {
			return nil, f.errChanged(pageFile(hash))
		}
		for row := range slices.Chunk(data, rowSize) {
			p[wire.ID(row)] = decodeStamp(row[len(instance):])
		}
	}
	f.pages[number] = p
	return p, nil
}

// raise lifts an instance's floor to at least s, and returns the floor that it
// had, which is zero for a new one.
func (f *floors) raise(instance wire.ID, s stamp) (stamp, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	p, err := f.pageOf(instance)
	if err != nil {
		return stamp{}, err
	}
	floor := p[instance]
	if floor.before(s) {
		p[instance], f.changed[instance[0]] = s, true
	}
	return floor, nil
}

func (f *floors) unsaved() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.changed) > 0 || f.draft != nil
}

// draftFor gives the draft of a save that failed again, whatever has changed
// since. Someone may have kept that, so no other floors may get its number.
func (f *floors) draftFor(epoch uint64) *draft {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.draft != nil {
		return f.draft
	}
	var fresh [][]byte
	for number := range f.changed {
		data := f.pages[number].encode()
		fresh, f.stored[number] = append(fresh, data), sha256.Sum256(data)
	}
	clear(f.changed)
	f.draft = &draft{epochRecord{Version: epochVersion, Epoch: epoch, Pages: maps.Clone(f.stored)}, fresh}
	return f.draft
}

// save stores the floors as those of epoch, all or none. Commits go on meanwhile.
// After a failure it may be called again only for the same epoch.
func (f *floors) save(epoch uint64) error {
	d := f.draftFor(epoch)
	for _, data := range d.pages {
		if err := f.writeFile(filepath.Join(f.dir, pageFile(sha256.Sum256(data))), data, 0o600); err != nil {
			return err
		}
	}
	body := wire.Encode(d.record)
	if err := f.writeFile(filepath.Join(f.dir, epochFile), append(authenticate(f.key, body), body...), 0o600); err != nil {
		return err
	}
	f.sweep(d.record)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.draft = nil
	return nil
}

// sweep removes the files that record does not name. One that stays does no harm.
func (f *floors) sweep(record epochRecord) {
	keep := map[string]bool{epochFile: true}
	for _, hash := range record.Pages {
		keep[pageFile(hash)] = true
	}
	entries, _ := os.ReadDir(f.dir)
	for _, entry := range entries {
		if !keep[entry.Name()] {
			_ = os.Remove(filepath.Join(f.dir, entry.Name()))
		}
	}
}
