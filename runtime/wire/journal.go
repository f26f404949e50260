package wire

import "crypto/sha256"

// Journal names one of a capsule's two append-only logs.
type Journal uint8

// The journals.
const (
	Audit   Journal = 0 // entries are AuditEntry
	History Journal = 1 // entries are Signed[Authorship]
)

// Cursor is a place in a journal. The zero value is its start.
type Cursor struct {
	Index  uint64 `cbor:"1,keyasint" json:"index"`
	Offset int64  `cbor:"2,keyasint" json:"offset"`
}

// JournalHead fixes the whole of a journal, so that a cut-off tail shows.
type JournalHead struct {
	Capsule ID      `cbor:"1,keyasint"`
	Journal Journal `cbor:"2,keyasint"`
	Count   uint64  `cbor:"3,keyasint"`
	// Hash is ExtendHash over all entries, starting from zeros.
	Hash Digest `cbor:"4,keyasint"`
}

// SigningContext implements Signable.
func (JournalHead) SigningContext() string { return "journal head" }

// ExtendHash is one step of a hash chain.
func ExtendHash(previous Digest, entry []byte) Digest {
	hash := sha256.New()
	hash.Write(previous[:])
	hash.Write(entry)
	return Digest(hash.Sum(previous[:0]))
}

// JournalPage is some entries of a journal.
type JournalPage struct {
	Entries [][]byte `cbor:"1,keyasint" json:"entries"`
	Next    Cursor   `cbor:"2,keyasint" json:"next"`
	// Head is set on the last page, and signed by the guest that Chain leads to.
	Head  *Signed[JournalHead] `cbor:"3,keyasint,omitempty" json:"head,omitempty"`
	Chain *Chain               `cbor:"4,keyasint,omitempty" json:"chain,omitempty"`
}

// AuditEntry records one change of state.
type AuditEntry struct {
	// Time is in Unix milliseconds.
	Time int64 `cbor:"1,keyasint"`
	Who  Key   `cbor:"2,keyasint"`
	// What is a method, or in lower case an operation or a Purpose.
	What string `cbor:"3,keyasint"`
	// Args leaves out sensitive arguments, and shortens long ones.
	Args    map[string]string `cbor:"4,keyasint,omitempty"`
	ID      string            `cbor:"5,keyasint,omitempty"`
	Outcome string            `cbor:"6,keyasint"`
	// Settles is the place, counted from 1, of the OutcomeReserved entry whose
	// outcome this one gives. Such an entry has only Time and Outcome besides.
	Settles uint64 `cbor:"7,keyasint,omitempty"`
}

// The outcomes of an AuditEntry.
const (
	OutcomeDone     = "done"
	OutcomeReserved = "reserved" // about to act outside; unknown if never settled
	OutcomeRefunded = "refunded" // definitely failed
	OutcomeUnknown  = "unknown"  // stays spent
)
