package base_test

import (
	"encoding/json"
	"flag"
	"os"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

var newFixture = flag.String("new-fixture", "", "write the present format of sealed state to this file")

// fixture is all that a vTPM and a hub hold of one capsule.
type fixture struct {
	Key    wire.Digest
	Anchor []byte
	Blobs  disk
}

// TestStoredStateOpens holds every version of sealed state to what it meant.
func TestStoredStateOpens(t *testing.T) {
	if *newFixture != "" {
		writeFixture(t)
	}
	var stored fixture
	check(t, json.Unmarshal(must(os.ReadFile("testdata/state-v1.json"))(t), &stored))
	n := newWorld(t).newNode(east, image)
	n.disk, n.sealingKey = stored.Blobs, &stored.Key
	check(t, n.tpm.WriteAnchor(stored.Anchor))

	n.wantNotes("bulk:30 kept:1")
	n.wantLeft("35")
	if got := must(callWithID(n.as(shop), "paid", "Pay", args{"amount": "30", "tag": "a"}))(t); got != `{"text":"paid a #1"}` || len(n.world.charges) > 0 {
		t.Fatalf("a repeat got %s", got)
	}
	if got := must(call(n.as(alice), "Reveal", nil))(t); got != `{"text":"`+secret+`"}` {
		t.Fatalf("the data is %s", got)
	}
	if log := n.audit(); len(log) != 36 || log[35].What != "share" || len(n.disk) != 2 {
		t.Fatalf("%d blobs hold the log %+v", len(n.disk), log)
	}
	n.moveTo(west, wire.Begin{Purpose: wire.Migrate}).wantLeft("35")
}

func writeFixture(t *testing.T) {
	_, n := start(t, payRule)
	must(callWithID(n.as(shop), "paid", "Pay", args{"amount": "30", "tag": "a"}))(t)
	for range 30 {
		must(call(n.as(alice), "Note", args{"tag": "bulk", "padding": "1200"}))(t)
	}
	n.note("kept")
	must(wire.OpRevoke.Do(impatient, n.as(alice), wire.Digest{1}))(t)
	n.moveTo(west, wire.Begin{Purpose: wire.Share, Name: "copy"})
	stored := fixture{must(n.tpm.SealingKey())(t), must(n.tpm.ReadAnchor())(t), n.disk}
	check(t, os.WriteFile(*newFixture, must(json.MarshalIndent(stored, "", " "))(t), 0o644))
}
