package hosttpm

import (
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/runtime/wire"
)

// PCR is the value of one register in the SHA-256 bank.
type PCR struct {
	Index int         `cbor:"1,keyasint" json:"index"`
	Value wire.Digest `cbor:"2,keyasint" json:"value"`
}

// blank reports that nothing was measured into the register. PCR 0 starts with
// the locality of TPM2_Startup in its last byte.
func (p PCR) blank() bool {
	p.Value[len(p.Value)-1] = 0
	return p.Value == wire.Digest{}
}

// Boot is the PCRs that a key is bound to, in rising order. It may be empty.
type Boot []PCR

// checkIndexes admits only the registers that no software can reset on a PC.
func checkIndexes(indexes []int) error {
	const lastStatic = 15
	for i, index := range indexes {
		if index < 0 || index > lastStatic || i > 0 && index <= indexes[i-1] {
			return wire.Errorf(wire.Invalid, "a key is bound to PCRs between 0 and %d, each once and in rising order", lastStatic).
				WithHint("write them like --tpm-pcrs 0,2,4,7")
		}
	}
	return nil
}

// Indexes lists the registers.
func (b Boot) Indexes() (indexes []int) {
	for _, pcr := range b {
		indexes = append(indexes, pcr.Index)
	}
	return indexes
}

func (b Boot) selection() tpm2.TPMLPCRSelection {
	var indexes []uint
	for _, pcr := range b {
		indexes = append(indexes, uint(pcr.Index))
	}
	return tpm2.TPMLPCRSelection{PCRSelections: []tpm2.TPMSPCRSelection{{Hash: tpm2.TPMAlgSHA256, PCRSelect: tpm2.PCClientCompatible.PCRs(indexes...)}}}
}

// digest is the form in which quotes and policies hold the values.
func (b Boot) digest() []byte {
	hash := sha256.New()
	for _, pcr := range b {
		hash.Write(pcr.Value[:])
	}
	return hash.Sum(nil)
}

func (b Boot) policy() tpm2.PolicyPCR {
	return tpm2.PolicyPCR{Pcrs: b.selection(), PcrDigest: tpm2.TPM2BDigest{Buffer: b.digest()}}
}

func (d device) readBoot(indexes []int) (boot Boot, err error) {
	for _, index := range indexes {
		read, err := tpm2.PCRRead{PCRSelectionIn: Boot{{Index: index}}.selection()}.Execute(d)
		if err != nil {
			return nil, fmt.Errorf("read PCR %d: %w", index, err)
		}
		values := read.PCRValues.Digests
		if len(values) != 1 || len(values[0].Buffer) != sha256.Size {
			return nil, wire.Errorf(wire.Failed, "the TPM has no PCR %d in a SHA-256 bank", index).WithHint("turn that bank on in the firmware's setup")
		}
		boot = append(boot, PCR{index, wire.Digest(values[0].Buffer)})
	}
	return boot, nil
}

// explainBoot names the PCRs that differ from want. The TPM alone enforces them.
func (d device) explainBoot(want Boot) error {
	now, err := d.readBoot(want.Indexes())
	if err != nil {
		return err
	}
	changed := slices.DeleteFunc(now, func(pcr PCR) bool { return slices.Contains(want, pcr) })
	if len(changed) == 0 {
		return nil
	}
	return wire.Errorf(wire.Untrusted, "the machine did not boot as it did when its key was made: PCRs %v differ", changed.Indexes()).
		WithHint("boot the firmware, kernel and hypervisor of that time; to update them, move the capsules to another host first")
}
