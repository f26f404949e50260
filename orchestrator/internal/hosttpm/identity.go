package hosttpm

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

const (
	nonceSize      = 16
	sessionKeyBits = 128
)

// Identity is all that is stored of a machine key. It holds no secret.
//
// The key is derived from an HMAC key, the root, that the TPM generated and never
// gives out. Sealed data would not do: a TPM seals only what it is handed, so
// another system on this machine could plant a key that it knows.
type Identity struct {
	Machine wire.Key `json:"machine"`
	// Device is the path of the TPM.
	Device string `json:"device"`
	Boot   Boot   `json:"pcrs"`
	// Counter is the NV index that holds the epoch.
	Counter tpm2.TPMHandle `json:"counter"`
	// Unique is the one field of the root's public area that rootPublic does not fix.
	Unique []byte `json:"unique"`
	// Wrapped is the root's TPM2B_PRIVATE, which only this TPM can load.
	Wrapped []byte `json:"wrapped"`
}

// secret is what the TPM computes from the root. All of a host's keys come from it.
type secret []byte

func (s secret) derive(purpose string) []byte {
	key, err := hkdf.Key(sha256.New, s, nil, "capsule host TPM: "+purpose, sha256.Size)
	if err != nil {
		panic(err) // only for a length that HKDF cannot give
	}
	return key
}

func (s secret) machineKey() ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(s.derive("machine key"))
}

// rootPublic is the public area of a root that works only after boot.
func rootPublic(boot Boot, unique []byte) (tpm2.TPMTPublic, error) {
	public := tpm2.TPMTPublic{
		Type:    tpm2.TPMAlgKeyedHash,
		NameAlg: tpm2.TPMAlgSHA256,
		ObjectAttributes: tpm2.TPMAObject{
			FixedTPM: true, FixedParent: true, SensitiveDataOrigin: true, NoDA: true, SignEncrypt: true, UserWithAuth: len(boot) == 0,
		},
		Parameters: tpm2.NewTPMUPublicParms(tpm2.TPMAlgKeyedHash, &tpm2.TPMSKeyedHashParms{Scheme: tpm2.TPMTKeyedHashScheme{
			Scheme:  tpm2.TPMAlgHMAC,
			Details: tpm2.NewTPMUSchemeKeyedHash(tpm2.TPMAlgHMAC, &tpm2.TPMSSchemeHMAC{HashAlg: tpm2.TPMAlgSHA256}),
		}}),
		Unique: tpm2.NewTPMUPublicID(tpm2.TPMAlgKeyedHash, &tpm2.TPM2BDigest{Buffer: unique}),
	}
	if len(boot) == 0 {
		return public, nil
	}
	if err := checkIndexes(boot.Indexes()); err != nil {
		return public, err
	}
	policy, err := tpm2.NewPolicyCalculator(tpm2.TPMAlgSHA256)
	if err != nil {
		return public, err
	}
	err = boot.policy().Update(policy)
	public.AuthPolicy.Buffer = policy.Hash().Digest
	return public, err
}

// Create makes a machine key in the TPM at path, bound to the present values of
// pcrs, with its counter and its first epoch in dir.
func Create(path string, pcrs []int, dir string) (Identity, error) {
	if err := checkIndexes(pcrs); err != nil {
		return Identity{}, err
	}
	id := Identity{Device: path, Counter: randomCounter()}
	err := use(path, func(d device) (err error) {
		if id.Boot, err = d.readBoot(pcrs); err != nil {
			return err
		}
		for _, pcr := range id.Boot {
			if pcr.blank() {
				return wire.Errorf(wire.Invalid, "this machine measured nothing into PCR %d, so any system could give it any value", pcr.Index).
					WithHint("leave it out of --tpm-pcrs, or turn measured boot on")
			}
		}
		if err := d.createRoot(&id); err != nil {
			return err
		}
		_, s, err := d.loadRoot(id)
		if err != nil {
			return err
		}
		id.Machine = policies.KeyOf(s.machineKey())
		epoch, err := d.defineCounter(id.Counter)
		if err != nil {
			return err
		}
		if err := newFloors(dir, s).save(epoch); err != nil {
			d.removeCounter(id.Counter)
			return wire.AsError(fmt.Errorf("store the epoch: %w", err))
		}
		return nil
	})
	return id, err
}

func (d device) createRoot(id *Identity) error {
	template, err := rootPublic(id.Boot, nil)
	if err != nil {
		return err
	}
	parent, err := d.primary(tpm2.TPMRHOwner, tpm2.ECCSRKTemplate)
	if err != nil {
		return err
	}
	defer d.flush(parent.Handle)
	created, err := tpm2.Create{ParentHandle: parent.NamedHandle, InPublic: tpm2.New2B(template)}.Execute(d)
	if err != nil {
		return fmt.Errorf("make the root key: %w", err)
	}
	public, err := created.OutPublic.Contents()
	if err != nil {
		return err
	}
	unique, err := public.Unique.KeyedHash()
	if err != nil {
		return err
	}
	id.Unique, id.Wrapped = unique.Buffer, created.OutPrivate.Buffer
	return nil
}

var errOtherTPM = wire.Errorf(wire.Untrusted, "the machine key is not this TPM's: it is another TPM, it was cleared, or the key's file was changed").
	WithHint("give --tpm the TPM that made the key, and put the file back; without them the key is lost")

// loadRoot builds the public area itself, so no file can bring in a weaker key.
func (d device) loadRoot(id Identity) (object, secret, error) {
	public, err := rootPublic(id.Boot, id.Unique)
	if err != nil {
		return object{}, nil, err
	}
	parent, err := d.primary(tpm2.TPMRHOwner, tpm2.ECCSRKTemplate)
	if err != nil {
		return object{}, nil, err
	}
	defer d.flush(parent.Handle)
	loaded, err := tpm2.Load{ParentHandle: parent.NamedHandle, InPublic: tpm2.New2B(public), InPrivate: tpm2.TPM2BPrivate{Buffer: id.Wrapped}}.Execute(d)
	if errors.Is(err, tpm2.TPMRCIntegrity) || errors.Is(err, tpm2.TPMRCSize) {
		return object{}, nil, errOtherTPM
	} else if err != nil {
		return object{}, nil, fmt.Errorf("load the root key: %w", err)
	}
	root := object{tpm2.NamedHandle{Handle: loaded.ObjectHandle, Name: loaded.Name}, public}

	// A measurement into any PCR, such as IMA's of each new program, voids a
	// policy session that is under way (TPM 2.0 Part 3, TPM2_PolicyPCR).
	s, err := insist(func() (secret, error) { return d.computeSecret(id, parent, root) }, tpm2.TPMRCPCRChanged)
	if err != nil {
		if cause := d.explainBoot(id.Boot); cause != nil {
			return object{}, nil, cause
		}
		return object{}, nil, fmt.Errorf("use the root key: %w", err)
	}
	return root, s, nil
}

func (d device) computeSecret(id Identity, parent, root object) (secret, error) {
	// The secret crosses the bus encrypted.
	private := []tpm2.AuthOption{tpm2.Salted(parent.Handle, parent.public), tpm2.AESEncryption(sessionKeyBits, tpm2.EncryptOut)}
	session := tpm2.HMAC(tpm2.TPMAlgSHA256, nonceSize, private...)
	if len(id.Boot) > 0 {
		session = tpm2.Policy(tpm2.TPMAlgSHA256, nonceSize, id.Boot.satisfy, private...)
	}
	// With another counter it is another secret, so none can stand in for this one.
	input := binary.BigEndian.AppendUint32([]byte("capsule host secret 1\x00"), uint32(id.Counter))
	computed, err := tpm2.Hmac{Handle: root.with(session), Buffer: tpm2.TPM2BMaxBuffer{Buffer: input}, HashAlg: tpm2.TPMAlgSHA256}.Execute(d)
	if err != nil {
		return nil, err
	}
	return computed.OutHMAC.Buffer, nil
}

func (b Boot) satisfy(tpm transport.TPM, session tpm2.TPMISHPolicy, _ tpm2.TPM2BNonce) error {
	command := b.policy()
	command.PolicySession = session
	_, err := command.Execute(tpm)
	return err
}

// unlock is loadRoot for a finished identity, whose public key it checks.
func (d device) unlock(id Identity) (object, secret, error) {
	root, s, err := d.loadRoot(id)
	if err == nil && policies.KeyOf(s.machineKey()) != id.Machine {
		return object{}, nil, errOtherTPM
	}
	return root, s, err
}
