package attest

import (
	"crypto/sha256"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/runtime/wire"
)

// What a launcher puts in each vTPM, and where its guest finds it.
const (
	// PCR holds the measurement. A PC Client TPM cannot reset PCRs 0 to 15.
	PCR = 15
	// QuotingKeyHandle is the restricted signing key that Certificate names.
	QuotingKeyHandle tpm2.TPMHandle = 0x81010001
	// SealedKeyHandle is the guest's sealing key, sealed to PCR.
	SealedKeyHandle tpm2.TPMHandle = 0x81000001
	// AnchorIndex is the NV index in which a guest records its newest state.
	AnchorIndex tpm2.TPMHandle = 0x01000001
	// AnchorSize is the size of that index in bytes.
	AnchorSize = 128
)

// PCRSelection selects PCR, and no other, in the SHA-256 bank.
func PCRSelection() tpm2.TPMLPCRSelection {
	return tpm2.TPMLPCRSelection{PCRSelections: []tpm2.TPMSPCRSelection{{
		Hash:      tpm2.TPMAlgSHA256,
		PCRSelect: tpm2.PCClientCompatible.PCRs(PCR),
	}}}
}

// PCRDigest is the digest of PCRSelection, as quotes and policies hold it, in a
// TPM that was extended with measurement and nothing else.
func PCRDigest(measurement wire.Digest) []byte {
	var initial wire.Digest
	value := sha256.Sum256(append(initial[:], measurement[:]...))
	digest := sha256.Sum256(value[:])
	return digest[:]
}

// QuotingKeyTemplate is a restricted P-256 key: it signs only what its TPM says.
func QuotingKeyTemplate() tpm2.TPMTPublic {
	return tpm2.TPMTPublic{
		Type:    tpm2.TPMAlgECC,
		NameAlg: tpm2.TPMAlgSHA256,
		ObjectAttributes: tpm2.TPMAObject{
			FixedTPM: true, FixedParent: true, SensitiveDataOrigin: true, UserWithAuth: true,
			NoDA: true, Restricted: true, SignEncrypt: true,
		},
		Parameters: tpm2.NewTPMUPublicParms(tpm2.TPMAlgECC, &tpm2.TPMSECCParms{
			CurveID: tpm2.TPMECCNistP256,
			Scheme: tpm2.TPMTECCScheme{
				Scheme:  tpm2.TPMAlgECDSA,
				Details: tpm2.NewTPMUAsymScheme(tpm2.TPMAlgECDSA, &tpm2.TPMSSigSchemeECDSA{HashAlg: tpm2.TPMAlgSHA256}),
			},
		}),
	}
}
