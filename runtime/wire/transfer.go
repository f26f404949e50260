package wire

import "capsule.example/capsule/policies"

// Begin asks a capsule to start a transfer.
type Begin struct {
	Purpose Purpose `cbor:"1,keyasint"`
	// Machine is the key of the host that must attest.
	Machine Key `cbor:"2,keyasint"`
	// Name is the name of a copy or a new aggregate.
	Name string `cbor:"3,keyasint,omitempty"`
	// Budgets is what goes along with a copy; of the others, half.
	Budgets map[string]policies.Number `cbor:"4,keyasint,omitempty"`
	Filter  string                     `cbor:"5,keyasint,omitempty"`
	// Measurement and Settings are those of an upgrade.
	Measurement *Digest   `cbor:"6,keyasint,omitempty"`
	Settings    *Settings `cbor:"7,keyasint,omitempty"`
}

// Hello is message 1 of the hosting protocol, from source to target.
type Hello struct {
	Version int `cbor:"1,keyasint"`
	// Transfer is the nonce, and the name of the transfer.
	Transfer ID      `cbor:"2,keyasint"`
	Capsule  ID      `cbor:"3,keyasint"`
	Purpose  Purpose `cbor:"4,keyasint"`
	KeyShare []byte  `cbor:"5,keyasint"`
}

// Offer is message 2, from target to source.
type Offer struct {
	KeyShare []byte `cbor:"1,keyasint"`
	// Guest is the key under which the target would serve.
	Guest Key `cbor:"2,keyasint"`
	// Evidence is an encoded attest.Evidence over all of the above and Hello.
	Evidence []byte `cbor:"3,keyasint"`
}

// Parcel is one part of message 3: a Piece under the agreed key.
type Parcel struct {
	Transfer ID     `cbor:"1,keyasint"`
	Index    uint64 `cbor:"2,keyasint"`
	// Sealed is empty while the source waits for calls to end: ask again.
	Sealed []byte `cbor:"3,keyasint,omitempty"`
}

// Piece is a part of a capsule, in a transfer or an export.
type Piece struct {
	// Opening is in the first piece of a transfer.
	Opening  *Opening  `cbor:"1,keyasint,omitempty"`
	Settings *Settings `cbor:"2,keyasint,omitempty"`
	Rows     []Row     `cbor:"3,keyasint,omitempty"`
	Journal  Journal   `cbor:"4,keyasint,omitempty"`
	Entries  [][]byte  `cbor:"5,keyasint,omitempty"`
	// Floor is the latest time that the source has seen, in Unix milliseconds.
	Floor int64 `cbor:"6,keyasint,omitempty"`
	Last  bool  `cbor:"7,keyasint,omitempty"`
}

// Row is one value of a capsule's state. Tables whose names start with "$"
// belong to the base layer. In a change, a nil Value deletes the row.
type Row struct {
	_     struct{} `cbor:",toarray"`
	Table string
	Key   []byte
	Value []byte
}

// Opening says who the source is.
type Opening struct {
	// Chain has no links when the source is the owner herself.
	Chain Chain `cbor:"1,keyasint"`
	// Exchange is signed by the key that Chain ends in.
	Exchange Signed[Exchange] `cbor:"2,keyasint"`
}

// Exchange is the source's word for messages 1 and 2.
type Exchange struct {
	Transcript Digest `cbor:"1,keyasint"`
	// Asker asked for the transfer.
	Asker Key `cbor:"2,keyasint"`
	// Manifest is that of the source's image, in an upgrade.
	Manifest *Manifest `cbor:"3,keyasint,omitempty"`
	// TracksIDs is set by an image whose state says which call ids it has forgotten.
	TracksIDs bool `cbor:"4,keyasint,omitempty"`
}

// SigningContext implements Signable.
func (Exchange) SigningContext() string { return "hosting exchange" }

// Prepared is the target's word that it has durably stored every piece.
type Prepared struct {
	Transfer ID `cbor:"1,keyasint"`
	// Transcript ties it to one source: anyone can reuse a transfer's id.
	Transcript Digest `cbor:"2,keyasint"`
}

// SigningContext implements Signable.
func (Prepared) SigningContext() string { return "prepared message" }

// Decision is the source's last word on a transfer.
type Decision struct {
	Transfer ID `cbor:"1,keyasint"`
	// Link is the commit. Without one, the transfer is aborted.
	Link *Signed[Link] `cbor:"2,keyasint,omitempty"`
}

// SigningContext implements Signable.
func (Decision) SigningContext() string { return "decision" }

// Concluded is the target's word that it has durably acted on a commit.
type Concluded struct {
	Transfer ID `cbor:"1,keyasint"`
}

// SigningContext implements Signable.
func (Concluded) SigningContext() string { return "concluded message" }
