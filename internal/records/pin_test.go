package records_test

import (
	"bytes"
	"encoding/json"
	"os"
	"testing"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/records"
	fake "capsule.example/capsule/internal/session/sessiontest"
	"capsule.example/capsule/runtime/wire"
)

func pinnedCard(links int, last byte) records.Record {
	record := card("alice", 1)
	record.Chain = records.Pin{ID: record.ID, Links: links, Last: wire.Digest{last}}
	return record
}

func TestVersion1FilesWithAChain(t *testing.T) {
	want := pinnedCard(2, 7).Chain
	if got := must(records.ParseReference(must(os.ReadFile("testdata/v1-chain.ref")))).Chain; got != want {
		t.Errorf("the reference gave %+v", got)
	}
	if got := must(records.Open("testdata/v1-chain").Find("alice/card")).Chain; got != want {
		t.Errorf("the record gave %+v", got)
	}
}

func TestAReferencesChainIsSignedApart(t *testing.T) {
	file := must(records.SignReference(pinnedCard(2, 7), fake.Private("alice")))
	_, err := records.ParseReference(bytes.Replace(file, []byte(`"links": 2`), []byte(`"links": 1`), 1))
	wantCode(t, err, wire.Untrusted)

	// The first release reads only the fields that it knows.
	var with, without struct{ Signature []byte }
	must(0, json.Unmarshal(file, &with))
	must(0, json.Unmarshal(must(os.ReadFile("testdata/v1.ref")), &without))
	if !bytes.Equal(with.Signature, without.Signature) {
		t.Error("the chain changes the signature that the first release checks")
	}
}

func TestAReferenceRulesOutALongerForkThatWasSeen(t *testing.T) {
	former, record := fake.NewGuest("alice", wire.ID{1}), card("alice", 1)
	present, fork := former.Migrated().Greeting.Chain, former.Migrated().Migrated().Greeting.Chain
	store := records.Open(home.Home(t.TempDir()))
	must(0, store.Put(record))
	must(0, store.Seen(record, records.PinOf(record.ID, fork)))
	record.Chain = records.PinOf(record.ID, present)
	for _, repin := range []bool{false, true} {
		pins := must(store.Add(reference(record, "alice"), records.AddOptions{Replace: repin})).Pins
		if pins.Admit(record.ID, fork) || pins.Admit(record.ID, present) != repin {
			t.Errorf("with repin %t the pins are %+v", repin, pins)
		}
	}
}

func TestOnlyRepinShortensAChain(t *testing.T) {
	store := records.Open(home.Home(t.TempDir()))
	for _, step := range []struct {
		add   records.Record
		repin bool
		want  records.Record
	}{
		{pinnedCard(2, 7), false, pinnedCard(2, 7)},
		{card("alice", 1), false, pinnedCard(2, 7)},
		{pinnedCard(3, 8), false, pinnedCard(3, 8)},
		{pinnedCard(2, 7), false, pinnedCard(3, 8)},
		{pinnedCard(2, 7), true, pinnedCard(2, 7)},
		{card("alice", 2), true, card("alice", 2)},
	} {
		must(store.Add(reference(step.add, "alice"), records.AddOptions{Replace: step.repin}))
		if got := must(store.Find("card")).Vouched; got != step.want.Chain {
			t.Fatalf("after %+v the chain is %+v", step, got)
		}
	}
}
