package wire

// The operations that a hub may ask of a guest, on PortHost, one at a time on
// each stream. The hub is not trusted, so anyone may ask for any of them.
const (
	// OpWake loads the sealed state if need be. It fails as Untrusted when that
	// is not the newest; the guest then stays up for OpRestore.
	OpWake = Op[None, GuestState]("wake")
	// OpSnapshot lists the blobs that make up the newest state.
	OpSnapshot = Op[None, Snapshot]("snapshot")
	// OpRestore takes a Snapshot.Head whose blobs the hub has staged. If it is
	// the newest, the guest has the hub promote them and loads them.
	OpRestore = Op[[]byte, Restored]("restore")
	// OpRehearse has an emulated guest run the code of an install ahead of need.
	// It changes nothing.
	OpRehearse = Op[None, None]("rehearse")

	// At the target of a transfer:

	OpOffer = Op[Hello, Offer]("offer")
	// OpReceive gives nil until the last parcel.
	OpReceive = Op[Parcel, *Signed[Prepared]]("receive")
	// OpConclude gives nil for an abort.
	OpConclude = Op[Signed[Decision], *Signed[Concluded]]("conclude")

	// At the source:

	// OpAccept gives parcel 0.
	OpAccept = Op[Accept, Parcel]("accept")
	// OpPull takes a Parcel without Sealed, and fills it in.
	OpPull   = Op[Parcel, Parcel]("pull")
	OpDecide = Op[Decide, Signed[Decision]]("decide")
	// OpForget lets the source drop a commit that the target has acted on.
	OpForget = Op[Signed[Concluded], None]("forget")
)

// Accept brings the target's Offer to the source.
type Accept struct {
	Transfer ID    `cbor:"1,keyasint"`
	Offer    Offer `cbor:"2,keyasint"`
}

// Decide asks the source for its decision. Without Prepared it gives the one
// already made, or else aborts.
type Decide struct {
	Transfer ID                `cbor:"1,keyasint"`
	Prepared *Signed[Prepared] `cbor:"2,keyasint,omitempty"`
}

// GuestState is what a guest tells its hub.
type GuestState struct {
	Phase   Phase  `cbor:"1,keyasint"`
	Counter uint64 `cbor:"2,keyasint"`
	// Chain is set once the guest has served.
	Chain *Chain `cbor:"3,keyasint,omitempty"`
	// Expires is the Unix time at which the hub should wake the guest so that
	// it can erase itself, or 0.
	Expires int64 `cbor:"4,keyasint,omitempty"`
	// Awaits is the transfer that the guest has prepared and not concluded.
	Awaits *ID `cbor:"5,keyasint,omitempty"`
	// Served counts this boot's allowed calls, and the sessions of the owner and
	// the operators. The hub cannot tell them from a stranger's traffic.
	Served uint64 `cbor:"6,keyasint,omitempty"`
}

// Snapshot describes sealed state.
type Snapshot struct {
	// Head is sealed, and opens only in the guest that made it.
	Head    []byte `cbor:"1,keyasint"`
	Counter uint64 `cbor:"2,keyasint"`
	// Blobs gives the prefix of each blob that belongs to the snapshot.
	Blobs []Extent `cbor:"3,keyasint"`
}

// Extent is the first Size bytes of a blob.
type Extent struct {
	Blob ID    `cbor:"1,keyasint"`
	Size int64 `cbor:"2,keyasint"`
}

// Restored is the verdict on an authentic snapshot. A stale one changes
// nothing, but the owner may then send OpRewind while it stays staged.
type Restored struct {
	Stale bool `cbor:"1,keyasint,omitempty"`
	// Counter is the snapshot's, and Newest the vTPM's.
	Counter uint64 `cbor:"2,keyasint"`
	Newest  uint64 `cbor:"3,keyasint"`
}

// The operations that a guest may ask of its hub, on PortHub, one at a time on
// each stream.
const (
	// OpRead gives fewer bytes than asked only at the end of the blob, and none
	// from a blob that does not exist.
	OpRead = Op[Read, []byte]("read")
	// OpWrite cuts the blob at Offset and appends Data, durably. It creates the
	// blob at Offset 0, and fails if the blob is shorter than Offset.
	OpWrite = Op[Write, Room]("write")
	OpRoom  = Op[None, Room]("room")
	// OpKeep deletes every blob but these.
	OpKeep = Op[[]ID, None]("keep")
	// OpPromote durably puts the staged blobs in place of those of their names.
	OpPromote = Op[None, None]("promote")
	// OpDial takes HOST:PORT. After its response the stream is that connection.
	OpDial = Op[string, None]("dial")
)

// Read asks for a part of a blob.
type Read struct {
	Blob   ID    `cbor:"1,keyasint"`
	Offset int64 `cbor:"2,keyasint"`
	Size   int   `cbor:"3,keyasint"`
	// Staged reads from the snapshot being restored.
	Staged bool `cbor:"4,keyasint,omitempty"`
}

// Write stores a part of a blob.
type Write struct {
	Blob   ID     `cbor:"1,keyasint"`
	Offset int64  `cbor:"2,keyasint"`
	Data   []byte `cbor:"3,keyasint"`
	// Reserve lets the write pass the quota. The guest that sets it refuses its
	// callers' changes while Room.Full, which leaves the rest to the owner.
	Reserve bool `cbor:"4,keyasint,omitempty"`
}

// Room says how a capsule's sealed state stands to its quota.
type Room struct {
	Full bool `cbor:"1,keyasint,omitempty"`
}
