package keyring

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/hpke"
	"crypto/sha256"

	"filippo.io/age"
	"filippo.io/age/agessh"

	"capsule.example/capsule/runtime/wire"
)

// AgeRecipient encrypts to public as age does to an ssh-ed25519 key, so the age
// program can decrypt with what ExportPrivate gives.
func AgeRecipient(public wire.Key) (age.Recipient, error) {
	return agessh.NewEd25519Recipient(sshKey(public))
}

// AgeIdentity decrypts what was encrypted to AgeRecipient.
func AgeIdentity(private ed25519.PrivateKey) (age.Identity, error) {
	return agessh.NewEd25519Identity(private)
}

// InboxKey returns the value of wire.Declaration.Inbox for an owner.
func InboxKey(owner ed25519.PrivateKey) ([]byte, error) {
	key, err := inboxPrivate(owner)
	if err != nil {
		return nil, err
	}
	return key.PublicKey().Bytes(), nil
}

// OpenInbox opens the output of hpke.Seal to the owner's InboxKey.
func OpenInbox(owner ed25519.PrivateKey, sealed []byte) ([]byte, error) {
	key, err := inboxPrivate(owner)
	if err != nil {
		return nil, err
	}
	plain, err := hpke.Open(key, hpke.HKDFSHA256(), hpke.AES256GCM(), []byte(wire.InboxInfo), sealed)
	if err != nil {
		return nil, wire.Errorf(wire.Untrusted, "the answer was sealed to another key or by a newer release, or has been altered")
	}
	return plain, nil
}

func inboxPrivate(owner ed25519.PrivateKey) (hpke.PrivateKey, error) {
	seed, err := hkdf.Key(sha256.New, owner.Seed(), nil, "capsule v1 inbox key", sha256.Size)
	if err != nil {
		return nil, err
	}
	return hpke.MLKEM768X25519().NewPrivateKey(seed)
}
