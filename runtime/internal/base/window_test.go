package base

import (
	"bytes"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

func TestACallRecordsEncodingIsThatOfWire(t *testing.T) {
	for _, r := range []callRecord{
		{}, {Order: 1 << 40, Args: wire.Digest{7}, Pending: true}, {Answer: []byte{}}, {Answer: make([]byte, 300)}, {Error: wire.Errorf(wire.Failed, "no")},
	} {
		if !bytes.Equal(r.encode(), wire.Encode(r)) {
			t.Errorf("%+v differs", r)
		}
	}
}
