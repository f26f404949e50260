package base_test

import (
	"fmt"
	"slices"
	"testing"

	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/wire"
)

const anyoneNotes = `alice says CanInvoke(Note, $anyone).`

func (n *node) mark() wire.Mark { return must(n.running().guest.Face())(n.world.t).Greeting.Mark }

// payOrder is the first try of a payment, or with since a repeat that says it is one.
func (n *node) payOrder(id string, since wire.Mark) (string, error) {
	answer, err := n.as(shop).Call(impatient, wire.Call{Method: "Pay", Args: args{"amount": "10", "tag": id}, ID: id, Since: since, Repeat: since != 0}).Wait()
	return string(answer), err
}

// visit has count keys make one call each, in one commit.
func (n *node) visit(count int) {
	var last base.Reply
	for range count {
		id := wire.NewID()
		visitor := n.running().guest.Session(wire.Key(slices.Concat(id[:], id[:])))
		last = visitor.Call(impatient, wire.Call{Method: "Note", Args: args{"tag": "x"}, ID: "1"})
	}
	must(last.Wait())(n.world.t)
	n.past = nil
}

// flood has one key make count calls, in one commit.
func (n *node) flood(who principal, count int) {
	var last base.Reply
	for session := n.as(who); count > 0; count-- {
		last = session.Call(impatient, wire.Call{Method: "Note", Args: args{"tag": "x"}, ID: wire.NewID().String()})
	}
	must(last.Wait())(n.world.t)
	n.past = nil
}

func (w *world) wantCharges(tag string, want int) {
	w.t.Helper()
	if got := len(w.charges[tag]); got != want {
		w.t.Fatalf("%s was charged %d times, want %d", tag, got, want)
	}
}

// startSmall is start for a guest that keeps four ids.
func startSmall(t *testing.T) (*world, *node) {
	w := newWorld(t)
	w.callIDs = 4
	return w, w.install(alice, settings(hosts+payRule+anyoneNotes))
}

func TestAnIDOutlasts2048LaterCallsOfAnyCallers(t *testing.T) {
	for name, later := range map[string]func(*node){
		"its own":  func(n *node) { n.flood(shop, 2048) },
		"visitors": func(n *node) { n.flood(shop, 1); n.visit(2047) },
	} {
		t.Run(name, func(t *testing.T) {
			w, n := start(t, payRule+anyoneNotes)
			w.seen = nil
			n.visit(4096)
			first := must(n.payOrder("order", 0))(t)
			later(n)
			n.crash()
			if again := must(n.payOrder("order", 0))(t); again != first {
				t.Fatalf("the repeat got %s", again)
			}
			w.wantCharges("order", 1)
		})
	}
}

func TestARepeatWhoseIDMayBeForgottenIsUnknown(t *testing.T) {
	w, n := startSmall(t)
	before := n.mark()
	must(n.payOrder("order", 0))(t)
	n.flood(shop, 8)
	after := n.mark()
	next := settings(hosts + payRule)
	for i, change := range []func(){
		func() {},
		func() { n.crash() },
		func() { n = n.moveTo(west, wire.Begin{Purpose: wire.Migrate}) },
		func() {
			target := w.newNode(east, nextImage)
			check(t, n.transfer(alice, wire.Begin{Purpose: wire.Upgrade, Measurement: &nextImage, Settings: &next}, target))
			n = target
		},
	} {
		change()
		// The last is no mark of this capsule's.
		for _, since := range []wire.Mark{before, wire.Origin, wire.MarkAt(9, 0)} {
			wantError(t, errOf(n.payOrder("order", since)), wire.Unknown, "may have forgotten")
		}
		// A call that never arrived still runs, if nothing since its mark is gone.
		must(n.payOrder(fmt.Sprint("lost", i), after))(t)
	}
	w.wantCharges("order", 1)
}

func TestAnotherCallersFloodLeavesARepeatItsAnswer(t *testing.T) {
	w, n := startSmall(t)
	n.flood(mallory, 20)
	must(n.payOrder("never-arrived", wire.Origin))(t)
	n.flood(mallory, 20)
	must(n.payOrder("never-arrived", wire.Origin))(t)
	w.wantCharges("never-arrived", 1)
}

func TestAFirstTryThatComesAfterItsForgottenRepeatDoesNotRun(t *testing.T) {
	w, n := startSmall(t)
	held, since := n.as(shop), n.mark()
	must(n.payOrder("order", since))(t)
	n.flood(shop, 8)
	late := held.Call(impatient, wire.Call{Method: "Pay", Args: args{"amount": "10", "tag": "order"}, ID: "order", Since: since})
	wantError(t, errOf(late.Wait()), wire.Unavailable, "did not run")
	w.wantCharges("order", 1)
}

func (n *node) exported() (pieces []wire.Piece) {
	for session, last := n.as(alice), false; !last; {
		piece := must(wire.OpExport.Do(impatient, session, uint64(len(pieces))))(n.world.t)
		pieces, last = append(pieces, piece), piece.Last
	}
	return pieces
}

func TestACopyOrAnExportCannotVouchForEarlierCalls(t *testing.T) {
	w, n := startSmall(t)
	must(n.payOrder("order", 0))(t)
	n.flood(shop, 8)
	n = n.moveTo(west, wire.Begin{Purpose: wire.Migrate})
	n.flood(shop, 8)
	in, rescued := installer(alice, settings(hosts), w), w.newNode(east, image)
	in.Pieces = n.exported()
	check(t, rescued.install(in))
	for i, other := range []*node{rescued, n.moveTo(east, wire.Begin{Purpose: wire.Share, Name: "copy"})} {
		wantError(t, errOf(other.payOrder("order", wire.Origin)), wire.Unknown, "may have forgotten")
		must(other.payOrder(fmt.Sprint("new", i), other.mark()))(t)
	}
	w.wantCharges("order", 1)
}

func TestARepeatIsAnsweredAfterAnUpgradeRenamedItsMethod(t *testing.T) {
	w, n := start(t, payRule)
	first := must(n.payOrder("order", 0))(t)
	next, target := settings(hosts), w.newNode(east, nextImage)
	target.layer = layer.New("wallet", layer.Proxy("Charge", pay))
	check(t, n.transfer(alice, wire.Begin{Purpose: wire.Upgrade, Measurement: &nextImage, Settings: &next}, target))
	if again := must(target.payOrder("order", 0))(t); again != first {
		t.Fatalf("the repeat got %s", again)
	}
	wantError(t, errOf(target.payOrder("other", 0)), wire.Invalid, "no method")
	respelt := target.as(shop).Call(impatient, wire.Call{Method: "Pay", ID: "order", Since: wire.Origin, Repeat: true})
	wantError(t, errOf(respelt.Wait()), wire.Unknown, "its method is gone")
}
