package proxy

import (
	"net/http"
	"testing"

	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/runtime/wire"
)

func TestANewReferenceEndsTheSessionWithAHostThatWasLeft(t *testing.T) {
	r := start(t, "127.0.0.1:0", token)
	if status, _, text := r.send("POST", writePath, `{}`); status != http.StatusOK {
		t.Fatal(text)
	}
	must(0, r.store.Seen(r.hub.Record(wire.ID{1}), records.PinOf(wire.ID{1}, r.guest.Migrated().Greeting.Chain)))
	if status, _, text := r.send("POST", writePath, `{}`); status != http.StatusBadGateway || len(r.guest.Requests()) != 1 {
		t.Errorf("got %d %s", status, text)
	}
}
