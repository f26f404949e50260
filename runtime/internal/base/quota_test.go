package base_test

import (
	"fmt"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

func TestAFullQuotaStopsCallersAndNotTheOwner(t *testing.T) {
	w, n := start(t, payRule+anyoneNotes+`alice says CanInvoke(Echo, shop). alice says CanInvoke(Run, shop) state runs = 9 spend 1.`)
	old := must(n.snapshot())(t)
	first := must(n.payOrder("order", 0))(t)
	n.full = true
	must(call(n.as(mallory), "Note", args{"tag": "fills it"}))(t)
	for range 2 {
		writes := n.writes
		wantError(t, errOf(call(n.as(mallory), "Note", args{"tag": "more"})), wire.Failed, "quota")
		wantError(t, n.pay("1", "more"), wire.Failed, "quota")
		wantError(t, errOf(wire.OpPermit.Do(impatient, n.as(shop), wire.PermitRequest{Right: wire.RightRun})), wire.Failed, "quota")
		check(t, n.echo())
		if must(n.payOrder("order", 0))(t) != first || n.writes != writes {
			t.Fatal("a caller used the owner's reserve")
		}
		n.crash()
	}
	must(wire.OpRevoke.Do(impatient, n.as(alice), wire.Digest{1}))(t)
	must(wire.OpUpdate.Do(impatient, n.as(alice), settings(hosts+anyoneNotes)))(t)
	wantError(t, n.echo(), wire.Denied, "denied")
	n.exported()
	must(n.restore(old))(t)
	must(wire.OpRewind.Do(impatient, n.as(alice), wire.Rewind{Head: old.head}))(t)
	n.moveTo(west, wire.Begin{Purpose: wire.Migrate}).note("room again")

	n = w.install(alice, settings(hosts))
	n.full = true
	wantError(t, errOf(call(n.as(alice), "Note", args{"tag": "more"})), wire.Failed, "quota")
	n.full = false
	n.note("the quota was raised")
}

func TestACallersFailedCommitDoesNotFailTheOwner(t *testing.T) {
	for name, hers := range map[string]func(*node) error{
		"a session": func(n *node) error { return errOf(n.running().guest.Face()) },
		"revoke":    func(n *node) error { return errOf(wire.OpRevoke.Do(impatient, n.as(alice), wire.Digest{1})) },
		"export":    func(n *node) error { return errOf(wire.OpExport.Do(impatient, n.as(alice), 0)) },
	} {
		w, n := start(t, anyoneNotes)
		reply := n.as(mallory).Call(impatient, wire.Call{Method: "Note", Args: args{"tag": "too much"}})
		w.failNext(atWrite, refuse)
		if err := hers(n); err != nil || errOf(reply.Wait()) == nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAFullStateLeavesRoomForALongerPolicy(t *testing.T) {
	w, n := start(t, "")
	w.seen = nil
	for size := 250_000; size > 0; size /= 8 {
		for i := 0; errOf(call(n.as(alice), "Hoard", args{"tag": fmt.Sprint(size, "/", i), "padding": fmt.Sprint(size)})) == nil; i++ {
			n.past = nil
		}
	}
	must(wire.OpUpdate.Do(impatient, n.as(alice), settings(hosts+payRule+anyoneNotes)))(t)
}

func TestWhatAFailedRewindLeftDoesNotKeepACapsuleFull(t *testing.T) {
	w, n := start(t, "")
	old := must(n.snapshot())(t)
	withArchive(t, n)
	must(n.restore(old))(t)
	blobs := len(n.disk)
	for range 3 {
		w.failNext(atAnchor, crashBefore)
		if errOf(wire.OpRewind.Do(impatient, n.as(alice), wire.Rewind{Head: old.head})) == nil || len(n.disk) != blobs+2 {
			t.Fatalf("a failed rewind leaves %d blobs, of %d before", len(n.disk), blobs)
		}
	}
	n.full = true
	wantError(t, errOf(call(n.as(alice), "Note", args{"tag": "more"})), wire.Failed, "quota")
	if n.crash(); len(n.disk) != blobs || len(n.audit()) != 11 {
		t.Fatalf("%d blobs are left, of %d", len(n.disk), blobs)
	}
}

func TestAFailedCheckpointLeavesNoBlobBehind(t *testing.T) {
	w, n := start(t, "")
	for range 20 {
		// The blobs are stored, and the hub then says that its disk is full.
		w.failNext(atWrite, loseReply)
		_, _ = call(n.as(alice), "Note", args{"tag": "refused"})
		if must(call(n.as(alice), "Note", args{"tag": "bulk", "padding": "14000"}))(t); len(n.disk) > 2 {
			t.Fatalf("the hub holds %d blobs", len(n.disk))
		}
		before := len(n.disk)
		w.failNext(atWrite, loseReply)
		if _, _ = call(n.as(alice), "Note", args{"tag": "refused"}); len(n.disk) > before {
			t.Fatal("a failed commit left a blob")
		}
	}
	n.wantNotes("bulk:20")
}
