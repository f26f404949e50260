package hosttpm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/runtime/wire"
)

const (
	counterSize = 8
	// The NV indexes that the TCG's registry of handles leaves to a TPM's owner.
	firstOwnerIndex, ownerIndexes = 0x01800000, 0x400000
)

func randomCounter() tpm2.TPMHandle { return firstOwnerIndex + rand.N[tpm2.TPMHandle](ownerIndexes) }

// counterPublic is not orderly, so each step is in NV before the TPM answers.
func counterPublic(index tpm2.TPMHandle, written bool) tpm2.TPMSNVPublic {
	return tpm2.TPMSNVPublic{
		NVIndex: index, NameAlg: tpm2.TPMAlgSHA256, DataSize: counterSize,
		Attributes: tpm2.TPMANV{NT: tpm2.TPMNTCounter, AuthRead: true, AuthWrite: true, NoDA: true, Written: written},
	}
}

func counterHandle(index tpm2.TPMHandle, written bool) tpm2.NamedHandle {
	name, err := tpm2.NVName(new(counterPublic(index, written)))
	if err != nil {
		panic(err) // only for an unknown hash
	}
	return tpm2.NamedHandle{Handle: index, Name: *name}
}

// defineCounter returns the first value, which a TPM puts above that of every
// counter that it has deleted. So defining one again takes nobody back.
func (d device) defineCounter(index tpm2.TPMHandle) (uint64, error) {
	_, err := tpm2.NVDefineSpace{AuthHandle: tpm2.TPMRHOwner, PublicInfo: tpm2.New2B(counterPublic(index, false))}.Execute(d)
	if err != nil {
		return 0, fmt.Errorf("define a counter: %w", err)
	}
	value, err := d.stepCounter(counterHandle(index, false))
	if err != nil {
		d.removeCounter(index)
	}
	return value, err
}

// removeCounter undoes defineCounter. Else a service that fails and restarts
// would soon fill the TPM's NV memory.
func (d device) removeCounter(index tpm2.TPMHandle) {
	// The caller has a failure to report already.
	_, _ = tpm2.NVUndefineSpace{AuthHandle: tpm2.TPMRHOwner, NVIndex: counterHandle(index, true)}.Execute(d)
}

// stepCounter returns the new value.
func (d device) stepCounter(counter tpm2.NamedHandle) (uint64, error) {
	if _, err := (tpm2.NVIncrement{AuthHandle: counter, NVIndex: counter}).Execute(d); err != nil {
		return 0, fmt.Errorf("step the counter: %w", err)
	}
	return d.readCounter(counter.Handle)
}

// readCounter refuses an index of another kind, which could hold any number.
func (d device) readCounter(index tpm2.TPMHandle) (uint64, error) {
	counter := counterHandle(index, true)
	described, err := tpm2.NVReadPublic{NVIndex: index}.Execute(d)
	if errors.Is(err, tpm2.TPMRCHandle) || err == nil && !bytes.Equal(described.NVName.Buffer, counter.Name.Buffer) {
		return 0, wire.Errorf(wire.Untrusted, "the host's counter, NV index %#x, was removed from the TPM or replaced", uint32(index)).WithHint(staleHint)
	} else if err != nil {
		return 0, fmt.Errorf("find the counter: %w", err)
	}
	read, err := tpm2.NVRead{AuthHandle: counter, NVIndex: counter, Size: counterSize}.Execute(d)
	if err != nil {
		return 0, fmt.Errorf("read the counter: %w", err)
	}
	if len(read.Data.Buffer) != counterSize {
		return 0, errors.New("read the whole counter")
	}
	return binary.BigEndian.Uint64(read.Data.Buffer), nil
}
