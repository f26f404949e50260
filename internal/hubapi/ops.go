package hubapi

import (
	"capsule.example/capsule/internal/imagesig"
	"capsule.example/capsule/runtime/wire"
)

// The operations of a control connection. Control has a method for each.
const (
	OpInfo = wire.Op[wire.None, Info]("info")

	OpHasImage = wire.Op[wire.Digest, bool]("has-image")
	OpPutImage = wire.Op[ImagePart, wire.None]("put-image")
	OpGetImage = wire.Op[ImagePart, ImagePart]("get-image")

	OpCreate = wire.Op[Create, Target]("create")
	OpAdmit  = wire.Op[Ref, Target]("admit")
	OpRelay  = wire.Op[Relay, []byte]("relay")
	OpCarry  = wire.Op[Carry, wire.None]("carry")
	OpVouch  = wire.Op[Vouch, wire.None]("vouch")
	OpResume = wire.Op[Ref, []Transfer]("resume")
	// OpAwaited is asked at the target of a move whose source has lost its records.
	OpAwaited = wire.Op[Ref, []Awaited]("awaited")

	OpList      = wire.Op[*Ref, Page]("list")
	OpFind      = wire.Op[Name, Capsule]("find")
	OpDescribe  = wire.Op[Ref, Capsule]("describe")
	OpConfigure = wire.Op[Configure, wire.None]("configure")
	OpPermit    = wire.Op[Permit, wire.None]("permit")
	OpLogs      = wire.Op[Ref, string]("logs")
	OpStop      = wire.Op[Ref, wire.None]("stop")
	OpStart     = wire.Op[Ref, wire.None]("start")
	OpRemove    = wire.Op[Ref, wire.None]("remove")

	// OpSnapshot takes a snapshot, whose file OpDownload then gives in parts.
	OpSnapshot = wire.Op[Ref, wire.None]("snapshot")
	// OpDownload gives nothing at the end.
	OpDownload = wire.Op[wire.None, []byte]("download")
	// OpRestore begins a restore, whose file OpUpload then takes in parts.
	OpRestore = wire.Op[Restore, wire.None]("restore")
	// OpUpload takes nothing at the end, and then gives the verdict.
	OpUpload = wire.Op[[]byte, *Restored]("upload")
	// OpUnstage drops the snapshot that this connection kept for a rewind.
	OpUnstage = wire.Op[wire.None, wire.None]("unstage")
)

// Info describes a host, and the caller's standing there.
type Info struct {
	Machine wire.Key `cbor:"1,keyasint" json:"machine"`
	// Release is the version of the host's program.
	Release string `cbor:"2,keyasint" json:"release"`
	// Driver is the hub's word. Only a quote proves it.
	Driver string `cbor:"3,keyasint" json:"driver"`
	// Nonce goes into the wire.PermitRequest of a permit for this connection.
	Nonce     wire.ID `cbor:"4,keyasint" json:"-"`
	Operator  bool    `cbor:"5,keyasint,omitempty" json:"operator"`
	Installer bool    `cbor:"6,keyasint,omitempty" json:"installer"`
}

// ImagePart is the bytes at Offset of an image of Size bytes. Parts go in order.
type ImagePart struct {
	Measurement wire.Digest `cbor:"1,keyasint"`
	Size        int         `cbor:"2,keyasint,omitempty"`
	Offset      int         `cbor:"3,keyasint,omitempty"`
	Data        []byte      `cbor:"4,keyasint,omitempty"`
}

// Resources is what a host gives a capsule.
type Resources struct {
	// MemoryMiB is 0 for the host's default.
	MemoryMiB int `cbor:"1,keyasint,omitempty" json:"memory_mib"`
	// Egress lists every HOST:PORT that it may dial, its time source included.
	Egress []string `cbor:"2,keyasint,omitempty" json:"egress,omitempty"`
	// Selector is the declaration's host_selector, which a drain goes by.
	Selector Labels `cbor:"3,keyasint,omitempty" json:"host_selector,omitempty"`
}

// Create asks for a blank instance, as the target of one transfer.
type Create struct {
	Purpose wire.Purpose `cbor:"1,keyasint"`
	// Capsule is the capsule to install, or else the source of the transfer.
	Capsule Ref `cbor:"2,keyasint"`
	// Name is the name that the capsule will have here.
	Name        string      `cbor:"3,keyasint"`
	Measurement wire.Digest `cbor:"4,keyasint"`
	Resources   Resources   `cbor:"5,keyasint"`
	// ImageSignatures are for a host that lists signers, and for the hosts after it.
	ImageSignatures []imagesig.Signature `cbor:"6,keyasint,omitempty"`
}

// Target is an instance that can receive a transfer.
type Target struct {
	// Host.Address is filled in by the client. The source's hub dials it, and
	// sends callers there after a move.
	Host Location `cbor:"1,keyasint"`
	// Ticket is unguessable, and reaches the instance's transfer operations.
	Ticket wire.ID `cbor:"2,keyasint"`
}

// Relay is one wire.OpOffer, OpReceive or OpConclude for a Target.
type Relay struct {
	Ticket wire.ID `cbor:"1,keyasint"`
	Op     string  `cbor:"2,keyasint"`
	Body   []byte  `cbor:"3,keyasint"`
}

// Vouch names a transfer that a capsule has let the caller begin.
type Vouch struct {
	Source   Ref     `cbor:"1,keyasint"`
	Transfer wire.ID `cbor:"2,keyasint"`
}

// Carry asks the source's hub to be the courier of a transfer.
type Carry struct {
	Source Ref        `cbor:"1,keyasint"`
	Hello  wire.Hello `cbor:"2,keyasint"`
	Target Target     `cbor:"3,keyasint"`
}

// Transfer is a transfer that a hub has carried, or has yet to finish.
type Transfer struct {
	ID      wire.ID      `cbor:"1,keyasint" json:"id"`
	Purpose wire.Purpose `cbor:"2,keyasint" json:"purpose"`
	To      Location     `cbor:"3,keyasint" json:"to"`
	// Committed is set by Resume, for one that was finished and not given up.
	Committed bool `cbor:"4,keyasint,omitempty" json:"committed,omitempty"`
}

// Awaited is a transfer that a target has prepared, and whose decision it lacks.
type Awaited struct {
	Transfer wire.ID      `cbor:"1,keyasint"`
	Purpose  wire.Purpose `cbor:"2,keyasint"`
	Ticket   wire.ID      `cbor:"3,keyasint"`
}

// State is where a capsule stands at its hub.
type State string

// The states.
const (
	Running  State = "running"
	Sleeping State = "sleeping"
	Failed   State = "failed"
	// Gone is a capsule that has moved away. Only its forwarding is left.
	Gone State = "moved"
)

// Capsule is a hub's account of a capsule. None of it is attested.
type Capsule struct {
	Ref         Ref         `cbor:"1,keyasint" json:"ref"`
	Name        string      `cbor:"2,keyasint" json:"name"`
	Aggregate   bool        `cbor:"3,keyasint,omitempty" json:"aggregate,omitempty"`
	Measurement wire.Digest `cbor:"4,keyasint" json:"measurement"`
	Instance    wire.ID     `cbor:"5,keyasint" json:"instance"`
	State       State       `cbor:"6,keyasint" json:"state"`
	// Cause says why the state is Failed.
	Cause string `cbor:"7,keyasint,omitempty" json:"cause,omitempty"`
	// Phase is the guest's, when the hub last asked.
	Phase   wire.Phase `cbor:"8,keyasint" json:"phase"`
	MovedTo *Location  `cbor:"9,keyasint,omitempty" json:"moved_to,omitempty"`
	// A Page leaves out Resources.Egress and all that follows.
	Resources Resources `cbor:"10,keyasint" json:"resources"`
	// DiskBytes is the size of its sealed state.
	DiskBytes int64      `cbor:"11,keyasint,omitempty" json:"disk_bytes,omitempty"`
	Pending   []Transfer `cbor:"12,keyasint,omitempty" json:"pending,omitempty"`
	// ImageSignatures are those that it arrived with.
	ImageSignatures []imagesig.Signature `cbor:"13,keyasint,omitempty" json:"-"`
	// Rebuilt is set from when the hub has lost its record, and with it the egress
	// and the selector, until the next Configure.
	Rebuilt bool `cbor:"14,keyasint,omitempty" json:"-"`
}

// Page is a part of a listing. Next, if set, asks for the page after it.
type Page struct {
	Capsules []Capsule `cbor:"1,keyasint"`
	Next     *Ref      `cbor:"2,keyasint,omitempty"`
}

// Name is a capsule's name, which is scoped by its owner.
type Name struct {
	Owner wire.Key `cbor:"1,keyasint"`
	Name  string   `cbor:"2,keyasint"`
}

// Configure replaces a capsule's resources.
type Configure struct {
	Capsule   Ref       `cbor:"1,keyasint"`
	Resources Resources `cbor:"2,keyasint"`
}

// Permit shows a capsule's word that the caller holds a right over it.
type Permit struct {
	Capsule Ref                      `cbor:"1,keyasint"`
	Permit  wire.Signed[wire.Permit] `cbor:"2,keyasint"`
}

// Restore names the capsule that a snapshot must belong to.
type Restore struct {
	Capsule Ref `cbor:"1,keyasint"`
	// KeepStale keeps a stale snapshot staged, in place of refusing it.
	KeepStale bool `cbor:"2,keyasint,omitempty"`
}

// Restored is the verdict on a snapshot. Head is for wire.Rewind.
type Restored struct {
	Verdict wire.Restored `cbor:"1,keyasint"`
	Head    []byte        `cbor:"2,keyasint"`
}
