// Package control is the narrow socket between a hub and its launcher: the
// messages, and the hub's Client. It builds on every system.
//
// Each connection carries one Request and its Reply, both as frames. Bulk data
// follows the frame that announces its size, and after the reply to Dial the
// connection is the stream itself.
package control

import (
	"time"

	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/runtime/wire"
)

// Version is the version of these messages.
const Version = 1

// Limits of the protocol.
const (
	MaxRequestSize = 1 << 10
	MaxReplySize   = 1 << 20
	// MaxListPage is the most ids that one reply to List holds.
	MaxListPage = 8192
)

// Op is what a Request asks for.
type Op string

// The operations, named as the methods of Client.
const (
	PutImage Op = "put-image"
	HasImage Op = "has-image"
	GetImage Op = "get-image"
	Create   Op = "create"
	Resize   Op = "resize"
	Start    Op = "start"
	Stop     Op = "stop"
	Destroy  Op = "destroy"
	Describe Op = "info"
	List     Op = "list"
	Logs     Op = "logs"
	Dial     Op = "dial"
)

// Request is all that a hub can say. It holds no path and no free text.
type Request struct {
	Version     int              `cbor:"1,keyasint"`
	Op          Op               `cbor:"2,keyasint"`
	Instance    wire.ID          `cbor:"3,keyasint,omitzero"`
	Measurement wire.Digest      `cbor:"4,keyasint,omitzero"`
	MemoryMiB   int              `cbor:"5,keyasint,omitempty"`
	Port        uint32           `cbor:"6,keyasint,omitempty"`
	Size        int64            `cbor:"7,keyasint,omitempty"` // of the image that is sent after a first, empty reply
	Symptom     watchdog.Symptom `cbor:"20,keyasint,omitempty"`
}

// Reply answers a Request.
type Reply struct {
	Error       *wire.Error     `cbor:"1,keyasint,omitempty"`
	Instance    wire.ID         `cbor:"2,keyasint,omitzero"`
	Measurement wire.Digest     `cbor:"3,keyasint,omitzero"`
	Found       bool            `cbor:"4,keyasint,omitempty"`
	Size        int64           `cbor:"5,keyasint,omitempty"` // of the image that follows
	Info        Info            `cbor:"6,keyasint,omitzero"`
	Instances   []wire.ID       `cbor:"7,keyasint,omitempty"`
	More        bool            `cbor:"8,keyasint,omitempty"` // another page of Instances follows
	Text        string          `cbor:"9,keyasint,omitempty"`
	Sample      watchdog.Sample `cbor:"20,keyasint,omitzero"`
	Health      Health          `cbor:"21,keyasint,omitzero"`
}

// Info describes an instance: one vTPM, one measurement and at most one guest.
type Info struct {
	Measurement wire.Digest `cbor:"1,keyasint"`
	// MemoryMiB is 0 from when the instance's record is lost until a Resize.
	MemoryMiB int `cbor:"2,keyasint"`
	// Running is true from when a guest has dialled the hub until it ends.
	Running bool `cbor:"3,keyasint,omitempty"`
	// LastExit says why the last guest ended, if one has.
	LastExit string `cbor:"4,keyasint,omitempty"`
	// StartedAt is when the running guest came up, to the second.
	StartedAt time.Time `cbor:"5,keyasint,omitzero"`
	// Blank is set if it is certain that no guest has ever committed to the vTPM.
	Blank bool `cbor:"6,keyasint,omitempty"`
}
