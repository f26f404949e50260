package base_test

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/wire"
)

func (n *node) beginError(who principal, request wire.Begin) error {
	if request.Machine == (wire.Key{}) {
		request.Machine = east.key
	}
	return errOf(wire.OpBegin.Do(impatient, n.as(who), request))
}

func upgradeTo(s wire.Settings) wire.Begin {
	return wire.Begin{Purpose: wire.Upgrade, Measurement: &nextImage, Settings: &s}
}

func TestATransferThatCannotEndWellIsRefusedAtItsBeginning(t *testing.T) {
	_, n := start(t, payRule)
	s, budgets := settings(hosts), map[string]policies.Number{"total": number("101")}
	oversized := settings(hosts)
	oversized.Data = make([]byte, wire.MaxData+1)
	for _, c := range []struct {
		request wire.Begin
		code    wire.Code
		want    string
	}{
		{wire.Begin{Purpose: wire.Share}, wire.Invalid, "needs a name"},
		{wire.Begin{Purpose: wire.Merge, Name: strings.Repeat("x", 64)}, wire.Invalid, "needs a name"},
		{wire.Begin{Purpose: wire.Migrate, Filter: "f"}, wire.Invalid, "only a share"},
		{wire.Begin{Purpose: wire.Migrate, Budgets: budgets}, wire.Invalid, "only a share"},
		{wire.Begin{Purpose: wire.Upgrade, Settings: &s}, wire.Invalid, "only an upgrade"},
		{wire.Begin{Purpose: wire.Upgrade, Measurement: &nextImage}, wire.Invalid, "only an upgrade"},
		{upgradeTo(oversized), wire.Limit, "the data takes"},
		{wire.Begin{Purpose: wire.Migrate, Machine: mallory.key}, wire.Denied, "does not let the machine"},
		{wire.Begin{Purpose: wire.Share, Name: "copy", Budgets: budgets}, wire.Invalid, "total"},
		{merge, wire.Denied, "in no crowd"},
	} {
		wantError(t, n.beginError(alice, c.request), c.code, c.want)
	}
}

func TestAFilterThatCannotRunSharesNothing(t *testing.T) {
	w, s := newWorld(t), settings(`alice says CanHost(east). alice says CanHost(east, "f").`)
	filtered := wire.Begin{Purpose: wire.Share, Name: "copy", Filter: "f"}
	bare := layer.New("wallet", layer.Update("Note", addNote))
	wantError(t, w.installOf(bare, alice, s).beginError(alice, filtered), wire.Invalid, "cannot be filtered")
	wantError(t, w.installOf(fussyLayer, alice, withWallet(s, "whole", 0)).beginError(alice, filtered), wire.Invalid, "is whole")
}

func TestTheTargetIsOnTheMachineThatWasAskedFor(t *testing.T) {
	w, n := start(t, payRule)
	request := wire.Begin{Purpose: wire.Migrate, Machine: west.key}
	wantError(t, n.transfer(alice, request, w.newNode(east, image)), wire.Untrusted, "is on the machine")
}

func TestAHostIsJudgedAgainOnceItHasAttested(t *testing.T) {
	w, n := start(t, `alice says CanHost(mallory) state copies = 1 spend 1.`)
	first, firstHello := n.begun(alice, migration, w.newNode(mallory, image))
	second, secondHello := n.begun(alice, migration, w.newNode(mallory, image))
	must(first.accept(firstHello))(t)
	wantError(t, errOf(second.accept(secondHello)), wire.Denied, "does not let the machine")
}

func TestAnUpgradesHostIsJudgedByTheNewPolicy(t *testing.T) {
	w, n := start(t, "")
	next := settings(`alice says CanHost(mallory).`)
	wantError(t, n.transfer(alice, upgradeTo(next), w.newNode(east, nextImage)), wire.Denied, "does not let the machine")
	broken := next
	broken.Declaration.Policy += " and"
	wantError(t, n.transfer(alice, upgradeTo(broken), w.newNode(east, nextImage)), wire.Invalid, "policy:")

	next.Data = nil
	target := w.newNode(mallory, nextImage)
	check(t, n.transfer(alice, upgradeTo(next), target))
	if got := must(call(target.as(alice), "Reveal", nil))(t); !strings.Contains(got, secret) || target.identity().Name != "wallet" {
		t.Fatalf("the upgrade has the data %s and the name %q", got, target.identity().Name)
	}
}

// acceptAsProcess begins a transfer to a host that attests that it has no hypervisor.
func (n *node) acceptAsProcess(who principal, request wire.Begin, measurement wire.Digest) error {
	t := n.world.t
	h, hello := n.begun(who, request, n.world.newNode(east, measurement))
	offer, certificate := must(wire.OpOffer.Do(impatient, h.to, hello))(t), h.to.tpm.Certificate()
	evidence := must(wire.Decode[attest.Evidence](offer.Evidence))(t)
	certificate.Driver = "process"
	evidence.Certificate = wire.Sign(east.private, certificate)
	offer.Evidence = wire.Encode(evidence)
	return errOf(wire.OpAccept.Do(impatient, n, wire.Accept{Transfer: h.id, Offer: offer}))
}

func TestACapsuleMovesToAProcessOnlyWithConsent(t *testing.T) {
	_, n := start(t, "")
	wantError(t, n.acceptAsProcess(alice, migration, image), wire.Denied, "without a hypervisor")
	wantError(t, n.acceptAsProcess(alice, upgradeTo(settings(hosts)), nextImage), wire.Denied, "without a hypervisor")
}

func TestParcelsAreGivenOnceAndInOrder(t *testing.T) {
	w, n := start(t, payRule)
	h, hello := n.begun(alice, migration, w.newNode(west, image))
	wantError(t, errOf(h.pull(1)), wire.Invalid, "out of order")
	wantError(t, errOf(h.pull(0)), wire.Invalid, "comes from accept")
	opening := must(h.accept(hello))(t)
	// A courier that has lost an answer asks again, at either end.
	if again := must(h.accept(hello))(t); !bytes.Equal(again.Sealed, opening.Sealed) {
		t.Fatal("parcel 0 was sealed twice")
	}
	for range 2 {
		must(wire.OpReceive.Do(impatient, h.to, opening))(t)
	}
	wantError(t, errOf(h.pull(2)), wire.Invalid, "out of order")
	h.relay().conclude()
	if name := h.to.identity().Name; name != "wallet" {
		t.Fatalf("the capsule has arrived as %q", name)
	}
}

func TestNoTargetIsAcceptedDuringAnotherTransfersPause(t *testing.T) {
	w, n := start(t, payRule)
	late, hello := n.begun(alice, migration, w.newNode(west, image))
	n.opened(shareCopy, w.newNode(west, image)).relay()
	wantError(t, errOf(late.accept(hello)), wire.Unavailable, "middle of another transfer")
}

// A host that the owner allows can sign for a target, and must still not make
// the source erase state that it has not sent.
func TestNoCommitBeforeTheLastParcel(t *testing.T) {
	w, n := start(t, payRule)
	h, hello := n.begun(alice, migration, w.newNode(west, image))
	guest := named("guest")
	target := must(hosting.NewTarget(hello, guest.key, h.to.tpm.Quote))(t)
	parcel := must(wire.OpAccept.Do(impatient, n, wire.Accept{Transfer: h.id, Offer: target.Offer}))(t)
	origin := must(target.CheckOpening(must(target.Open(parcel))(t).Opening))(t)
	h.prepared = new(wire.Sign(guest.private, wire.Prepared{Transfer: h.id, Transcript: origin.Exchange.Transcript}))
	if h.commits() {
		t.Fatal("the source has committed")
	}
	check(t, n.pay("1", "a"))
}

func TestATransferWhoseCourierVanishesIsGivenUp(t *testing.T) {
	w, n := start(t, payRule)
	idle := n.opened(migration, w.newNode(west, image))
	paused := n.opened(migration, w.newNode(west, image)).relay()
	w.now = w.now.Add(9 * time.Second)
	wantError(t, n.pay("1", "a"), wire.Unavailable, "paused")
	w.now = w.now.Add(2 * time.Second)
	check(t, n.running().guest.Tend())
	check(t, n.pay("1", "a"))
	if paused.commits() {
		t.Fatal("a transfer has committed state that has since changed")
	}
	wantError(t, errOf(idle.pull(2)), wire.Invalid, "out of order")
	w.now = w.now.Add(5 * time.Minute)
	wantError(t, errOf(idle.pull(1)), wire.Unavailable, "given this transfer up")
}

func TestOnlySoManyTransfersAreOpen(t *testing.T) {
	w, n := start(t, payRule)
	oldest, hello := n.begun(alice, migration, w.newNode(west, image))
	for range 8 {
		check(t, n.beginError(alice, migration))
	}
	wantError(t, errOf(oldest.accept(hello)), wire.Unavailable, "given this transfer up")
}

func TestAShareThatNoLongerFitsItsBudgetEnds(t *testing.T) {
	w, n := start(t, payRule)
	h := n.opened(wire.Begin{Purpose: wire.Share, Name: "copy", Budgets: map[string]policies.Number{"total": number("60")}}, w.newNode(west, image))
	check(t, n.pay("50", "a"))
	wantError(t, errOf(h.pull(1)), wire.Invalid, "")
	check(t, n.pay("50", "not paused"))
}

func TestATombstoneFinishesTheTransfersOfItsCapsule(t *testing.T) {
	w, first := start(t, payRule)
	arrival := first.opened(migration, w.newNode(west, image)).relay()
	must(wire.OpForget.Do(impatient, first, *arrival.conclude()))(t)
	n := arrival.to
	share := n.opened(shareCopy, w.newNode(west, image)).relay()
	must(share.decide())(t)
	last := n.moveTo(east, migration)

	n.crash()
	if arrival.conclude() == nil || share.conclude() == nil {
		t.Fatal("the tombstone has forgotten a transfer")
	}
	// Those decisions were the old guest's, and did not move with the capsule.
	share.from, arrival.to = last, last
	if share.commits() {
		t.Fatal("the new guest gives a decision of the old one")
	}
	wantError(t, errOf(wire.OpConclude.Do(impatient, last, must(arrival.decide())(t))), wire.Untrusted, "holds nothing")
}

func (n *node) sign(tag string, padding int) error {
	request := wire.Call{Method: "Sign", Args: args{"tag": tag + strings.Repeat("x", padding)}}
	authorship := wire.Authorship{Capsule: n.identity().Capsule, Author: alice.key, Method: request.Method, Args: request.Args}
	request.Signature = wire.Sign(alice.private, authorship).Signature
	return errOf(n.as(alice).Call(impatient, request).Wait())
}

func TestOnlyAWholeCopyGetsTheHistoryAndNoneGetsTheCallIDs(t *testing.T) {
	w := newWorld(t)
	s := terms{owner: "alice", policy: hosts + `alice says CanHost(west, "f").`}.settings()
	n := w.install(alice, s)
	check(t, n.sign("private", 0))
	must(callWithID(n.as(alice), "id", "Note", args{"tag": "first"}))(t)
	for filter, want := range map[string]bool{"": true, "f": false} {
		copied := n.moveTo(west, wire.Begin{Purpose: wire.Share, Name: "copy", Filter: filter})
		if got := must(call(copied.as(alice), "History", nil))(t); strings.Contains(got, `"entries":["`) != want {
			t.Errorf("with the filter %q, the history is %s", filter, got)
		}
		must(callWithID(copied.as(alice), "id", "Note", args{"tag": "other"}))(t)
		if log := n.audit(); log[len(log)-1].Args["filter"] != filter {
			t.Errorf("the share is logged as %+v", log[len(log)-1])
		}
	}
	// An aggregate refuses a history.
	w.aggregateOf(n)
}

func TestALongLogIsSentBeforeCallsArePaused(t *testing.T) {
	w, n := start(t, payRule)
	withArchive(t, n)
	h := n.opened(migration, w.newNode(west, image))
	must(h.pull(1))(t)
	check(t, n.pay("1", "a"))
}

func TestATransferThatGetsOnIsNotGivenUp(t *testing.T) {
	w, n := start(t, payRule)
	h, hello := n.begun(alice, migration, w.newNode(west, image))
	w.now = w.now.Add(4 * time.Minute)
	must(h.accept(hello))(t)
	w.now = w.now.Add(4 * time.Minute)
	must(h.pull(1))(t)
}
