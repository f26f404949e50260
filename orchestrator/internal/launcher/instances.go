//go:build linux

package launcher

import (
	"errors"
	"os"
	"path/filepath"

	"capsule.example/capsule/internal/fileformat"
	"capsule.example/capsule/orchestrator/internal/swtpm"
	"capsule.example/capsule/runtime/wire"
)

const recordVersion = 1

// Names in an instance's folder.
const (
	recordFile  = "record"
	consoleFile = "console"
	tpmDir      = "tpm"
)

// record is what is stored of an instance beside its vTPM.
type record struct {
	Version     int         `cbor:"1,keyasint"`
	Measurement wire.Digest `cbor:"2,keyasint"`
	MemoryMiB   int         `cbor:"3,keyasint"`
	// Provisioned is set before the first guest runs. From then on a missing
	// vTPM is an error, and never a reason to make a new one.
	Provisioned bool   `cbor:"4,keyasint,omitempty"`
	LastExit    string `cbor:"5,keyasint,omitempty"`
}

// instanceStore keeps a folder for each instance. Nothing of a sleeping
// instance is held in memory, so thousands cost no more to open than one.
type instanceStore struct{ dir, scratch string }

func (s instanceStore) path(id wire.ID, name string) string {
	return filepath.Join(s.dir, id.String(), name)
}

func (s instanceStore) create(measurement wire.Digest, memoryMiB int) (wire.ID, error) {
	folder, err := os.MkdirTemp(s.scratch, "")
	if err != nil {
		return wire.ID{}, err
	}
	defer os.RemoveAll(folder)
	r := record{Version: recordVersion, Measurement: measurement, MemoryMiB: memoryMiB}
	if err := replaceFile(filepath.Join(folder, recordFile), wire.Encode(r), s.scratch); err != nil {
		return wire.ID{}, err
	}
	id := wire.NewID()
	if err := os.Rename(folder, s.path(id, "")); err != nil {
		return wire.ID{}, err
	}
	return id, swtpm.SyncDir(s.dir)
}

func (s instanceStore) load(id wire.ID) (record, error) {
	data, err := os.ReadFile(s.path(id, recordFile))
	if errors.Is(err, os.ErrNotExist) {
		if _, err := os.Lstat(s.path(id, "")); errors.Is(err, os.ErrNotExist) {
			return record{}, wire.Errorf(wire.NotFound, "this host has no instance %s", id)
		}
		return s.rebuild(id, "is missing")
	} else if err != nil {
		return record{}, err
	}
	// Decode gives the version even if a later field has another type.
	r, err := wire.Decode[record](data)
	switch {
	case r.Version > recordVersion:
		return record{}, fileformat.Newer(wire.Failed, "the record of instance "+id.String(), r.Version, recordVersion)
	case err != nil || r.Version != recordVersion:
		return s.rebuild(id, "is damaged")
	}
	return r, nil
}

// rebuild takes a lost record from the vTPM, which names its image. Only the hub
// knows the memory, so that is zero until it resizes the instance.
func (s instanceStore) rebuild(id wire.ID, problem string) (record, error) {
	stored, err := swtpm.Inspect(s.path(id, tpmDir))
	if err != nil {
		return record{}, wire.Errorf(wire.Failed, "the record of instance %s %s, and its vTPM cannot be read: %v", id, problem, err).
			WithHint("the host's operator must put its folder back; see docs/recovery.md")
	}
	return record{Version: recordVersion, Measurement: stored.Measurement, Provisioned: true}, nil
}

// blank reports whether it is certain that no guest has committed to the instance.
func (s instanceStore) blank(id wire.ID, r record) bool {
	stored, err := swtpm.Inspect(s.path(id, tpmDir))
	return err == nil && !stored.Written || errors.Is(err, os.ErrNotExist) && !r.Provisioned
}

func (s instanceStore) save(id wire.ID, r record) error {
	return replaceFile(s.path(id, recordFile), wire.Encode(r), s.scratch)
}

// unlink makes the instance vanish in one step. erase finishes the job.
func (s instanceStore) unlink(id wire.ID) (erase func() error, err error) {
	grave := filepath.Join(s.scratch, wire.NewID().String())
	if err := os.Rename(s.path(id, ""), grave); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	return func() error { return errors.Join(swtpm.SyncDir(s.dir), os.RemoveAll(grave)) }, nil
}

func (s instanceStore) list() ([]wire.ID, error) {
	entries, err := os.ReadDir(s.dir)
	if err != nil {
		return nil, err
	}
	ids := make([]wire.ID, 0, len(entries))
	for _, entry := range entries {
		var id wire.ID
		if id.UnmarshalText([]byte(entry.Name())) == nil {
			ids = append(ids, id)
		}
	}
	return ids, nil
}

// loadConsole returns no text where it can read none: a log must not stop a boot.
func (s instanceStore) loadConsole(id wire.ID) []byte {
	text, _ := os.ReadFile(s.path(id, consoleFile))
	return text
}

func (s instanceStore) saveConsole(id wire.ID, text string) error {
	return replaceFile(s.path(id, consoleFile), []byte(text), s.scratch)
}
