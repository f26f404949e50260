package base_test

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/wire"
)

func TestWhoMayCall(t *testing.T) {
	_, n := start(t, `alice says CanInvoke($any, shop).`)
	must(call(n.as(shop), "Echo", args{"text": "hi"}))(t)
	must(call(n.as(alice), "Scarce", args{"text": "hi"}))(t)
	wantError(t, errOf(call(n.as(mallory), "Echo", args{"text": "hi"})), wire.Denied, "Echo is denied")
	wantError(t, errOf(call(n.as(operator), "Echo", args{"text": "hi"})), wire.Denied, "Echo is denied")
	wantError(t, errOf(call(n.as(shop), "Reveal", nil)), wire.Denied, "only the owner")
	wantError(t, errOf(call(n.as(shop), "Scarce", args{"text": "hi"})), wire.Denied, "only with a budget")
	wantError(t, errOf(call(n.as(shop), "Ecko", nil)), wire.Invalid, "no method")
	for _, err := range []error{
		errOf(wire.OpUpdate.Do(impatient, n.as(shop), settings(hosts))),
		errOf(wire.OpRevoke.Do(impatient, n.as(shop), wire.Digest{})),
		errOf(wire.OpGrant.Do(impatient, n.as(shop), "total")),
		errOf(wire.OpDestroy.Do(impatient, n.as(operator), wire.None{})),
		errOf(wire.OpAudit.Do(impatient, n.as(operator), wire.Cursor{})),
		errOf(wire.OpRewind.Do(impatient, n.as(operator), wire.Rewind{})),
	} {
		wantError(t, err, wire.Denied, "only the owner")
	}
	wantError(t, errOf(wire.OpPermit.Do(impatient, n.as(mallory), wire.PermitRequest{Right: wire.RightRun})), wire.Denied, "Run is denied")
	if status := must(wire.OpStatus.Do(impatient, n.as(shop), wire.None{}))(t); status.Declaration != nil || status.Data != nil {
		t.Fatalf("a caller sees %+v", status)
	}
}

func TestCallThatChangesNothingWritesNothing(t *testing.T) {
	w, n := start(t, `alice says CanInvoke(Echo, shop) if Between(now, "2030-01-01", "2030-12-31").`)
	writes, anchors := n.writes, n.anchors
	for range 3 {
		w.now = w.now.Add(time.Hour)
		n.crash()
		must(callWithID(n.as(shop), "id", "Echo", args{"text": "hi"}))(t)
		wantError(t, errOf(call(n.as(mallory), "Echo", args{"text": "hi"})), wire.Denied, "denied")
	}
	if n.writes != writes || n.anchors != anchors {
		t.Fatalf("%d writes and %d counter steps", n.writes-writes, n.anchors-anchors)
	}
}

func TestOnlyADefiniteFailureRefunds(t *testing.T) {
	w, n := start(t, payRule)
	wantError(t, n.pay("10", "decline"), wire.Failed, "declined")
	w.failNext(atGateway, refuse)
	wantError(t, n.pay("10", "unreachable"), wire.Failed, "nothing was sent")
	n.wantLeft("100")

	gatewaySteps := 0
	w.fault = func(at point) fault {
		if at == atGateway {
			if gatewaySteps++; gatewaySteps == 2 {
				return loseReply
			}
		}
		return noFault
	}
	for range 2 {
		wantError(t, errOf(callWithID(n.as(shop), "id", "Pay", args{"amount": "10", "tag": "lost"})), wire.Unknown, "no clear answer")
	}
	n.wantLeft("90")
	wantError(t, n.pay("91", "more"), wire.Denied, "budget total has 90 left")
}

func TestEgressIsClosed(t *testing.T) {
	w, s := newWorld(t), settings(hosts+payRule)
	s.Declaration.Egress = []string{"other.test:443"}
	wantError(t, w.install(alice, s).pay("1", "a"), wire.Failed, "may not connect")
}

func TestFailedWriteRefusesTheCallAndLosesNothing(t *testing.T) {
	w, n := start(t, payRule)
	n.note("before")
	w.failNext(atWrite, refuse)
	wantError(t, errOf(call(n.as(alice), "Note", args{"tag": "refused"})), wire.Unavailable, "nothing was changed")
	w.failNext(atWrite, loseReply)
	wantError(t, n.pay("10", "a"), wire.Unavailable, "nothing was changed")
	n.note("after")
	n.wantNotes("after:1 before:1")
	n.wantLeft("100")
	if len(w.charges) > 0 {
		t.Fatal("the gateway was charged without a reservation")
	}
}

func TestConcurrentCallersNeverOvershoot(t *testing.T) {
	_, n := start(t, `alice says CanInvoke(Echo, shop) state calls = 50 spend 1.`)
	guest, answered := n.running().guest, make(chan bool, 200)
	var callers sync.WaitGroup
	for range 20 {
		callers.Go(func() {
			for session, i := guest.Session(shop.key), 0; i < 10; i++ {
				if _, err := call(session, "Echo", args{"text": "hi"}); err == nil {
					answered <- true
				}
			}
		})
	}
	if callers.Wait(); len(answered) != 50 {
		t.Fatalf("%d calls were answered", len(answered))
	}
}

func TestCallsShareACommit(t *testing.T) {
	_, n := start(t, "")
	before := n.anchors
	var replies []base.Reply
	for i := range 32 {
		replies = append(replies, n.as(alice).Call(impatient, wire.Call{Method: "Note", Args: args{"tag": strconv.Itoa(i)}}))
	}
	for _, reply := range replies {
		must(reply.Wait())(t)
	}
	if n.anchors != before+1 {
		t.Fatalf("32 calls took %d commits", n.anchors-before)
	}
}

func TestCommitCostsWhatChanged(t *testing.T) {
	cost := func(rows int) (written, stored int) {
		w, n := start(t, "")
		w.seen = nil
		for i := range rows {
			must(call(n.as(alice), "Hoard", args{"tag": strconv.Itoa(i), "padding": "10000"}))(t)
		}
		before := n.written
		for range 500 {
			must(call(n.as(alice), "Note", args{"tag": "a", "padding": "4000"}))(t)
			n.past = nil
		}
		for _, blob := range n.disk {
			stored += len(blob)
		}
		return n.written - before, stored
	}
	small, stored := cost(1)
	if large, _ := cost(100); large > 2*small || stored > 150<<10 {
		t.Fatalf("the same calls wrote %d bytes to a small state, which then took %d, and %d to a large one", small, stored, large)
	}
}

func TestStateHasALimit(t *testing.T) {
	w, n := start(t, `alice says CanInvoke(Echo, shop) state calls = 9 spend 1.`)
	w.seen = nil
	var err error
	for i := 0; err == nil && i < 100; i++ {
		_, err = call(n.as(alice), "Hoard", args{"tag": strconv.Itoa(i), "padding": "250000"})
	}
	wantError(t, err, wire.Limit, "state would pass its limit")
	// Call ids take it past the limit, and must not keep it from revoking or moving.
	for id := range 2 {
		must(callWithID(n.as(shop), strconv.Itoa(id), "Echo", args{"text": strings.Repeat("x", 200<<10)}))(t)
	}
	must(wire.OpRevoke.Do(impatient, n.as(alice), wire.Digest{1}))(t)
	n = n.moveTo(west, wire.Begin{Purpose: wire.Migrate})
	for _, tag := range []string{"0", "1"} {
		must(call(n.as(alice), "Hoard", args{"tag": tag}))(t)
	}
	n.note("still works")
}

func TestCallIDs(t *testing.T) {
	w, n := start(t, `alice says CanInvoke(Note, $anyone). alice says CanInvoke(Echo, shop) state calls = 9 spend 1.`)
	w.seen = nil
	noteAs := func(who principal, id, tag string) (string, error) {
		return callWithID(n.as(who), id, "Note", args{"tag": tag})
	}
	first := must(noteAs(shop, "1", "a"))(t)
	wantError(t, errOf(noteAs(shop, "1", "b")), wire.Invalid, "other arguments")
	wantError(t, errOf(noteAs(shop, strings.Repeat("x", 129), "b")), wire.Limit, "id")

	large := func(id int) (string, error) {
		return callWithID(n.as(shop), fmt.Sprint("large", id), "Echo", args{"text": strings.Repeat("x", 200<<10)})
	}
	for id := range 3 {
		must(large(id))(t)
	}
	must(large(2))(t)
	wantError(t, errOf(large(0)), wire.Limit, "done before")
	n.wantLeft("6")

	// Another caller has ids of its own, and cannot push the shop's out.
	for id := range 5000 {
		must(noteAs(mallory, strconv.Itoa(id), "flood"))(t)
		n.past = nil
	}
	n.crash()
	if again := must(noteAs(shop, "1", "a"))(t); again != first {
		t.Fatalf("the repeat got %s, and the call %s", again, first)
	}
	must(noteAs(mallory, "1000", "flood"))(t)
	n.wantNotes("a:1 flood:5000")
	must(noteAs(mallory, "0", "flood"))(t)
	n.wantNotes("a:1 flood:5001")
}

func TestUpdateRefillsNothing(t *testing.T) {
	_, n := start(t, payRule)
	check(t, n.pay("60", "a"))
	for _, policy := range []string{"", `alice says CanInvoke(Pay, shop, $a) state total = 100 spend $a per month.`, payRule} {
		must(wire.OpUpdate.Do(impatient, n.as(alice), settings(hosts+policy)))(t)
		wantError(t, n.pay("41", "b"), wire.Denied, "denied")
	}
	check(t, n.pay("40", "c"))
}

func say(t *testing.T, who principal, statement string, scope policies.Scope) []byte {
	t.Helper()
	return must(policies.Sign(who.private, resolve(statement)[0], scope))(t)
}

func TestPresentedStatements(t *testing.T) {
	w, n := start(t, `alice says shop can say CanInvoke(Echo, $partner).`)
	scope := policies.Scope{Capsules: [][16]byte{n.identity().Capsule}, Expires: w.now.Add(time.Hour)}
	statement := say(t, shop, `shop says CanInvoke(Echo, mallory).`, scope)
	session := func() *base.Session {
		s := n.as(mallory)
		must(wire.OpPresent.Do(impatient, s, [][]byte{statement}))(t)
		return s
	}
	echo := func(s *base.Session) error { return errOf(call(s, "Echo", args{"text": "hi"})) }

	open := session()
	check(t, echo(open))
	other := w.install(alice, settings(hosts))
	wantError(t, errOf(wire.OpPresent.Do(impatient, other.as(mallory), [][]byte{statement})), wire.Denied, "statement 1")

	issued := w.now
	w.now = issued.Add(2 * time.Hour)
	wantError(t, echo(open), wire.Denied, "denied")
	n.crash()
	w.now = issued
	wantError(t, echo(session()), wire.Denied, "denied")

	scope.Expires = time.Time{}
	statement = say(t, shop, `shop says CanInvoke(Echo, mallory).`, scope)
	open = session()
	check(t, echo(open))
	must(wire.OpRevoke.Do(impatient, n.as(alice), must(policies.Inspect(statement))(t).ID))(t)
	wantError(t, echo(open), wire.Denied, "denied")
	n = n.moveTo(west, wire.Begin{Purpose: wire.Migrate})
	wantError(t, echo(session()), wire.Denied, "denied")
}

func TestHistoryKeepsSignedCalls(t *testing.T) {
	w, n := start(t, `alice says CanInvoke(Sign, shop).`)
	w.seen = nil
	id := n.identity().Capsule
	sign := func(signer principal, tag string) error {
		arguments := args{"tag": tag, "padding": "2000"}
		signed := wire.Sign(signer.private, wire.Authorship{Capsule: id, Author: shop.key, Method: "Sign", Args: arguments})
		return errOf(n.as(shop).Call(impatient, wire.Call{Method: "Sign", Args: arguments, Signature: signed.Signature}).Wait())
	}
	wantError(t, sign(mallory, "forged"), wire.Untrusted, "signature")
	for i := range 600 {
		check(t, sign(shop, strconv.Itoa(i)))
	}
	n = n.moveTo(west, wire.Begin{Purpose: wire.Migrate})
	check(t, sign(shop, "600"))

	var entries [][]byte
	var page wire.JournalPage
	for page.Head == nil {
		answer := must(call(n.as(alice), "History", args{"from": string(must(json.Marshal(page.Next))(t))}))(t)
		page = wire.JournalPage{}
		check(t, json.Unmarshal([]byte(answer), &page))
		entries = append(entries, page.Entries...)
	}
	check(t, hosting.VerifyJournal(wire.History, alice.key, id, entries, page))
	for i, entry := range entries {
		if edit := must(must(wire.Decode[wire.Signed[wire.Authorship]](entry))(t).Open(shop.key))(t); edit.Args["tag"] != strconv.Itoa(i) {
			t.Fatalf("entry %d is %v", i, edit)
		}
	}
	wantError(t, hosting.VerifyJournal(wire.History, alice.key, id, entries[:600], page), wire.Untrusted, "has 600 entries")
	wantError(t, hosting.VerifyJournal(wire.History, alice.key, wire.NewID(), entries, page), wire.Untrusted, "another capsule")
	entries[0], entries[1] = entries[1], entries[0]
	wantError(t, hosting.VerifyJournal(wire.History, alice.key, id, entries, page), wire.Untrusted, "altered")
}
