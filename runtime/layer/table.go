package layer

import (
	"github.com/fxamacker/cbor/v2"

	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/wire"
)

// Table is durable state: values of type V by string key, under the name that
// the table is made from.
//
//	var visits = layer.Table[Visit]("visits")
//
// A commit costs the rows that the call put or deleted, so keep rows small. A
// key takes at most 256 bytes, and a value 256 KiB. Values are stored as CBOR
// by their exported fields, and a later image must be able to read them.
type Table[V any] string

// Get returns a copy of the value under key.
func (t Table[V]) Get(c *Call, key string) (value V, found bool) {
	stored := c.env.Get(t.name(), key)
	if stored == nil {
		return value, false
	}
	return decodeValue[V](stored), true
}

// Put stores value under key.
func (t Table[V]) Put(c *Call, key string, value V) { c.env.Put(t.name(), key, encodeValue(value)) }

// Delete removes key.
func (t Table[V]) Delete(c *Call, key string) { c.env.Put(t.name(), key, nil) }

// Keys lists the keys in order.
func (t Table[V]) Keys(c *Call) []string { return c.env.Keys(t.name()) }

func (t Table[V]) name() string {
	if !isTableName(string(t)) {
		panic(program.Faultf(wire.Failed, "a table's name takes 1 to 64 printable ASCII characters, and cannot start with $"))
	}
	return string(t)
}

func isTableName(name string) bool {
	for _, c := range name {
		if c < ' ' || c > '~' {
			return false
		}
	}
	return name != "" && len(name) <= 64 && name[0] != '$'
}

// Unlike a peer's messages, whatever a layer stored must decode again.
var (
	valueEncoding, _ = cbor.EncOptions{Sort: cbor.SortCoreDeterministic, Time: cbor.TimeRFC3339Nano}.EncMode()
	valueDecoding, _ = cbor.DecOptions{
		MaxArrayElements: program.MaxValue,
		MaxMapPairs:      program.MaxValue,
		MaxNestedLevels:  1024,
		UTF8:             cbor.UTF8DecodeInvalid,
	}.DecMode()
)

func encodeValue[V any](value V) []byte {
	encoded, err := valueEncoding.Marshal(value)
	if err != nil {
		panic(program.Faultf(wire.Failed, "a %T cannot be stored", value))
	}
	return encoded
}

func decodeValue[V any](encoded []byte) (value V) {
	if valueDecoding.Unmarshal(encoded, &value) != nil {
		panic(program.Faultf(wire.Failed, "a stored value is not a %T", value))
	}
	return value
}
