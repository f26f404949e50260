package base_test

import (
	"encoding/json"
	"os"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

func nodeOfVersion1(t *testing.T) (*node, fixture) { return nodeOfFixture(t, "testdata/state-v1.json") }

func nodeOfFixture(t *testing.T, path string) (*node, fixture) {
	var stored fixture
	check(t, json.Unmarshal(must(os.ReadFile(path))(t), &stored))
	n := newWorld(t).newNode(east, image)
	n.disk, n.sealingKey = stored.Blobs, &stored.Key
	check(t, n.tpm.WriteAnchor(stored.Anchor))
	return n, stored
}

func TestStateOfVersion1KnowsWhichIDsItForgot(t *testing.T) {
	n, _ := nodeOfFixture(t, "testdata/state-v1-marks.json")
	must(n.payOrder("kept", wire.Origin))(t)
	wantError(t, errOf(n.payOrder("forgotten", wire.Origin)), wire.Unknown, "may have forgotten")
	must(n.payOrder("new", n.mark()))(t)
	if len(n.world.charges) != 1 {
		t.Fatalf("the gateway took %v", n.world.charges)
	}
}

// The head is that of a snapshot of state-v1.json.
func TestASnapshotOfVersion1Restores(t *testing.T) {
	n, stored := nodeOfVersion1(t)
	n.disk = disk{}
	if must(n.restore(snapshot{must(os.ReadFile("testdata/snapshot-head-v1"))(t), stored.Blobs}))(t).Stale {
		t.Fatal("the newest snapshot is called stale")
	}
	n.wantNotes("bulk:30 kept:1")
}

func TestStateOfANewerVersionIsRefused(t *testing.T) {
	n, stored := nodeOfVersion1(t)
	stored.Anchor[0] = wire.StateVersion + 1
	check(t, n.tpm.WriteAnchor(stored.Anchor))
	wantError(t, errOf(n.notes()), wire.Untrusted, "version")
}
