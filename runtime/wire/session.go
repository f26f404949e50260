package wire

import (
	"crypto/sha256"
	"time"

	"capsule.example/capsule/policies"
)

// SessionALPN names the protocol inside a caller's TLS 1.3 session.
const SessionALPN = "capsule/1"

// Greeting is the guest's first frame in a session. The caller sends nothing
// until Chain leads from the owner and id that it pinned to the TLS key.
type Greeting struct {
	Version  int      `cbor:"1,keyasint"`
	Chain    Chain    `cbor:"2,keyasint"`
	Manifest Manifest `cbor:"3,keyasint"`
	// Unmetered says that the policy now has no budget, so no query spends.
	Unmetered bool `cbor:"4,keyasint,omitempty"`
	// Mark is zero from an image that ignores Call.Since.
	Mark Mark `cbor:"5,keyasint,omitempty"`
}

// The operations of a session.
const (
	// OpPresent replaces the session's signed statements. It takes effect
	// before any later request is read.
	OpPresent = Op[[][]byte, None]("present")
	OpCall    = Op[Call, Answer]("call")
	OpStatus  = Op[None, Status]("status")
	// OpAttest takes a nonce and gives an encoded attest.Evidence whose
	// qualifying data is AttestDigest.
	OpAttest = Op[ID, []byte]("attest")
	// OpPermit gives a ticket with which the hub lets the caller use
	// RightSnapshot or RightRun.
	OpPermit = Op[PermitRequest, Signed[Permit]]("permit")
	// OpBegin authorises a transfer and gives its first message.
	OpBegin = Op[Begin, Hello]("begin")

	// The rest are for the owner alone. A change is refused if another, or OpFence,
	// has come on another session since this one began. OpRevoke never is.

	// OpFence changes nothing, and voids the changes that a hub may be holding back.
	OpFence  = Op[None, None]("fence")
	OpUpdate = Op[Settings, Signed[Receipt]]("update")
	// OpRevoke takes the id of a signed statement.
	OpRevoke = Op[Digest, Signed[Receipt]]("revoke")
	// OpGrant takes the name of a budget that a rewind exhausted.
	OpGrant   = Op[string, Signed[Receipt]]("grant")
	OpDestroy = Op[None, Signed[Receipt]]("destroy")
	OpRewind  = Op[Rewind, Signed[Receipt]]("rewind")
	// OpResetClock takes her present time in Unix milliseconds.
	OpResetClock = Op[int64, Signed[Receipt]]("reset-clock")
	OpAudit      = Op[Cursor, JournalPage]("audit")
	// OpExport takes the index of a piece. Index 0 begins an export, and the
	// others follow in order on the same session.
	OpExport = Op[uint64, Piece]("export")
)

// Call invokes a method.
type Call struct {
	Method string `cbor:"1,keyasint"`
	// Args holds strings and base64 as they are, and all else as JSON.
	Args map[string]string `cbor:"2,keyasint,omitempty"`
	// ID makes a repeat by the same caller give the first answer.
	ID string `cbor:"3,keyasint,omitempty"`
	// Signature is that of the call's Authorship, for Signed methods.
	Signature []byte `cbor:"4,keyasint,omitempty"`
	// InOrder makes the call take effect before the session's next one. An
	// update's own refusal is then kept under ID, as an answer is.
	InOrder bool `cbor:"5,keyasint,omitempty"`
	// Since is a mark from before the first try. The call does not run if the
	// capsule may have forgotten an id that it got after that.
	Since Mark `cbor:"6,keyasint,omitempty"`
	// Repeat says that an earlier try may have run, so that such a refusal is
	// Unknown and not Unavailable.
	Repeat bool `cbor:"7,keyasint,omitempty"`
}

// Answer is a method's result.
type Answer struct {
	// Mark has the lowest key, so that JSON ends the frame.
	Mark Mark   `cbor:"0,keyasint,omitempty"`
	JSON []byte `cbor:"1,keyasint"`
}

// Authorship is what the caller of a Signed method signs.
type Authorship struct {
	Capsule ID                `cbor:"1,keyasint"`
	Author  Key               `cbor:"2,keyasint"`
	Method  string            `cbor:"3,keyasint"`
	Args    map[string]string `cbor:"4,keyasint,omitempty"`
	ID      string            `cbor:"5,keyasint"`
}

// SigningContext implements Signable.
func (Authorship) SigningContext() string { return "call" }

// Phase is where a guest stands in its life.
type Phase string

// The phases.
const (
	PhaseBlank     Phase = "blank"     // never held a capsule
	PhasePrepared  Phase = "prepared"  // holds one, and waits for the source's decision
	PhaseServing   Phase = "serving"   // answers calls
	PhaseMoved     Phase = "moved"     // erased, having handed its capsule on
	PhaseAborted   Phase = "aborted"   // erased, since the source gave up
	PhaseDestroyed Phase = "destroyed" // erased by the owner
	PhaseExpired   Phase = "expired"   // erased at the owner's expiry
)

// Status is a capsule's own account of itself.
type Status struct {
	Phase Phase `cbor:"1,keyasint"`
	// Counter is the vTPM's count of commits.
	Counter uint64 `cbor:"2,keyasint"`
	// Members counts the owners in an aggregate.
	Members int `cbor:"3,keyasint,omitempty"`
	// Crowd is the id of the crowd that the capsule belongs to.
	Crowd *Digest `cbor:"4,keyasint,omitempty"`
	// Budgets is for the owner and for holders of RightStatus.
	Budgets []policies.BudgetStatus `cbor:"5,keyasint,omitempty"`
	// Time is the capsule's own, in Unix milliseconds. With ClockStopped it is
	// only the latest that it knows, since its time source does not answer.
	Time         int64 `cbor:"9,keyasint,omitempty"`
	ClockStopped bool  `cbor:"10,keyasint,omitempty"`

	// The rest is for the owner alone.

	Declaration *Declaration `cbor:"6,keyasint,omitempty"`
	// Data is the SHA-256 of her data. It can be guessed from: never store it.
	Data *Digest `cbor:"7,keyasint,omitempty"`
	// Filter is the filter that this copy was made with.
	Filter string `cbor:"8,keyasint,omitempty"`
}

// ClockTolerance is how far a capsule's time may be from its owner's and still
// count as right.
const ClockTolerance = 5 * time.Minute

// AttestDigest binds a quote to a caller's nonce and to the session's guest.
func AttestDigest(nonce ID, guest Key) Digest {
	return sha256.Sum256([]byte("capsule v1 attest\x00" + string(nonce[:]) + string(guest[:])))
}

// PermitRequest asks whether the caller holds a right that the hub enforces.
type PermitRequest struct {
	Right string `cbor:"1,keyasint"`
	// Nonce is the hub's.
	Nonce ID `cbor:"2,keyasint"`
}

// Permit is the guest's word to its hub that Holder has a right.
type Permit struct {
	Holder Key    `cbor:"1,keyasint"`
	Right  string `cbor:"2,keyasint"`
	Nonce  ID     `cbor:"3,keyasint"`
}

// SigningContext implements Signable.
func (Permit) SigningContext() string { return "permit" }

// Receipt is the guest's word that it durably did what the owner asked.
type Receipt struct {
	Capsule ID     `cbor:"1,keyasint" json:"id"`
	Op      string `cbor:"2,keyasint" json:"op"`
	Counter uint64 `cbor:"3,keyasint" json:"counter"`
	// GivenUp counts the commits that a rewind left behind.
	GivenUp uint64 `cbor:"4,keyasint,omitempty" json:"given_up,omitempty"`
	// Lost names what a rewind without the newest state could not keep.
	Lost []string `cbor:"5,keyasint,omitempty" json:"lost,omitempty"`
}

// SigningContext implements Signable.
func (Receipt) SigningContext() string { return "receipt" }

// Rewind brings back the data of the snapshot that the hub has staged.
type Rewind struct {
	// Head is the Snapshot.Head that the owner chose.
	Head []byte `cbor:"1,keyasint"`
	// Declaration is her present one. The capsule keeps its own if it still
	// has its newest state; otherwise this is needed.
	Declaration *Declaration `cbor:"2,keyasint,omitempty"`
	// Revoked lists every statement that she has revoked.
	Revoked []Digest `cbor:"3,keyasint,omitempty"`
	// AcceptLoss lets the rewind go on without the newest state. A hub can always
	// withhold that, so only she may choose it.
	AcceptLoss bool `cbor:"4,keyasint,omitempty"`
}
