package watch

import (
	"encoding/binary"

	"capsule.example/capsule/runtime/layer"
)

// Rows are bytes of a fixed length, since CBOR writes small numbers shorter.
// There is one slot more than the capacity, so that one is always free.
var (
	slots    = layer.Table[[]byte]("slots.v1")
	counters = layer.Table[[]byte]("counts.v1")
)

const lengthSize = 4

// counts are since the last retrieval. Offered is the size of all items.
type counts struct{ Kept, Dropped, Offered uint64 }

func loadCounts(c *layer.Call) (n counts) {
	if row, found := counters.Get(c, ""); found {
		_, _ = binary.Decode(row, binary.BigEndian, &n) // The row is one that save wrote.
	}
	return n
}

func (n counts) save(c *layer.Call) {
	row, _ := binary.Append(nil, binary.BigEndian, n) // It fails only on types of no fixed size.
	counters.Put(c, "", row)
}

func slotKey(i int) string { return string(binary.BigEndian.AppendUint16(nil, uint16(i))) }

func putSlot(c *layer.Call, f *filter, i int, item string) {
	row := make([]byte, lengthSize+*f.ItemBytes)
	binary.BigEndian.PutUint32(row, uint32(len(item)))
	copy(row[lengthSize:], item)
	slots.Put(c, slotKey(i), row)
}

func loadItems(c *layer.Call, n counts) []string {
	items := make([]string, n.Kept)
	for i := range items {
		row, _ := slots.Get(c, slotKey(i))
		items[i] = string(row[lengthSize:][:binary.BigEndian.Uint32(row)])
	}
	return items
}
