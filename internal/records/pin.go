package records

import (
	"crypto/sha256"

	"capsule.example/capsule/runtime/wire"
)

// Pin is the end of an identity chain that a capsule has had. A host that the
// capsule has left knows the key of an earlier link, and can show that or fork from it.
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

func (p Pin) admits(id wire.ID, chain wire.Chain) bool {
	if p.ID != id || p.Links <= 0 {
		return true
	}
	return len(chain.Links) >= p.Links && sha256.Sum256(chain.Links[p.Links-1].Body) == p.Last
}

// longest chooses among the pins that are of the capsule id, and of two alike the first.
func longest(id wire.ID, pins ...Pin) (chosen Pin) {
	for _, pin := range pins {
		if pin.ID == id && pin.Links > chosen.Links {
			chosen = pin
		}
	}
	return chosen
}

// Pins are the chains that a capsule's must go on from. The two are kept apart,
// since a host that was left can show a fork that is longer than the owner's chain.
type Pins struct {
	// Chain is the longest that this home has seen.
	Chain Pin `json:"chain,omitzero"`
	// Vouched is the owner's word, from a reference or a lockfile.
	Vouched Pin `json:"vouched_chain,omitzero"`
}

// Admit reports whether a chain of the capsule id goes on from both.
func (p Pins) Admit(id wire.ID, chain wire.Chain) bool {
	return p.Chain.admits(id, chain) && p.Vouched.admits(id, chain)
}

// With returns the longer of each pin, leaving out those of other capsules.
func (p Pins) With(id wire.ID, other Pins) Pins {
	return Pins{longest(id, p.Chain, other.Chain), longest(id, other.Vouched, p.Vouched)}
}

// Longest is what the owner vouches for in turn.
func (p Pins) Longest(id wire.ID) Pin { return longest(id, p.Vouched, p.Chain) }

// Seen notes a chain that the capsule of record has proved.
func (s *Store) Seen(record Record, pin Pin) error {
	return s.Update(record.Owner, record.Name, func(stored *Record) error {
		stored.Pins = stored.With(stored.ID, Pins{Chain: pin})
		return nil
	})
}

// PinsOf returns the record's pins, or longer ones that have been stored since.
func (s *Store) PinsOf(record Record) Pins {
	stored, _ := s.Get(record.Owner, record.Name)
	return stored.With(record.ID, record.Pins)
}
