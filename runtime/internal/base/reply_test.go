package base_test

import (
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/wire"
)

func (n *node) startPay(id, tag string) base.Reply {
	return n.as(shop).Call(impatient, wire.Call{Method: "Pay", Args: args{"amount": "10", "tag": tag}, ID: id})
}

func TestACallThatChangesStateHasTheGuestToItself(t *testing.T) {
	var n *node
	var alone bool
	probe := func(*layer.Call, *wallet, struct{}) (text, error) {
		alone = n.running().guest.LockedExclusively()
		return text{}, nil
	}
	w := newWorld(t)
	n = w.installOf(
		layer.New("wallet", layer.Query("Free", probe), layer.Query("Metered", probe), layer.Query("Timed", probe), layer.Update("Change", probe)),
		alice, settings(hosts+`
			alice says CanInvoke(Free, shop).
			alice says CanInvoke(Metered, shop) state calls = 9 spend 1.
			alice says CanInvoke(Timed, shop) if Between(now, "2030-01-15", "2030-01-31").
			alice says CanInvoke(Change, shop).`))
	w.now = day(time.January, 20)
	// The first Timed commits the time, since it was denied at the time that is stored.
	for _, c := range []struct {
		method string
		want   bool
	}{{"Free", false}, {"Timed", true}, {"Timed", false}, {"Metered", true}, {"Change", true}} {
		if must(call(n.as(shop), c.method, nil))(t); alone != c.want {
			t.Errorf("%s holds the lock alone: %t", c.method, alone)
		}
	}
}

func TestDenialsCommitTheTimeOnceASecond(t *testing.T) {
	w, n := start(t, januaryRule)
	before := n.anchors
	for range 10 {
		w.now = w.now.Add(250 * time.Millisecond)
		wantError(t, n.echo(), wire.Denied, "denied")
	}
	if commits := n.anchors - before; commits != 2 {
		t.Fatalf("the denials of 2.5 s took %d commits", commits)
	}
}

func TestAReplySaysWhatItWaitsFor(t *testing.T) {
	_, n := start(t, payRule)
	if query := n.as(alice).Call(impatient, wire.Call{Method: "Notes"}); !query.Ready() || !query.Settled() {
		t.Error("a query of durable state waits")
	}
	first, second := n.pendingNote(), n.pendingNote()
	if first.Settled() {
		t.Error("an update is settled before its commit")
	}
	if must(first.Wait())(t); !second.Settled() {
		t.Error("an update is not settled by a commit that holds it")
	}
	payment, wrapped := n.startPay("", "a"), 0
	payment.WrapConns(func(conn net.Conn) net.Conn { wrapped++; return conn })
	if payment.Settled() || !payment.Proxies() {
		t.Error("a payment is settled before it has run")
	}
	if must(payment.Wait())(t); wrapped != 1 {
		t.Errorf("%d connections were wrapped", wrapped)
	}
}

func TestOnlyTheRefusalOfAnUpdateInOrderIsKept(t *testing.T) {
	_, n := start(t, "")
	for _, c := range []struct {
		call wire.Call
		kept bool
	}{
		{wire.Call{Method: "Panic", Args: args{"tag": "a"}, ID: "1", InOrder: true}, true},
		{wire.Call{Method: "Panic", Args: args{"tag": "a"}, ID: "2"}, false},
		{wire.Call{Method: "Panic", Args: args{"tag": "a"}, InOrder: true}, false},
		{wire.Call{Method: "Leak", ID: "3", InOrder: true}, false},
	} {
		before := n.anchors
		wantError(t, errOf(n.as(alice).Call(impatient, c.call).Wait()), wire.Failed, "")
		if kept := n.anchors > before; kept != c.kept {
			t.Errorf("the refusal of %+v is kept: %t", c.call, kept)
		}
	}
}

func TestCallsAndAnswersHaveLimits(t *testing.T) {
	w, n := start(t, "")
	w.seen = nil
	wantError(t, errOf(callWithID(n.as(alice), strings.Repeat("x", wire.MaxCallID+1), "Notes", nil)), wire.Limit, "id")
	wantError(t, n.sign("a", 1<<20), wire.Limit, "a call of Sign")
	huge := layer.New("wallet", layer.Query("Huge", func(*layer.Call, *wallet, struct{}) (text, error) {
		return text{strings.Repeat("x", wire.MaxResponse)}, nil
	}))
	wantError(t, errOf(call(w.installOf(huge, alice, settings(hosts)).as(alice), "Huge", nil)), wire.Limit, "the answer takes")
}

func TestARepeatOfACallUnderWayWaitsForItsAnswer(t *testing.T) {
	w, n := start(t, payRule+`alice says CanInvoke(Pay, mallory).`)
	first := n.startPay("id", "a")
	// Neither of these is the call that the repeat waits for.
	otherID := n.startPay("other", "b")
	otherCaller := n.as(mallory).Call(impatient, wire.Call{Method: "Pay", Args: args{"amount": "1", "tag": "c"}, ID: "id"})
	repeat := n.startPay("id", "a")
	wantError(t, errOf(n.as(shop).Call(impatient, wire.Call{Method: "Pay", Args: args{"amount": "10", "tag": "z"}, ID: "id"}).Wait()), wire.Invalid, "other arguments")
	answer := must(first.Wait())(t)
	if again := must(repeat.Wait())(t); string(again) != string(answer) || len(w.charges["a"]) != 1 {
		t.Fatalf("the repeat got %s, and the call %s", again, answer)
	}
	must(otherID.Wait())(t)
	must(otherCaller.Wait())(t)
}

func TestARepeatOfACallThatWasCutOffIsUnknown(t *testing.T) {
	w, n := start(t, payRule)
	w.failNext(atGateway, crashAfter)
	if errOf(n.startPay("id", "a").Wait()) == nil {
		t.Fatal("a dead guest has answered")
	}
	wantError(t, errOf(n.startPay("id", "a").Wait()), wire.Unknown, "cut off")
}

func TestLargeAnswersGiveWayButTheirIDsStay(t *testing.T) {
	w, n := start(t, `alice says CanInvoke(Echo, shop) state calls = 99 spend 1.`)
	w.seen = nil
	n.rebootWith(func(config *base.Config) { config.CallIDs = 4 })
	echo := func(id, kilobytes int) error {
		return errOf(callWithID(n.as(shop), strconv.Itoa(id), "Echo", args{"text": strings.Repeat("x", kilobytes<<10)}))
	}
	sizes := []int{200, 200, 200, 260}
	for id, size := range sizes {
		check(t, echo(id, size))
	}
	// The oldest has made room, and the last alone would take more than half of it.
	for id, kept := range []bool{false, true, true, false} {
		if err := echo(id, sizes[id]); kept {
			check(t, err)
		} else {
			wantError(t, err, wire.Limit, "done before")
		}
	}
	// The room of an answer is free again once its id has gone.
	for id := 4; id < 8; id++ {
		check(t, echo(id, 0))
	}
	check(t, echo(2, 200))
	check(t, echo(8, 200))
	check(t, echo(2, 200))
	n.wantLeft("89")
}

func TestACallWhoseIDLeavesWhileItRunsLeavesNoRecord(t *testing.T) {
	_, n := start(t, payRule)
	n.rebootWith(func(config *base.Config) { config.CallIDs = 2 })
	slow := n.startPay("slow", "a")
	for _, id := range []string{"1", "2"} {
		must(n.startPay(id, id).Wait())(t)
	}
	must(slow.Wait())(t)
	must(n.startPay("slow", "another").Wait())(t)
}

func TestACallWithoutAnIDIsNeverOverdue(t *testing.T) {
	_, n := startSmall(t)
	n.flood(shop, 8)
	must(n.as(shop).Call(impatient, wire.Call{Method: "Note", Args: args{"tag": "a"}, Since: wire.Origin}).Wait())(t)
}

func TestOtherArgumentsUnderAnIDAreUnknownOnlyInARepeatOfAMethodThatIsGone(t *testing.T) {
	w, n := start(t, payRule)
	must(n.payOrder("order", 0))(t)
	again := func(n *node, amount string, repeat bool) error {
		return errOf(n.as(shop).Call(impatient, wire.Call{Method: "Pay", Args: args{"amount": amount, "tag": "order"}, ID: "order", Repeat: repeat}).Wait())
	}
	wantError(t, again(n, "11", true), wire.Invalid, "other arguments")
	renamed := w.blankOf(layer.New("wallet", layer.Proxy("Charge", pay)), nextImage)
	check(t, n.transfer(alice, upgradeTo(settings(hosts)), renamed))
	check(t, again(renamed, "10", true))
	wantError(t, again(renamed, "11", false), wire.Invalid, "other arguments")
}

func TestAQueryThatSpendsIsRefusedAtTheQuota(t *testing.T) {
	_, n := start(t, `alice says CanInvoke(Echo, shop) state calls = 9 spend 1.`)
	n.full = true
	wantError(t, n.echo(), wire.Failed, "quota")
}

// spyConn is a connection to the gateway that a test watches.
type spyConn struct {
	net.Conn
	beforeWrite func()
	closed      bool
}

func (c *spyConn) Close() error { c.closed = true; return c.Conn.Close() }

func (c *spyConn) Write(data []byte) (int, error) {
	if c.beforeWrite != nil {
		c.beforeWrite()
	}
	return c.Conn.Write(data)
}

func TestNoConnectionOutlivesItsCall(t *testing.T) {
	for _, destroyed := range []bool{false, true} {
		w, n := start(t, payRule)
		var spy spyConn
		w.wrap = func(conn net.Conn) net.Conn {
			if spy.Conn = conn; destroyed {
				must(wire.OpDestroy.Do(impatient, n.as(alice), wire.None{}))(t)
			}
			return &spy
		}
		if err := n.pay("1", "a"); (err != nil) != destroyed || !spy.closed {
			t.Errorf("the payment gives %v, and has closed its connection: %t", err, spy.closed)
		}
	}
}

func TestAnAnswerCarriesAMarkThatGrows(t *testing.T) {
	_, n := start(t, "")
	first := n.mark()
	n.note("a")
	n.note("b")
	if mark := n.running().guest.Mark(); mark <= first || mark > n.mark() {
		t.Fatalf("the mark is %x, and was %x", mark, first)
	}
}
