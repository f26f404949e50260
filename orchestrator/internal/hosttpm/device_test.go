//go:build linux

package hosttpm

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/internal/tpmtest"
	"capsule.example/capsule/runtime/wire"
)

// meddler is a TPM that runs before ahead of each command, and answers in the
// TPM's place if that returns a code.
type meddler struct {
	io.ReadWriteCloser
	before func(tpm2.TPMCC) tpm2.TPMRC
	code   tpm2.TPMRC
}

func meddle(d device, before func(tpm2.TPMCC) tpm2.TPMRC) device {
	return device{&meddler{ReadWriteCloser: d.stream, before: before}}
}

func (m *meddler) Write(command []byte) (int, error) {
	if m.code = m.before(tpm2.TPMCC(binary.BigEndian.Uint32(command[codeOffset:]))); m.code != tpm2.TPMRCSuccess {
		return len(command), nil
	}
	return m.ReadWriteCloser.Write(command)
}

func (m *meddler) Read(buffer []byte) (int, error) {
	if m.code == tpm2.TPMRCSuccess {
		return m.ReadWriteCloser.Read(buffer)
	}
	return binary.Encode(buffer, binary.BigEndian, struct {
		Tag  tpm2.TPMST
		Size uint32
		Code tpm2.TPMRC
	}{tpm2.TPMSTNoSessions, headerSize, m.code})
}

func TestABusyTPMIsAskedAgain(t *testing.T) {
	m := newMachine(t)
	before := m.counter()
	codes := []tpm2.TPMRC{tpm2.TPMRCRetry, tpm2.TPMRCYielded, tpm2.TPMRCTesting, tpm2.TPMRCNVRate, tpm2.TPMRCNVUnavailable}
	m.use(func(d device) {
		d = meddle(d, func(tpm2.TPMCC) (code tpm2.TPMRC) {
			if len(codes) > 0 {
				code, codes = codes[0], codes[1:]
			}
			return code
		})
		if after, err := d.stepCounter(counterHandle(m.id.Counter, true)); err != nil || after != before+1 {
			t.Errorf("stepped from %d to %d: %v", before, after, err)
		}
	})
}

func TestOnlyAMeasurementIntoABoundPCRStopsAStart(t *testing.T) {
	m := newMachine(t, 4)
	unlockWhileMeasuring := func(pcr tpm2.TPMHandle) error {
		left := 4 // more than the TPM has sessions
		return use(m.tpm.Path, func(d device) error {
			_, _, err := meddle(d, func(command tpm2.TPMCC) tpm2.TPMRC {
				if command == tpm2.TPMCCMAC && left > 0 {
					left--
					tpmtest.Measure(d, pcr, "a program")
				}
				return tpm2.TPMRCSuccess
			}).unlock(m.id)
			return err
		})
	}
	check(t, unlockWhileMeasuring(10))
	wantError(t, unlockWhileMeasuring(4), wire.Untrusted, "PCRs [4] differ")
}

func TestAFailedCreateLeavesNoCounter(t *testing.T) {
	m, file := &machine{TB: t, tpm: tpmtest.New(t)}, filepath.Join(t.TempDir(), "file")
	check(t, os.WriteFile(file, nil, 0o600))
	id, err := Create(m.tpm.Path, nil, filepath.Join(file, "anchor"))
	wantError(t, err, wire.Failed, "store the epoch")
	m.use(func(d device) {
		unwritable := meddle(d, func(command tpm2.TPMCC) tpm2.TPMRC {
			if command == tpm2.TPMCCNVIncrement {
				return tpm2.TPMRCFailure
			}
			return tpm2.TPMRCSuccess
		})
		if _, err := unwritable.defineCounter(id.Counter); !errors.Is(err, tpm2.TPMRCFailure) {
			t.Errorf("defining the counter again: %v", err)
		}
		if _, err := (tpm2.NVReadPublic{NVIndex: id.Counter}).Execute(d); !errors.Is(err, tpm2.TPMRCHandle) {
			t.Errorf("looking for the counter: %v", err)
		}
	})
}

func TestTheStartupLocalityIsNoMeasurement(t *testing.T) {
	if !(PCR{Value: wire.Digest{31: 3}}).blank() || (PCR{Value: tpmtest.PCR("firmware")}).blank() {
		t.Error("a blank register is not told from a measured one")
	}
}
