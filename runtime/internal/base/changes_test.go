package base_test

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/wire"
)

func TestAChangeThatAHubHeldBackIsVoidAfterALaterOne(t *testing.T) {
	open := settings(hosts + payRule + anyoneNotes)
	type change func(*node, *base.Session, snapshot) error
	changes := map[string]change{
		"update": func(_ *node, s *base.Session, _ snapshot) error { return errOf(wire.OpUpdate.Do(impatient, s, open)) },
		"grant":  func(_ *node, s *base.Session, _ snapshot) error { return errOf(wire.OpGrant.Do(impatient, s, "total")) },
		"rewind": func(_ *node, s *base.Session, old snapshot) error {
			return errOf(wire.OpRewind.Do(impatient, s, wire.Rewind{Head: old.head}))
		},
		"reset-clock": func(n *node, s *base.Session, _ snapshot) error {
			return errOf(wire.OpResetClock.Do(impatient, s, n.world.now.UnixMilli()))
		},
		"destroy": func(_ *node, s *base.Session, _ snapshot) error {
			return errOf(wire.OpDestroy.Do(impatient, s, wire.None{}))
		},
		"upgrade": func(_ *node, s *base.Session, _ snapshot) error {
			return errOf(wire.OpBegin.Do(impatient, s, wire.Begin{Purpose: wire.Upgrade, Machine: east.key, Measurement: &nextImage, Settings: &open}))
		},
		"revoke": func(_ *node, s *base.Session, _ snapshot) error {
			return errOf(wire.OpRevoke.Do(impatient, s, wire.Digest{1}))
		},
		"fence": func(_ *node, s *base.Session, _ snapshot) error {
			return errOf(wire.OpFence.Do(impatient, s, wire.None{}))
		},
	}
	for _, held := range []string{"update", "grant", "rewind", "reset-clock", "destroy", "upgrade"} {
		for _, later := range []string{"update", "grant", "rewind", "reset-clock", "revoke", "fence"} {
			t.Run(held+" after "+later, func(t *testing.T) {
				_, n := start(t, payRule)
				old := must(n.snapshot())(t)
				n.note("mistake")
				must(n.restore(old))(t)
				check(t, changes["rewind"](n, n.as(alice), old))

				session, hers := n.as(alice), n.as(alice)
				check(t, changes[later](n, hers, old))
				n.note("acknowledged")
				// A late revocation counts, and does not bring its session up to date.
				check(t, changes["revoke"](n, session, old))
				wantError(t, changes[held](n, session, old), wire.Unavailable, "has changed the capsule since")
				n.wantNotes("acknowledged:1")
			})
		}
	}
}

func TestOneSessionCanMakeSeveralChangesAndOnlyTheOwnersFences(t *testing.T) {
	_, n := start(t, "")
	session := n.as(alice)
	for range 2 {
		wantError(t, errOf(wire.OpFence.Do(impatient, n.as(operator), wire.None{})), wire.Denied, "only the owner")
		must(wire.OpUpdate.Do(impatient, session, settings(hosts)))(t)
	}
}

func TestAFenceEndsAnUpgradeThatItsCourierHoldsBack(t *testing.T) {
	w, n := start(t, "")
	next := settings(hosts)
	upgrade := must(wire.OpBegin.Do(impatient, n.as(alice), wire.Begin{Purpose: wire.Upgrade, Machine: east.key, Measurement: &nextImage, Settings: &next}))(t)
	move := must(wire.OpBegin.Do(impatient, n.as(operator), wire.Begin{Purpose: wire.Migrate, Machine: west.key}))(t)
	must(wire.OpFence.Do(impatient, n.as(alice), wire.None{}))(t)
	wantError(t, errOf(hosting.Carry(context.Background(), n, w.newNode(east, nextImage), upgrade)), wire.Unavailable, "given this transfer up")
	must(hosting.Carry(context.Background(), n, w.newNode(west, image), move))(t)
}

func TestAHubCannotMakeARewindLoseTheLogIDsAndShares(t *testing.T) {
	const rule = `alice says CanInvoke(Pay, shop, $a) state total = 100 spend $a per month.`
	w, n := start(t, rule)
	old, since := must(n.snapshot())(t), n.mark()
	n.moveTo(west, wire.Begin{Purpose: wire.Share, Name: "copy"})
	must(n.payOrder("order", 0))(t)
	stored := n.disk
	rewindWithout := func(acceptLoss bool) (wire.Signed[wire.Receipt], error) {
		n.crash()
		n.disk = disk{}
		must(n.restore(old))(t)
		return wire.OpRewind.Do(impatient, n.as(alice), wire.Rewind{Head: old.head, Declaration: new(settings(hosts + rule).Declaration), AcceptLoss: acceptLoss})
	}
	wantError(t, errOf(rewindWithout(false)), wire.Untrusted, "would lose the log entries, call ids, shares")
	n.disk = stored
	n.wantLeft("40")

	if receipt := must(must(rewindWithout(true))(t).Open(n.identity().Guest))(t); !slices.Contains(receipt.Lost, "call ids") {
		t.Fatalf("the receipt is %+v", receipt)
	}
	must(wire.OpGrant.Do(impatient, n.as(alice), "total"))(t)
	wantError(t, errOf(n.payOrder("order", since)), wire.Unknown, "may have forgotten")
	must(n.payOrder("next", n.mark()))(t)
	w.wantCharges("order", 1)
}

func TestNewDataIsRefusedByAHostThatTheUpdateDisallows(t *testing.T) {
	_, n := start(t, "")
	next := settings(`alice says CanHost(west).`)
	next.Data = []byte(`{"secret": "the new card"}`)
	wantError(t, errOf(wire.OpUpdate.Do(impatient, n.as(alice), next)), wire.Denied, "no longer allows")
	must(wire.OpUpdate.Do(impatient, n.as(alice), wire.Settings{Declaration: next.Declaration}))(t)
	must(wire.OpUpdate.Do(impatient, n.moveTo(west, wire.Begin{Purpose: wire.Migrate}).as(alice), next))(t)
}

// The first release's client presents no statements with an update.
func TestNewDataIsTakenByAHostThatStatementsAllow(t *testing.T) {
	w, s := newWorld(t), settings(`alice says operator can say CanHost($m).`)
	in, n := installer(alice, s, w), w.newNode(east, image)
	vouched := must(policies.Verify(say(t, operator, `operator says CanHost(east).`, policies.Scope{}), in.Capsule))(t)
	in.Allow = hosting.AllowHost(alice.key, s.Declaration, []*policies.Presented{vouched}, w.now)
	check(t, n.install(in))
	s.Data = []byte(`{"secret": "the new card"}`)
	must(wire.OpUpdate.Do(impatient, n.as(alice), s))(t)
}

// closable is a connection that takes no write once it is closed.
type closable struct {
	net.Conn
	closed  *bool
	onWrite func()
}

func (c closable) Write(data []byte) (int, error) {
	if c.onWrite(); *c.closed {
		return 0, net.ErrClosed
	}
	return c.Conn.Write(data)
}

func (c closable) Close() error {
	*c.closed = true
	return nil
}

func TestNothingIsSentAfterTheReceiptOfDestroy(t *testing.T) {
	for _, step := range []string{"reserved", "dialling", "connected"} {
		t.Run(step, func(t *testing.T) {
			w, n := start(t, payRule)
			dials, at := 0, func(now string) {
				if now == step {
					must(wire.OpDestroy.Do(impatient, n.as(alice), wire.None{}))(t)
				}
			}
			w.wrap = func(conn net.Conn) net.Conn {
				dials++
				at("dialling")
				return closable{conn, new(bool), func() { at("connected") }}
			}
			reply := n.as(shop).Call(impatient, wire.Call{Method: "Pay", Args: args{"amount": "10", "tag": "late"}})
			at("reserved")
			wantError(t, errOf(reply.Wait()), wire.Unknown, "")
			if w.wantCharges("late", 0); step == "reserved" && dials > 0 {
				t.Fatal("the guest dialled")
			}
		})
	}
}

func TestARefusedSplitTellsOnlyTheOwnerWhatIsLeft(t *testing.T) {
	w, n := start(t, payRule)
	request := wire.Begin{Purpose: wire.Share, Name: "copy", Machine: west.key, Budgets: map[string]policies.Number{"total": number("90")}}
	hello := must(wire.OpBegin.Do(impatient, n.as(alice), request))(t)
	check(t, n.pay("12.345", "a"))
	_, toHub := hosting.Carry(context.Background(), n, w.newNode(west, image), hello)
	for _, err := range []error{toHub, errOf(wire.OpBegin.Do(impatient, n.as(operator), request))} {
		if wantError(t, err, wire.Invalid, ""); strings.Contains(fmt.Sprint(*wire.AsError(err)), "87.655") {
			t.Fatalf("%v tells what is left", err)
		}
	}
	wantError(t, errOf(wire.OpBegin.Do(impatient, n.as(alice), request)), wire.Invalid, "87.655")
}
