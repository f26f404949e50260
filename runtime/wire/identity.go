package wire

import "crypto/sha256"

// Purpose is why a capsule is handed to a guest.
type Purpose string

// The purposes of a transfer.
const (
	Install Purpose = "install"
	Migrate Purpose = "migrate"
	Share   Purpose = "share"
	Upgrade Purpose = "upgrade"
	Merge   Purpose = "merge"
)

// Link hands a capsule to a guest that its signer has attested.
type Link struct {
	Purpose     Purpose `cbor:"1,keyasint" json:"purpose"`
	Transfer    ID      `cbor:"2,keyasint" json:"transfer"`
	Capsule     ID      `cbor:"3,keyasint" json:"id"`
	Name        string  `cbor:"4,keyasint" json:"name"`
	Guest       Key     `cbor:"5,keyasint" json:"guest"`
	Measurement Digest  `cbor:"6,keyasint" json:"measurement"`
	Machine     Key     `cbor:"7,keyasint" json:"machine"`
	Driver      string  `cbor:"8,keyasint" json:"driver"`
}

// SigningContext implements Signable.
func (Link) SigningContext() string { return "identity link" }

// Chain leads from an owner to the guest that now holds her capsule. She signs
// the first link, and each guest signs the link to the next.
type Chain struct {
	Owner Key            `cbor:"1,keyasint" json:"owner"`
	Links []Signed[Link] `cbor:"2,keyasint" json:"links"`
}

// Identity is what a Chain proves: its last link, and where it came from.
type Identity struct {
	Link
	// Owner signed the first link. An aggregate is pinned by this key too,
	// though she has no rights over it.
	Owner     Key  `json:"owner"`
	Aggregate bool `json:"aggregate,omitempty"`
}

// DeriveID returns the id of the copy or aggregate that a transfer makes. No
// guest can choose it, so none can pose as another capsule of the same owner.
func DeriveID(parent, transfer ID) ID {
	digest := sha256.Sum256([]byte("capsule v1 derived id\x00" + string(parent[:]) + string(transfer[:])))
	return ID(digest[:len(ID{})])
}

// Verify checks every link.
func (c Chain) Verify() (Identity, error) {
	if len(c.Links) == 0 || len(c.Links) > MaxLinks {
		return Identity{}, Errorf(Untrusted, "an identity chain has 1 to %d links, not %d", MaxLinks, len(c.Links))
	}
	identity, signer := Identity{Owner: c.Owner}, c.Owner
	for i, signed := range c.Links {
		link, err := signed.Open(signer)
		if err != nil {
			return Identity{}, Errorf(Untrusted, "link %d of the identity chain: %v", i+1, err)
		}
		if first := i == 0; first != (link.Purpose == Install) || !first && !link.follows(identity.Link) {
			return Identity{}, Errorf(Untrusted, "link %d of the identity chain does not follow from the one before", i+1)
		}
		identity.Link, signer = link, link.Guest
		identity.Aggregate = identity.Aggregate || link.Purpose == Merge
	}
	return identity, nil
}

func (l Link) follows(previous Link) bool {
	sameImage := l.Measurement == previous.Measurement
	switch l.Purpose {
	case Migrate:
		return l.Capsule == previous.Capsule && sameImage
	case Upgrade:
		return l.Capsule == previous.Capsule
	case Share, Merge:
		return l.Capsule == DeriveID(previous.Capsule, l.Transfer) && sameImage
	}
	return false
}
