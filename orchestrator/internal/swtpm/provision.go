//go:build linux

package swtpm

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

const (
	sealingKeySize = 32
	coordinateSize = 32 // of a P-256 point
	uncompressed   = 4  // the prefix of such a point in SEC 1
)

// measure starts the TPM up and extends its PCR, for the only time until it stops.
func measure(tpm transport.TPM, measurement wire.Digest) error {
	if _, err := (tpm2.Startup{StartupType: tpm2.TPMSUClear}).Execute(tpm); err != nil {
		return fmt.Errorf("TPM2_Startup: %w", err)
	}
	_, err := tpm2.PCRExtend{
		PCRHandle: tpm2.AuthHandle{Handle: tpm2.TPMHandle(attest.PCR), Auth: tpm2.PasswordAuth(nil)},
		Digests:   tpm2.TPMLDigestValues{Digests: []tpm2.TPMTHA{{HashAlg: tpm2.TPMAlgSHA256, Digest: measurement[:]}}},
	}.Execute(tpm)
	if err != nil {
		return fmt.Errorf("TPM2_PCR_Extend: %w", err)
	}
	return nil
}

// provision gives a new TPM its quoting key, sealing key and anchor. All are
// NoDA: a vTPM is never shut down in order, which would count as an attack.
func provision(tpm transport.TPM, measurement wire.Digest) error {
	if err := persist(tpm, tpm2.TPMRHEndorsement, attest.QuotingKeyTemplate(), nil, attest.QuotingKeyHandle); err != nil {
		return fmt.Errorf("making the quoting key: %w", err)
	}
	template, err := sealedKeyTemplate(measurement)
	if err != nil {
		return err
	}
	sealingKey := make([]byte, sealingKeySize)
	rand.Read(sealingKey)
	if err := persist(tpm, tpm2.TPMRHOwner, template, sealingKey, attest.SealedKeyHandle); err != nil {
		return fmt.Errorf("sealing the sealing key: %w", err)
	}
	_, err = tpm2.NVDefineSpace{
		AuthHandle: tpm2.TPMRHOwner,
		PublicInfo: tpm2.New2B(tpm2.TPMSNVPublic{
			NVIndex:    attest.AnchorIndex,
			NameAlg:    tpm2.TPMAlgSHA256,
			Attributes: tpm2.TPMANV{NT: tpm2.TPMNTOrdinary, AuthRead: true, AuthWrite: true, WriteAll: true, NoDA: true},
			DataSize:   attest.AnchorSize,
		}),
	}.Execute(tpm)
	if err != nil {
		return fmt.Errorf("defining the anchor: %w", err)
	}
	return nil
}

// sealedKeyTemplate lacks UserWithAuth, so that only its PCR policy opens it.
func sealedKeyTemplate(measurement wire.Digest) (tpm2.TPMTPublic, error) {
	policy, err := tpm2.NewPolicyCalculator(tpm2.TPMAlgSHA256)
	if err != nil {
		return tpm2.TPMTPublic{}, err
	}
	err = tpm2.PolicyPCR{
		PcrDigest: tpm2.TPM2BDigest{Buffer: attest.PCRDigest(measurement)},
		Pcrs:      attest.PCRSelection(),
	}.Update(policy)
	return tpm2.TPMTPublic{
		Type:             tpm2.TPMAlgKeyedHash,
		NameAlg:          tpm2.TPMAlgSHA256,
		ObjectAttributes: tpm2.TPMAObject{FixedTPM: true, FixedParent: true, AdminWithPolicy: true, NoDA: true},
		AuthPolicy:       tpm2.TPM2BDigest{Buffer: policy.Hash().Digest},
	}, err
}

// persist makes a primary object, holding secret if there is one, at handle.
func persist(tpm transport.TPM, hierarchy tpm2.TPMHandle, template tpm2.TPMTPublic, secret []byte, handle tpm2.TPMHandle) error {
	created, err := tpm2.CreatePrimary{
		PrimaryHandle: hierarchy,
		InPublic:      tpm2.New2B(template),
		InSensitive: tpm2.TPM2BSensitiveCreate{Sensitive: &tpm2.TPMSSensitiveCreate{
			Data: tpm2.NewTPMUSensitiveCreate(&tpm2.TPM2BSensitiveData{Buffer: secret}),
		}},
	}.Execute(tpm)
	if err != nil {
		return err
	}
	_, err = tpm2.EvictControl{
		Auth:             tpm2.TPMRHOwner,
		ObjectHandle:     tpm2.NamedHandle{Handle: created.ObjectHandle, Name: created.Name},
		PersistentHandle: handle,
	}.Execute(tpm)
	if err != nil {
		return err
	}
	_, err = tpm2.FlushContext{FlushHandle: created.ObjectHandle}.Execute(tpm)
	return err
}

// readQuotingKey returns the key in the form of attest.Certificate.
func readQuotingKey(tpm transport.TPM) ([]byte, error) {
	response, err := tpm2.ReadPublic{ObjectHandle: attest.QuotingKeyHandle}.Execute(tpm)
	if err != nil {
		return nil, err
	}
	public, err := response.OutPublic.Contents()
	if err != nil {
		return nil, err
	}
	point, err := public.Unique.ECC()
	if err != nil {
		return nil, err
	}
	// TPM 2.0 Part 1, C.8: a TPM pads the coordinates that it returns.
	if len(point.X.Buffer) != coordinateSize || len(point.Y.Buffer) != coordinateSize {
		return nil, errors.New("not a P-256 point")
	}
	return slices.Concat([]byte{uncompressed}, point.X.Buffer, point.Y.Buffer), nil
}
