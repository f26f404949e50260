package base_test

import (
	"testing"
	"time"

	"capsule.example/capsule/runtime/wire"
)

const dailyRule = `alice says CanInvoke(Pay, shop, $a) state daily = 10 spend $a per day.`

func (n *node) resetClock(hers time.Time) error {
	return errOf(wire.OpResetClock.Do(impatient, n.as(alice), hers.UnixMilli()))
}

func (n *node) time() time.Time {
	return time.UnixMilli(must(wire.OpStatus.Do(impatient, n.as(shop), wire.None{}))(n.world.t).Time).UTC()
}

func TestTheOwnerResetsAClockThatRanAhead(t *testing.T) {
	w, n := start(t, dailyRule)
	today := w.now
	ahead := today.AddDate(1, 0, 0)
	w.now = ahead
	check(t, n.pay("7", "ahead"))
	wantError(t, n.resetClock(today), wire.Failed, "and yours is")
	n.crash()
	w.now = today
	if !n.time().Equal(ahead) {
		t.Fatalf("the status has the time %v", n.time())
	}

	expiring := settings(hosts + dailyRule)
	expiring.Declaration.Expires = today.AddDate(0, 3, 0).Unix()
	wantError(t, errOf(wire.OpUpdate.Do(impatient, n.as(alice), expiring)), wire.Invalid, "already past")
	upgrade := wire.Begin{Purpose: wire.Upgrade, Machine: east.key, Measurement: &nextImage, Settings: &expiring}
	wantError(t, errOf(wire.OpBegin.Do(impatient, n.as(alice), upgrade)), wire.Invalid, "already past")
	in := installer(alice, expiring, w)
	in.Pieces = append(in.Pieces, wire.Piece{Floor: ahead.UnixMilli()})
	wantError(t, w.newNode(east, image).install(in), wire.Invalid, "already past")

	wantError(t, errOf(wire.OpResetClock.Do(impatient, n.as(operator), today.UnixMilli())), wire.Denied, "only the owner")
	wantError(t, n.resetClock(today.AddDate(0, 0, -1)), wire.Failed, "and yours is")
	if !n.time().Equal(ahead) {
		t.Fatal("a refused reset changed the time")
	}
	check(t, n.resetClock(today.Add(time.Minute)))
	n.crash()
	n.wantLeft("3")
	if log := n.audit(); log[len(log)-1].What != "reset-clock" || log[len(log)-1].Args["from"] != ahead.Format(time.RFC3339) {
		t.Fatalf("the log ends with %+v", log[len(log)-1])
	}
	must(wire.OpUpdate.Do(impatient, n.as(alice), expiring))(t)
	w.now = today.AddDate(0, 0, 1)
	n.wantLeft("10")
}

func TestTheRightStatusDoesNotComeBackWithTheClock(t *testing.T) {
	w, n := start(t, payRule+`alice says CanInvoke(Status, shop) if Between(now, "2030-01-15", "2030-01-31").`)
	for _, w.now = range []time.Time{day(time.February, 1), day(time.January, 20)} {
		if n.crash(); len(must(wire.OpStatus.Do(impatient, n.as(shop), wire.None{}))(t).Budgets) > 0 {
			t.Fatalf("it is allowed on %v", w.now)
		}
	}
}

func TestAMethodThatLostItsBudgetDoesNotRegainItWithTheClock(t *testing.T) {
	w, n := start(t, `alice says CanInvoke(Scarce, shop) if Between(now, "2030-02-01", "2030-12-31").
		alice says CanInvoke(Scarce, shop) if Between(now, "2030-01-01", "2030-01-31") state uses = 9 spend 1.`)
	for _, w.now = range []time.Time{day(time.February, 2), day(time.January, 20)} {
		n.crash()
		wantError(t, errOf(call(n.as(shop), "Scarce", args{"text": "hi"})), wire.Denied, "only with a budget")
	}
}

func TestAnUpgradeDecidesOnNoTimeThatCanBeTakenBack(t *testing.T) {
	s := settings(`alice says CanHost(east). alice says CanHost(west) if Between(now, "2030-01-01", "2030-01-31").`)
	upgrade := wire.Begin{Purpose: wire.Upgrade, Measurement: &nextImage, Settings: &s}
	w := newWorld(t)
	n := w.install(alice, s)
	for _, w.now = range []time.Time{day(time.March, 1), day(time.January, 20)} {
		n.crash()
		wantError(t, n.transfer(alice, upgrade, w.newNode(west, nextImage)), wire.Denied, "does not let")
	}

	// No time source answers in this world.
	s.Declaration.TimeSource = &wire.TimeSource{Address: "example.com:443", MaxDelayMillis: 1000}
	n = w.install(alice, s)
	wantError(t, n.transfer(alice, upgrade, w.newNode(west, nextImage)), wire.Unavailable, "cannot tell the time")
	check(t, n.transfer(alice, upgrade, w.newNode(east, nextImage)))
}

func TestACapsuleThatMayHaveExpiredAnswersNoRepeat(t *testing.T) {
	w, s := newWorld(t), settings(hosts+payRule)
	s.Declaration.Expires = day(time.January, 25).Unix()
	n := w.install(alice, s)
	must(n.payOrder("order", 0))(t)
	s.Declaration.TimeSource = &wire.TimeSource{Address: "example.com:443", MaxDelayMillis: 1000}
	must(wire.OpUpdate.Do(impatient, n.as(alice), s))(t)
	w.now = day(time.March, 1)
	wantError(t, errOf(n.payOrder("order", 0)), wire.Unavailable, "cannot tell the time")
	if status := must(wire.OpStatus.Do(impatient, n.as(alice), wire.None{}))(t); !status.ClockStopped || status.Time != day(time.January, 10).UnixMilli() {
		t.Fatalf("the status is %+v", status)
	}
}

func TestNoTransferOrRewindErasesACapsuleByAClockThatIsAhead(t *testing.T) {
	w, s := newWorld(t), terms{owner: "alice"}.settings()
	s.Declaration.Expires = day(time.April, 1).Unix()
	n := w.install(alice, s)
	old := must(n.snapshot())(t)
	n.note("kept")
	aggregate := w.aggregateOf(w.member(terms{owner: "bob"}))
	for to, request := range map[*node]wire.Begin{w.newNode(west, image): {Purpose: wire.Migrate}, aggregate: merge} {
		to.crash()
		to.skew = 365 * 24 * time.Hour
		wantError(t, n.transfer(alice, request, to), wire.Invalid, "already past")
	}

	// This home has not heard that the expiry was extended.
	stored, recorded := n.disk, s.Declaration
	recorded.Expires = day(time.January, 1).Unix()
	n.crash()
	n.disk = disk{}
	must(n.restore(old))(t)
	wantError(t, errOf(wire.OpRewind.Do(impatient, n.as(alice), wire.Rewind{Head: old.head, Declaration: &recorded, AcceptLoss: true})), wire.Invalid, "already past")
	n.disk = stored
	n.wantNotes("kept:1")
}
