package hub

import (
	"os"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

// The version in records.db stands for the layout of the folder too.
func TestAFolderOfVersion1IsRead(t *testing.T) {
	root, id := must(os.OpenRoot("testdata/v1")), wire.ID{1}
	defer root.Close()
	if got := must(newBlobs(root, id, 100).read(wire.Read{Blob: wire.ID{2}, Size: 100})); string(got) != "sealed" {
		t.Errorf("the blob has %q", got)
	}
	if _, marked := must(listIDs(root, awakeDir))[id]; !marked {
		t.Error("the guest is not marked as awake")
	}
}
