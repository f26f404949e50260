package base_test

import (
	"testing"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// handover is a transfer that a test relays one message at a time.
type handover struct {
	t        *testing.T
	from, to *node
	id       wire.ID
	// next is the index of the parcel to pull.
	next     uint64
	prepared *wire.Signed[wire.Prepared]
}

var shareCopy, migration = wire.Begin{Purpose: wire.Share, Name: "copy"}, wire.Begin{Purpose: wire.Migrate}

// begun returns a transfer that the target has not yet heard of, and its first message.
func (n *node) begun(who principal, request wire.Begin, to *node) (*handover, wire.Hello) {
	t := n.world.t
	t.Helper()
	request.Machine = to.machine.key
	hello := must(wire.OpBegin.Do(impatient, n.as(who), request))(t)
	return &handover{t: t, from: n, to: to, id: hello.Transfer, next: 1}, hello
}

// accept has the source attest the target, and returns parcel 0.
func (h *handover) accept(hello wire.Hello) (wire.Parcel, error) {
	h.t.Helper()
	return wire.OpAccept.Do(impatient, h.from, wire.Accept{Transfer: h.id, Offer: must(wire.OpOffer.Do(impatient, h.to, hello))(h.t)})
}

// opened returns a transfer whose target has received parcel 0.
func (n *node) opened(request wire.Begin, to *node) *handover {
	n.world.t.Helper()
	h, hello := n.begun(operator, request, to)
	must(wire.OpReceive.Do(impatient, to, must(h.accept(hello))(h.t)))(h.t)
	return h
}

func (h *handover) pull(index uint64) (wire.Parcel, error) {
	return wire.OpPull.Do(impatient, h.from, wire.Parcel{Transfer: h.id, Index: index})
}

// relay passes parcels on until the target is prepared or the source waits.
func (h *handover) relay() *handover {
	h.t.Helper()
	for ; h.prepared == nil; h.next++ {
		parcel := must(h.pull(h.next))(h.t)
		if parcel.Sealed == nil {
			break
		}
		h.prepared = must(wire.OpReceive.Do(impatient, h.to, parcel))(h.t)
	}
	return h
}

func (h *handover) decide() (wire.Signed[wire.Decision], error) {
	return wire.OpDecide.Do(impatient, h.from, wire.Decide{Transfer: h.id, Prepared: h.prepared})
}

// commits reports whether the source's decision is to commit.
func (h *handover) commits() bool {
	h.t.Helper()
	return must(must(h.decide())(h.t).Unverified())(h.t).Link != nil
}

func (h *handover) conclude() *wire.Signed[wire.Concluded] {
	h.t.Helper()
	return must(wire.OpConclude.Do(impatient, h.to, must(h.decide())(h.t)))(h.t)
}

func TestInterleavedSharesSplitABudgetOnce(t *testing.T) {
	w, n := start(t, payRule)
	first, second := n.opened(shareCopy, w.newNode(west, image)), n.opened(shareCopy, w.newNode(west, image))
	first.relay()
	if second.relay().prepared != nil {
		t.Fatal("two shares were cut from one state of the ledger")
	}
	first.conclude()
	second.relay().conclude()
	first.to.wantLeft("50")
	second.to.wantLeft("25")
	n.wantLeft("25")
}

// A source that has forgotten a commit says abort, and the copy would be erased
// with the budget that it was given.
func TestACommitIsForgottenOnlyOnTheTargetsWord(t *testing.T) {
	w, n := start(t, payRule)
	h := n.opened(shareCopy, w.newNode(west, image)).relay()
	must(h.decide())(t)
	forged := wire.Sign(mallory.private, wire.Concluded{Transfer: h.id})
	wantError(t, errOf(wire.OpForget.Do(impatient, n, forged)), wire.Untrusted, "not signed")
	wantError(t, errOf(wire.OpForget.Do(impatient, n, wire.Signed[wire.Concluded]{})), wire.Invalid, "malformed")
	n.crash()
	concluded := h.conclude()
	h.to.wantLeft("50")

	for range 2 {
		must(wire.OpForget.Do(impatient, n, *concluded))(t)
	}
	if h.commits() {
		t.Fatal("the source keeps a commit that the target has acted on")
	}
}

// rewindTo stages old, and has alice rewind to it.
func (n *node) rewindTo(old snapshot) error {
	n.staged = old.blobs
	return errOf(wire.OpRewind.Do(impatient, n.as(alice), wire.Rewind{Head: old.head}))
}

func TestNoRewindWhileACallIsUnderWay(t *testing.T) {
	_, n := start(t, payRule)
	old := must(n.snapshot())(t)
	n.note("later")
	underWay := n.as(shop).Call(impatient, wire.Call{Method: "Pay", Args: args{"amount": "10", "tag": "a"}})
	wantError(t, n.rewindTo(old), wire.Unavailable, "under way")
	must(underWay.Wait())(t)
	n.wantNotes("later:1")
	check(t, n.rewindTo(old))
	n.wantNotes("")
}

func TestARewindKeepsRevocations(t *testing.T) {
	for _, lost := range []bool{false, true} {
		const delegation = `alice says shop can say CanInvoke(Echo, $partner).`
		_, n := start(t, delegation)
		statement := say(t, shop, `shop says CanInvoke(Echo, mallory).`, policies.Scope{Capsules: [][16]byte{n.identity().Capsule}})
		echo := func() error {
			session := n.as(mallory)
			must(wire.OpPresent.Do(impatient, session, [][]byte{statement}))(t)
			return errOf(call(session, "Echo", args{"text": "hi"}))
		}
		check(t, echo())
		old, id := must(n.snapshot())(t), must(policies.Inspect(statement))(t).ID
		must(wire.OpRevoke.Do(impatient, n.as(alice), id))(t)

		request := wire.Rewind{Head: old.head}
		if lost {
			// Only the owner still knows what she has revoked.
			n.crash()
			n.disk = disk{}
			request.Declaration, request.Revoked = new(settings(hosts+delegation).Declaration), []wire.Digest{id}
			request.AcceptLoss = true
		}
		must(n.restore(old))(t)
		must(wire.OpRewind.Do(impatient, n.as(alice), request))(t)
		n.crash()
		wantError(t, echo(), wire.Denied, "denied")
	}
}
