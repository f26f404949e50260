package base_test

import (
	"context"
	"maps"
	"slices"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

// FuzzRequests sends a serving guest what a hub or a stranger might.
func FuzzRequests(f *testing.F) {
	f.Add("call", wire.Encode(wire.Call{Method: "Pay", Args: args{"amount": "1e2", "tag": "a"}, ID: "1"}))
	f.Add("begin", wire.Encode(wire.Begin{Purpose: wire.Share, Name: "copy", Machine: west.key}))
	f.Add("present", wire.Encode([][]byte{[]byte("-----BEGIN")}))
	f.Add("offer", wire.Encode(wire.Hello{Version: wire.Version, Purpose: wire.Merge}))
	f.Add("receive", wire.Encode(wire.Parcel{Sealed: []byte{1}}))
	f.Add("conclude", wire.Encode(wire.Sign(mallory.private, wire.Decision{})))
	f.Add("decide", wire.Encode(wire.Decide{Prepared: &wire.Signed[wire.Prepared]{}}))
	f.Add("forget", wire.Encode(wire.Sign(mallory.private, wire.Concluded{})))
	f.Add("restore", wire.Encode(make([]byte, 156)))
	f.Add("rewind", wire.Encode(wire.Rewind{Head: []byte{1}}))
	f.Fuzz(func(t *testing.T, op string, body []byte) {
		w, n := start(t, payRule)
		anchors := n.anchors
		_, _ = w.newNode(east, image).Do(context.Background(), op, body)
		_, _ = n.Do(context.Background(), op, body)
		_, _ = n.as(mallory).Do(impatient, op, body)
		if request, err := wire.Decode[wire.Call](body); err == nil && errOf(n.as(mallory).Call(impatient, request).Wait()) == nil {
			t.Fatal("a stranger's call was answered")
		}
		if n.anchors != anchors {
			t.Fatal("a stranger changed the state")
		}
		check(t, n.pay("100", "all"))
	})
}

// FuzzSealedState changes the stored bytes, which must then load whole or not at all.
func FuzzSealedState(f *testing.F) {
	f.Add(uint(0), uint(0), uint(4), []byte{0xff, 0xff, 0xff, 0xff})
	f.Add(uint(1), uint(100), uint(1), []byte{})
	f.Add(uint(1), uint(1<<20), uint(0), []byte{0, 0, 0, 1, 0})
	f.Fuzz(func(t *testing.T, which, at, cut uint, insert []byte) {
		_, n := start(t, "")
		withArchive(t, n)
		n.crash()
		id := slices.SortedFunc(maps.Keys(n.disk), func(a, b wire.ID) int { return len(n.disk[a]) - len(n.disk[b]) })[which%2]
		blob := n.disk[id]
		at = min(at, uint(len(blob)))
		n.disk[id] = slices.Concat(blob[:at], insert, blob[at+min(cut, uint(len(blob))-at):])

		counts, err := n.notes()
		var log []wire.AuditEntry
		if err == nil {
			log, err = n.readAudit()
		}
		if err == nil && (counts["bulk"] != 10 || len(log) != 11) || err != nil && wire.CodeOf(err) != wire.Untrusted {
			t.Fatalf("got %v, %v", counts, err)
		}
	})
}
