package hubapi

import (
	"encoding/binary"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

func TestANewerSnapshotIsRefusedAsSuch(t *testing.T) {
	start := binary.BigEndian.AppendUint32([]byte(snapshotMagic), snapshotVersion+1)
	_, _, err := decode(withChecksum(binary.BigEndian.AppendUint32(start, 0)))
	if wire.CodeOf(err) != wire.Invalid || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("got %v", err)
	}
}
