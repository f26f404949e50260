package base_test

import (
	"bytes"
	"maps"
	"slices"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

func TestOldAndSiblingStateIsRefused(t *testing.T) {
	w, n := start(t, "")
	old := n.disk
	w.failNext(atAnchor, crashBefore)
	if errOf(call(n.as(alice), "Note", args{"tag": "a"})) == nil {
		t.Fatal("a call was answered though its commit was cut off")
	}
	sibling := n.disk
	n.note("b")
	newest := n.disk
	for reason, stored := range map[string]disk{"older than": old, "not the one": sibling, "missing": {}} {
		n.crash()
		n.disk = stored
		wantError(t, errOf(n.notes()), wire.Untrusted, reason)
	}
	n.disk = newest
	n.wantNotes("b:1")
}

// withArchive gives a capsule enough commits that its log is compacted.
func withArchive(t *testing.T, n *node) {
	for range 10 {
		must(call(n.as(alice), "Note", args{"tag": "bulk", "padding": "14000"}))(t)
	}
}

func TestRestore(t *testing.T) {
	w, n := start(t, "")
	stale := must(n.snapshot())(t)
	withArchive(t, n)
	newest := must(n.snapshot())(t)
	if len(newest.blobs) != 2 {
		t.Fatalf("the snapshot has %d blobs, want a log and an archive", len(newest.blobs))
	}

	if verdict := must(n.restore(stale))(t); !verdict.Stale || verdict.Newest != verdict.Counter+10 {
		t.Fatalf("the verdict on a stale snapshot is %+v", verdict)
	}
	wantError(t, errOf(n.restore(must(w.install(alice, settings(hosts)).snapshot())(t))), wire.Untrusted, "foreign")
	for id, blob := range newest.blobs {
		damaged := snapshot{newest.head, maps.Clone(newest.blobs)}
		damaged.blobs[id] = blob[:len(blob)-1]
		wantError(t, errOf(n.restore(damaged)), wire.Untrusted, "truncated")
		damaged.blobs[id] = bytes.Clone(blob)
		damaged.blobs[id][len(blob)/2] ^= 1
		wantError(t, errOf(n.restore(damaged)), wire.Untrusted, "altered")
	}
	n.wantNotes("bulk:10")

	for range 2 {
		n.disk = disk{}
		if must(n.restore(newest))(t).Stale {
			t.Fatal("the newest snapshot is called stale")
		}
		n.crash()
		n.wantNotes("bulk:10")
	}
	if len(n.audit()) != 11 {
		t.Fatal("the log did not come back")
	}
}

func TestRewind(t *testing.T) {
	for _, lost := range []bool{false, true} {
		_, n := start(t, payRule+`alice says CanInvoke(Echo, shop).`)
		withArchive(t, n)
		old := must(n.snapshot())(t)
		n.note("later")
		check(t, n.pay("60", "a"))
		present := settings(hosts + payRule)
		must(wire.OpUpdate.Do(impatient, n.as(alice), present))(t)

		request := wire.Rewind{Head: old.head}
		if lost {
			n.crash()
			n.disk = disk{}
		}
		must(n.restore(old))(t)
		wantError(t, errOf(wire.OpRewind.Do(impatient, n.as(operator), request)), wire.Denied, "only the owner")
		if lost {
			wantError(t, errOf(n.notes()), wire.Untrusted, "missing")
			request.AcceptLoss = true
			wantError(t, errOf(wire.OpRewind.Do(impatient, n.as(alice), request)), wire.Invalid, "present declaration")
			request.Declaration = &present.Declaration
		}
		signed := must(wire.OpRewind.Do(impatient, n.as(alice), request))(t)
		if receipt := must(signed.Open(n.identity().Guest))(t); receipt.GivenUp != 4 || slices.Contains(receipt.Lost, "shares") != lost {
			t.Fatalf("the receipt is %+v", receipt)
		}

		n.crash()
		n.wantNotes("bulk:10")
		wantError(t, n.echo(), wire.Denied, "denied")
		wantError(t, n.pay("1", "b"), wire.Denied, "total")
		log := n.audit()
		if want := map[bool]int{false: 16, true: 12}[lost]; len(log) != want || log[want-1].What != "rewind" {
			t.Fatalf("the log is %+v", log)
		}
		must(wire.OpGrant.Do(impatient, n.as(alice), "total"))(t)
		check(t, n.pay("1", "b"))
		wantError(t, errOf(wire.OpGrant.Do(impatient, n.as(alice), "total")), wire.Invalid, "no rewind")
	}
}

func TestDestroyMakesSnapshotsUseless(t *testing.T) {
	for _, hub := range []fault{noFault, refuse} {
		w, n := start(t, payRule)
		guest, newest, stored := n.identity().Guest, must(n.snapshot())(t), n.disk
		w.failNext(atWrite, hub)
		must(must(wire.OpDestroy.Do(impatient, n.as(alice), wire.None{}))(t).Open(guest))(t)
		wantError(t, n.pay("1", "a"), wire.NotFound, "destroyed")
		if phase := n.phase(); phase != wire.PhaseDestroyed {
			t.Fatalf("the guest is %s", phase)
		}

		n.crash()
		n.disk = stored
		wantError(t, errOf(n.restore(newest)), wire.Untrusted, "destroyed")
		d := settings(hosts).Declaration
		if n.pay("1", "a") == nil || errOf(wire.OpRewind.Do(impatient, n.as(alice), wire.Rewind{Head: newest.head, Declaration: &d, AcceptLoss: true})) == nil {
			t.Fatal("a destroyed capsule came back")
		}
		if n.install(installer(alice, settings(hosts), w)) == nil {
			t.Fatal("its vTPM took another capsule")
		}
	}
}
