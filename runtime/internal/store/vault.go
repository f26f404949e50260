// Package store keeps a guest's state at a hub that it does not trust.
//
// State is rows in memory and two append-only journals. The hub holds a log: a
// checkpoint, then a few frames for each commit, sealed and hash-chained. A
// commit first writes its frames and then the vTPM's anchor, which names the
// log, its length and its hash. So there is one valid state at any instant, and
// what a crash left past that length is ignored.
package store

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"

	"capsule.example/capsule/runtime/wire"
)

// anchorSize is that of the vTPM's NV index.
const anchorSize = 128

// Anchors is the vTPM's one atomic, durable cell.
type Anchors interface {
	// ReadAnchor returns nil if nothing was ever written.
	ReadAnchor() ([]byte, error)
	WriteAnchor([]byte) error
}

// Vault is where state is kept.
type Vault struct {
	TPM Anchors
	Hub wire.Peer
	// Key is released by the vTPM to this measurement alone.
	Key [32]byte

	quota *quota
}

// NewVault returns the vault of one boot.
func NewVault(tpm Anchors, hub wire.Peer, key [32]byte) Vault {
	return Vault{TPM: tpm, Hub: hub, Key: key, quota: &quota{}}
}

// head is the content of the anchor, in big-endian and padded with zeros.
type head struct {
	Version uint8
	// Erased is set when the state was given up without a successor.
	Erased  bool
	Counter uint64
	Log     wire.ID
	Size    int64
	Hash    wire.Digest
	// Salt goes into every key. Replacing it erases all that was ever sealed.
	Salt [32]byte
	// Floor is the latest time committed, in Unix milliseconds.
	Floor int64
}

func (h head) encode() []byte {
	anchor := make([]byte, anchorSize)
	if _, err := binary.Encode(anchor, binary.BigEndian, h); err != nil {
		panic(err)
	}
	return anchor
}

func decodeHead(anchor []byte) (h head, err error) {
	if _, err := binary.Decode(anchor, binary.BigEndian, &h); err != nil || h.Version != wire.StateVersion {
		return head{}, wire.Errorf(wire.Untrusted, "the vTPM's anchor is not of version %d", wire.StateVersion).
			WithHint("run the capsule in the image that last wrote its state")
	}
	return h, nil
}

// readHead returns the zero head from a vTPM that was never written.
func (v Vault) readHead() (head, error) {
	anchor, err := v.TPM.ReadAnchor()
	if err != nil || anchor == nil {
		return head{}, err
	}
	return decodeHead(anchor)
}

// Erase makes all state unreadable for good. It needs nothing of the hub.
func (v Vault) Erase() (counter uint64, err error) {
	last, err := v.readHead()
	if err != nil {
		return 0, err
	}
	erased := head{Version: wire.StateVersion, Erased: true, Counter: last.Counter + 1, Salt: newSalt()}
	return erased.Counter, v.TPM.WriteAnchor(erased.encode())
}

func newSalt() (salt [32]byte) {
	rand.Read(salt[:])
	return salt
}

// cipher gives each blob a key of its own, so that random nonces stay far from
// their bound and no frame can be moved between blobs.
func (v Vault) cipher(salt [32]byte, blob wire.ID) cipher.AEAD {
	key := must(hkdf.Key(sha256.New, v.Key[:], salt[:], "capsule v1 blob "+string(blob[:]), len(v.Key)))
	return must(cipher.NewGCMWithRandomNonce(must(aes.NewCipher(key))))
}

// must is for constructors that fail only on a wrong key size.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
