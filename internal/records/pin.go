package records

import (
	"crypto/sha256"

	"capsule.example/capsule/runtime/wire"
)

// Pin is the longest identity chain that a capsule has been seen with. A host that
// it has left knows the key of an earlier link, and can show that or fork from it.
type Pin struct {
	ID    wire.ID `cbor:"1,keyasint" json:"id"`
	Links int     `cbor:"2,keyasint" json:"links"`
	// Last is the SHA-256 of the last link's body.
	Last wire.Digest `cbor:"3,keyasint" json:"last"`
}

// SigningContext implements wire.Signable.
func (Pin) SigningContext() string { return "chain pin" }

// PinOf pins a chain that has been verified to be that capsule's.
func PinOf(id wire.ID, chain wire.Chain) Pin {
	return Pin{id, len(chain.Links), sha256.Sum256(chain.Links[len(chain.Links)-1].Body)}
}

// Admits reports whether a chain of the capsule id goes on from the pinned one.
func (p Pin) Admits(id wire.ID, chain wire.Chain) bool {
	if p.ID != id || p.Links <= 0 {
		return true
	}
	return len(chain.Links) >= p.Links && sha256.Sum256(chain.Links[p.Links-1].Body) == p.Last
}

// Longest returns the longest of the pins that are of the capsule id, and of two
// alike the first.
func Longest(id wire.ID, pins ...Pin) (longest Pin) {
	for _, pin := range pins {
		if pin.ID == id && pin.Links > longest.Links {
			longest = pin
		}
	}
	return longest
}

// Seen notes a chain that the capsule of record has proved.
func (s *Store) Seen(record Record, pin Pin) error {
	return s.Update(record.Owner, record.Name, func(stored *Record) error {
		stored.Chain = Longest(stored.ID, stored.Chain, pin)
		return nil
	})
}

// LongestSeen is the record's pin, or a longer one that has been stored since.
func (s *Store) LongestSeen(record Record) Pin {
	stored, _ := s.Get(record.Owner, record.Name)
	return Longest(record.ID, stored.Chain, record.Chain)
}
