// Package direct encodes and decodes what every call needs without reflection,
// which would take a quarter of the call's time. Package wire defines these
// formats, and tests hold the two to the same bytes.
package direct

import (
	"cmp"
	"encoding/binary"
	"slices"

	"capsule.example/capsule/runtime/wire"
)

// Major types and simple values (RFC 8949, 3.1 and 3.3).
const (
	majorUnsigned = 0 << 5
	majorNegative = 1 << 5
	majorBytes    = 2 << 5
	majorText     = 3 << 5
	majorList     = 4 << 5
	majorMap      = 5 << 5

	simpleTrue = 7<<5 | 21
	simpleNull = 7<<5 | 22

	// An argument below followed is in the first byte. From there on, it follows
	// in 1, 2, 4 or 8 bytes.
	followed = 24
)

// Encoder appends deterministic CBOR (RFC 8949, 4.2.1).
type Encoder struct {
	Out []byte
	// head is where the open struct counts its fields.
	head int
}

func (e *Encoder) begin(major byte, argument uint64) {
	switch be := binary.BigEndian; {
	case argument < followed:
		e.Out = append(e.Out, major|byte(argument))
	case argument < 1<<8:
		e.Out = append(e.Out, major|followed, byte(argument))
	case argument < 1<<16:
		e.Out = be.AppendUint16(append(e.Out, major|(followed+1)), uint16(argument))
	case argument < 1<<32:
		e.Out = be.AppendUint32(append(e.Out, major|(followed+2)), uint32(argument))
	default:
		e.Out = be.AppendUint64(append(e.Out, major|(followed+3)), argument)
	}
}

// Struct opens a struct, and ends the one before it.
func (e *Encoder) Struct() *Encoder {
	e.head, e.Out = len(e.Out), append(e.Out, majorMap)
	return e
}

// Field begins a field. Keys must rise, and stay below 24.
func (e *Encoder) Field(key byte) *Encoder {
	e.Out[e.head]++
	e.Out = append(e.Out, majorUnsigned|key)
	return e
}

// List begins a list of count items.
func (e *Encoder) List(count int) { e.begin(majorList, uint64(count)) }

// True appends true.
func (e *Encoder) True() { e.Out = append(e.Out, simpleTrue) }

// Uint appends n.
func (e *Encoder) Uint(n uint64) { e.begin(majorUnsigned, n) }

// Int appends n.
func (e *Encoder) Int(n int64) {
	if n < 0 {
		e.begin(majorNegative, uint64(^n))
	} else {
		e.Uint(uint64(n))
	}
}

// Bytes appends a byte string, or null for nil.
func (e *Encoder) Bytes(data []byte) {
	if data == nil {
		e.Out = append(e.Out, simpleNull)
		return
	}
	e.begin(majorBytes, uint64(len(data)))
	e.Out = append(e.Out, data...)
}

// Text appends a text string.
func (e *Encoder) Text(text string) {
	e.begin(majorText, uint64(len(text)))
	e.Out = append(e.Out, text...)
}

// args appends a field unless it is empty.
func (e *Encoder) args(key byte, args map[string]string) {
	if len(args) == 0 {
		return
	}
	names := make([]string, 0, 4)
	for name := range args {
		names = append(names, name)
	}
	slices.SortFunc(names, func(a, b string) int { return cmp.Or(len(a)-len(b), cmp.Compare(a, b)) })
	e.Field(key).begin(majorMap, uint64(len(names)))
	for _, name := range names {
		e.Text(name)
		e.Text(args[name])
	}
}

// usualSize is room for most calls and entries.
const usualSize = 256

// NewStruct returns an Encoder with a struct open, and room for size bytes.
func NewStruct(size int) Encoder { return Encoder{Out: append(make([]byte, 0, size), majorMap)} }

// Call is wire.Encode of a call that has only a method and arguments.
func Call(method string, args map[string]string) []byte {
	e := NewStruct(usualSize)
	e.Field(1).Text(method)
	e.args(2, args)
	return e.Out
}

// AuditEntry is wire.Encode of entry.
func AuditEntry(entry *wire.AuditEntry) []byte {
	e := NewStruct(usualSize)
	e.Field(1).Int(entry.Time)
	e.Field(2).Bytes(entry.Who[:])
	e.Field(3).Text(entry.What)
	e.args(4, entry.Args)
	if entry.ID != "" {
		e.Field(5).Text(entry.ID)
	}
	e.Field(6).Text(entry.Outcome)
	if entry.Settles != 0 {
		e.Field(7).Uint(entry.Settles)
	}
	return e.Out
}

// AnswerHead is the frame of a wire.Response with a wire.Answer, up to the size
// bytes of JSON that end it.
func AnswerHead(seq uint64, mark wire.Mark, size int) []byte {
	const frameHeaderSize, mostBytes = 4, 40
	e := Encoder{Out: make([]byte, frameHeaderSize, mostBytes)}
	e.Struct().Field(1).Uint(seq)
	e.Field(2).Struct()
	if mark != 0 {
		e.Field(0).Uint(uint64(mark))
	}
	e.Field(1).begin(majorBytes, uint64(size))
	binary.BigEndian.PutUint32(e.Out, uint32(len(e.Out)-frameHeaderSize+size))
	return e.Out
}
