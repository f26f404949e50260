package base_test

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/wire"
)

func (n *node) permit(who principal, right string) error {
	return errOf(wire.OpPermit.Do(impatient, n.as(who), wire.PermitRequest{Right: right}))
}

func TestAPermitIsForARightOfTheHubsAndSpendsItsBudget(t *testing.T) {
	_, n := start(t, `alice says CanInvoke(Snapshot, shop) state snapshots = 1 spend 1.`)
	wantError(t, n.permit(alice, wire.RightStatus), wire.Invalid, "permits only for")
	check(t, n.permit(shop, wire.RightSnapshot))
	n.crash()
	wantError(t, n.permit(shop, wire.RightSnapshot), wire.Denied, "snapshots")
}

func TestARightThatHasEndedDoesNotComeBackWithTheClock(t *testing.T) {
	const january = ` if Between(now, "2030-01-01", "2030-01-31").`
	for rule, use := range map[string]func(*node) error{
		`alice says CanInvoke(Run, shop)`: func(n *node) error { return n.permit(shop, wire.RightRun) },
		`alice says CanHost(mallory)`: func(n *node) error {
			return n.beginError(alice, wire.Begin{Purpose: wire.Migrate, Machine: mallory.key})
		},
	} {
		w, n := start(t, rule+january)
		check(t, use(n))
		for _, w.now = range []time.Time{day(time.February, 1), day(time.January, 20)} {
			wantError(t, use(n), wire.Denied, "")
			n.crash()
		}
	}
}

func TestOnlyTheOwnerAndHoldersOfTheRightSeeBudgets(t *testing.T) {
	_, n := start(t, payRule+`alice says CanInvoke(Status, shop). alice says CanInvoke(Status, bob) state looks = 9 spend 1.`)
	for who, want := range map[string]bool{"alice": true, "shop": true, "bob": false, "operator": false} {
		if budgets := n.statusFor(named(who)).Budgets; len(budgets) > 0 != want {
			t.Errorf("%s sees %v", who, budgets)
		}
	}
	wantError(t, errOf(wire.OpFence.Do(impatient, n.as(shop), wire.None{})), wire.Denied, "only the owner")
}

func TestOnlyTheOwnerAndOperatorsHavePrivilegedSessions(t *testing.T) {
	_, n := start(t, payRule)
	for who, want := range map[string]bool{"alice": true, "operator": true, "shop": false} {
		if n.as(named(who)).Privileged != want {
			t.Errorf("the session of %s is privileged: %t", who, !want)
		}
	}
}

func TestAGreetingSaysWhetherAQueryCanSpend(t *testing.T) {
	w, n := start(t, payRule)
	unmetered := func() bool { return must(n.running().guest.Face())(t).Greeting.Unmetered }
	if unmetered() {
		t.Error("a capsule with a budget is unmetered")
	}
	if check(t, n.apply(settings(hosts))); !unmetered() {
		t.Error("a capsule without a budget is metered")
	}
	if check(t, n.transfer(alice, migration, w.newNode(west, image))); unmetered() {
		t.Error("a tombstone speaks of a policy")
	}
}

func TestStatementsThatAreRefusedCountForNothing(t *testing.T) {
	_, n := start(t, `alice says CanInvoke(Echo, shop). alice says shop can say CanInvoke(Echo, $partner).`)
	statement := say(t, shop, `shop says CanInvoke(Echo, mallory).`, policies.Scope{Capsules: [][16]byte{n.identity().Capsule}})
	session := n.as(shop)
	present := func(files ...[]byte) error { return errOf(wire.OpPresent.Do(impatient, session, files)) }
	wantError(t, present(slices.Repeat([][]byte{statement}, wire.MaxStatements+1)...), wire.Limit, "a session takes")
	wantError(t, present(statement, make([]byte, 32<<10)), wire.Limit, "a session takes")
	wantError(t, present(statement, []byte("no statement")), wire.Invalid, "statement 2")
	must(call(session, "Echo", args{"text": "hi"}))(t)

	// Nor does what was presented before them.
	session = n.as(mallory)
	check(t, present(statement))
	must(call(session, "Echo", args{"text": "hi"}))(t)
	wantError(t, present([]byte("no statement")), wire.Invalid, "statement 1")
	wantError(t, errOf(call(session, "Echo", args{"text": "hi"})), wire.Denied, "denied")
}

func TestAMethodThatNeedsABudgetIsAllowedWithOne(t *testing.T) {
	_, n := start(t, `alice says CanInvoke(Scarce, shop) state looks = 1 spend 1.`)
	must(call(n.as(shop), "Scarce", args{"text": "hi"}))(t)
	wantError(t, errOf(call(n.as(shop), "Scarce", args{"text": "hi"})), wire.Denied, "budget looks has 0 left")
}

func TestAGrantIsForOneFrozenBudget(t *testing.T) {
	_, n := start(t, payRule+`alice says CanInvoke(Echo, shop) state calls = 9 spend 1.`)
	check(t, n.rewindTo(must(n.snapshot())(t)))
	grant := func(budget string) error { return errOf(wire.OpGrant.Do(impatient, n.as(alice), budget)) }
	wantError(t, grant("typo"), wire.Invalid, "no budget")
	check(t, grant("calls"))
	check(t, grant("total"))
}

func TestAnExportIsOfOneStateInOrder(t *testing.T) {
	w, n := start(t, payRule)
	must(callWithID(n.as(alice), "id", "Note", args{"tag": "a"}))(t)
	session := n.as(alice)
	piece := func(index uint64) (wire.Piece, error) { return wire.OpExport.Do(impatient, session, index) }
	wantError(t, errOf(piece(1)), wire.Failed, "interrupted")
	must(piece(0))(t)
	wantError(t, errOf(piece(2)), wire.Failed, "interrupted")
	last := must(piece(1))(t)
	if !last.Last || slices.ContainsFunc(last.Rows, func(r wire.Row) bool { return r.Table == "$calls" }) {
		t.Fatalf("the second piece is %+v", last)
	}
	wantError(t, errOf(piece(2)), wire.Failed, "interrupted")

	must(piece(0))(t)
	w.failNext(atWrite, refuse)
	wantError(t, errOf(n.pendingNote().Wait()), wire.Unavailable, "storage")
	wantError(t, errOf(piece(1)), wire.Failed, "interrupted")
}

func TestAnExportThatCannotReadTheHistoryFails(t *testing.T) {
	w, n := start(t, "")
	check(t, n.sign("a", 0))
	withArchive(t, n)
	session := n.as(alice)
	must(wire.OpExport.Do(impatient, session, 0))(t)
	w.failNext(atRead, refuse)
	wantError(t, errOf(wire.OpExport.Do(impatient, session, 1)), wire.Unavailable, "storage")
	wantError(t, errOf(wire.OpExport.Do(impatient, session, 2)), wire.Failed, "interrupted")
}

func TestTheLogKeepsGivenArgumentsShortAndNoSensitiveOne(t *testing.T) {
	_, n := start(t, "")
	must(call(n.as(alice), "Note", args{"tag": strings.Repeat("x", 100)}))(t)
	must(call(n.as(alice), "Pay", args{"amount": "1", "tag": "a", "login": "hunter2"}))(t)
	log := n.audit()
	if got := log[1].Args; len(got) != 1 || got["tag"] != strings.Repeat("x", 80)+"…" {
		t.Errorf("the note is logged with %v", got)
	}
	if got := log[2].Args; len(got) != 2 || got["amount"] != "1" {
		t.Errorf("the payment is logged with %v", got)
	}
}

func TestTheStatementsOfManySessionsTakeBoundedMemory(t *testing.T) {
	_, n := start(t, "")
	scope := policies.Scope{Capsules: [][16]byte{n.identity().Capsule}}
	for i := range 20 {
		text := fmt.Sprintf("shop says Padded(%d%s).", i, strings.Repeat(`, "`+strings.Repeat("x", 200)+`"`, 20))
		must(wire.OpPresent.Do(impatient, n.as(mallory), [][]byte{say(t, shop, text, scope)}))(t)
		if size := n.running().guest.CachedStatementBytes(); size > base.MaxStatementBytes {
			t.Fatalf("the guest keeps statements of %d bytes", size)
		}
	}
}

func TestABadCursorIntoTheHistoryIsTheCallersFault(t *testing.T) {
	_, n := start(t, "")
	wantError(t, errOf(call(n.as(alice), "History", args{"from": `{"index": 9, "offset": 0}`})), wire.Invalid, "cursor")
}

func TestTheLogSaysWhenAndHowEachPaymentEnded(t *testing.T) {
	w, n := start(t, payRule)
	check(t, n.pay("1", "a"))
	wantError(t, n.pay("1", "decline"), wire.Failed, "declined")
	w.wrap = func(conn net.Conn) net.Conn {
		return &spyConn{Conn: conn, beforeWrite: func() { w.failNext(atGateway, loseReply) }}
	}
	wantError(t, n.pay("1", "lost"), wire.Unknown, "")
	var got []string
	for _, entry := range n.audit()[1:] {
		if got = append(got, fmt.Sprint(entry.Outcome, " ", entry.Settles)); entry.Time != w.now.UnixMilli() {
			t.Errorf("%+v has the wrong time", entry)
		}
	}
	if want := []string{"reserved 0", "done 2", "reserved 0", "refunded 4", "reserved 0", "unknown 6"}; !slices.Equal(got, want) {
		t.Errorf("the log has %q", got)
	}
}

func TestAnExportHasNoHistoryThatIsLaterThanItsRows(t *testing.T) {
	_, n := start(t, "")
	check(t, n.sign("before", 0))
	session := n.as(alice)
	must(wire.OpExport.Do(impatient, session, 0))(t)
	check(t, n.sign("after", 0))
	if entries := must(wire.OpExport.Do(impatient, session, 1))(t).Entries; len(entries) != 1 {
		t.Fatalf("the export has %d entries", len(entries))
	}
}

func TestAGuestCountsOnlyWhatItAllowedAsUse(t *testing.T) {
	_, n := start(t, echoRule)
	wantError(t, errOf(call(n.as(mallory), "Echo", args{"text": "hi"})), wire.Denied, "denied")
	check(t, n.echo())
	n.as(alice)
	if served := must(wire.OpWake.Do(impatient, n, wire.None{}))(t).Served; served != 2 {
		t.Fatalf("a denial, a call and the owner's session count as %d", served)
	}
}

func TestALayerLearnsWhetherACallSpent(t *testing.T) {
	asks := layer.New("wallet", layer.Query("Ask", func(c *layer.Call, _ *wallet, _ struct{}) (text, error) {
		return text{fmt.Sprint(c.Budgeted())}, nil
	}))
	n := newWorld(t).installOf(asks, alice, settings(hosts+`alice says CanInvoke(Ask, shop) state calls = 9 spend 1.`))
	if hers, shops := must(call(n.as(alice), "Ask", nil))(t), must(call(n.as(shop), "Ask", nil))(t); hers+shops != `{"text":"false"}{"text":"true"}` {
		t.Errorf("the owner's call gives %s, and the shop's %s", hers, shops)
	}
	if _, err := call(n.as(shop), "Aks", nil); wire.AsError(err).Hint != "it has Ask" {
		t.Errorf("a misspelt method gives %+v", wire.AsError(err))
	}
}
