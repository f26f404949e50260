//go:build linux

package swtpm

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

// disk loses power after a number of steps, with any part of what was not synced.
type disk struct {
	cached, synced []byte
	stepsLeft      int
}

var errPowerCut = errors.New("power cut")

func (d *disk) step() error {
	if d.stepsLeft--; d.stepsLeft < 0 {
		return errPowerCut
	}
	return nil
}

func (d *disk) WriteAt(data []byte, offset int64) (int, error) {
	return copy(d.cached[offset:], data), d.step()
}

func (d *disk) Sync() error {
	err := d.step()
	if err == nil {
		copy(d.synced, d.cached)
	}
	return err
}

func (d *disk) Close() error { return nil }

func (d *disk) afterPowerCut(random *rand.Rand) []byte {
	const sectorSize = 512
	content := bytes.Clone(d.synced)
	for offset := 0; offset < len(content); offset += sectorSize {
		if random.IntN(4) > 0 {
			copy(content[offset:offset+sectorSize], d.cached[offset:])
		}
	}
	return content
}

func stateOf(n int) []byte { return bytes.Repeat([]byte{byte(n)}, 3000) }

// savedFile returns the file of a store that has saved states.
func savedFile(t testing.TB, states ...[]byte) []byte {
	dir := t.TempDir()
	s, _, err := openStore(dir, wire.Digest{})
	check(t, err)
	defer s.close()
	for _, state := range states {
		check(t, s.save(state))
	}
	content, err := os.ReadFile(filepath.Join(dir, storeFile))
	check(t, err)
	return content
}

func TestPowerCutKeepsEveryConfirmedSave(t *testing.T) {
	initial := savedFile(t, stateOf(0))
	random := rand.New(rand.NewPCG(1, 2))
	for schedule := range 2000 {
		d := &disk{cached: bytes.Clone(initial), synced: bytes.Clone(initial), stepsLeft: schedule % 12}
		s := &store{file: d}
		_, err := s.load(initial)
		check(t, err)
		confirmed := 0
		for s.save(stateOf(confirmed+1)) == nil {
			confirmed++
		}
		state, err := new(store).load(d.afterPowerCut(random))
		if !bytes.Equal(state, stateOf(confirmed)) && !bytes.Equal(state, stateOf(confirmed+1)) {
			t.Fatalf("schedule %d: after save %d got %.1x, %v", schedule, confirmed, state, err)
		}
	}
}

func TestDamageToOneCopyIsRepairedWithoutRollback(t *testing.T) {
	content := savedFile(t, stateOf(0), stateOf(1), stateOf(2))
	dir := t.TempDir()
	path := filepath.Join(dir, storeFile)
	for offset := 0; offset < len(content); offset += 211 {
		damaged := bytes.Clone(content)
		damaged[offset]++
		check(t, os.WriteFile(path, damaged, 0o600))
		s, state, err := openStore(dir, wire.Digest{})
		check(t, err)
		s.close()
		repaired, err := os.ReadFile(path)
		check(t, err)
		if !bytes.Equal(state, stateOf(2)) || !bytes.Equal(repaired[:len(content)/2], repaired[len(content)/2:]) {
			t.Fatalf("damage at %d gave state %.1x, or was not repaired", offset, state)
		}
	}
}

func TestStateMayGrow(t *testing.T) {
	large := bytes.Repeat([]byte{7}, 3*blockSize)
	for _, states := range [][][]byte{{stateOf(0), large}, {stateOf(0), large, stateOf(1)}} {
		state, err := new(store).load(savedFile(t, states...))
		if !bytes.Equal(state, states[len(states)-1]) {
			t.Errorf("got %d bytes, %v", len(state), err)
		}
	}
}

func FuzzDecodeRecord(f *testing.F) {
	f.Add(encodeRecord(record{Version: storeVersion, Sequence: 1, State: []byte("state")}))
	f.Fuzz(func(t *testing.T, half []byte) {
		if r, intact := decodeRecord(half); intact && !bytes.HasPrefix(half, encodeRecord(r)) {
			t.Errorf("%x passed as %+v", half, r)
		}
	})
}
