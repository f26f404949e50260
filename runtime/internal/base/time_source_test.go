package base_test

import (
	"net"
	"testing"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

const echoRule = `alice says CanInvoke(Echo, shop).`

func TestATimeSourcesFailureIsNamed(t *testing.T) {
	w := newWorld(t)
	s := settings(hosts + echoRule)
	clock, n := w.startWithClock(s)
	for reply, want := range map[string]string{
		"":                        "cannot be reached",
		"HTTP/1.1 200 OK\r\n\r\n": "no valid Date",
		"HTTP/1.1 200 OK\r\n":     "no whole answer",
		dated(w.now, "Age: 30"):   "from a cache",
	} {
		clock.reply = reply
		n.crash()
		wantError(t, n.echo(), wire.Unavailable, want)
	}
	clock.reply = dated(w.now, "Age: 0")
	n.crash()
	check(t, n.echo())

	w.dial = func(string) (net.Conn, error) {
		near, far := net.Pipe()
		return near, far.Close()
	}
	n.crash()
	wantError(t, n.echo(), wire.Unavailable, "TLS handshake")

	noPort, noCA := clock.source, clock.source
	noPort.Address, noCA.CA = "clock.test", "none"
	for _, s.Declaration.TimeSource = range []*wire.TimeSource{&noPort, &noCA} {
		check(t, n.apply(s))
		wantError(t, n.echo(), wire.Unavailable, "no valid address or CA")
	}
}

func TestATimeSourceIsAskedOnlyWhenItsAnswerIsOld(t *testing.T) {
	w := newWorld(t)
	clock, n := w.startWithClock(settings(hosts + echoRule))
	for i, c := range []struct {
		wait       time.Duration
		down, asks bool
	}{
		{0, false, true},
		{30 * time.Second, false, false},
		// A hypervisor that sets its clock back does not make an answer last.
		{-time.Minute, false, true},
		{2 * time.Minute, true, true},
		{time.Second / 2, true, false},
		{time.Second, false, true},
	} {
		if w.now, clock.reply = w.now.Add(c.wait), dated(w.now); c.down {
			clock.reply = ""
		}
		before := clock.dials
		if err := n.echo(); (err != nil) != c.down || (clock.dials > before) != c.asks {
			t.Errorf("step %d gives %v after %d questions", i, err, clock.dials-before)
		}
	}
}

func TestAnExpiredCertificateCannotVouchForAnEarlierDate(t *testing.T) {
	w := newWorld(t)
	clock, n := w.startWithClock(settings(hosts + echoRule))
	clock.reply = dated(day(time.December, 31))
	check(t, n.echo())
	w.now = w.now.Add(30 * time.Second)
	check(t, n.echo())
	w.now, clock.reply = w.now.Add(time.Minute), dated(day(time.June, 1))
	wantError(t, n.echo(), wire.Unavailable, "certificate")
	// Only the owner can say that the later time was wrong.
	check(t, n.resetClock(day(time.June, 1)))
	check(t, n.echo())
}

func TestNothingIsDecidedWhileTheTimeIsUnknown(t *testing.T) {
	w := newWorld(t)
	s := settings(hosts + payRule + `alice says CanInvoke(Run, shop). alice says CanInvoke(Status, shop).`)
	s.Declaration.Expires = day(time.February, 1).Unix()
	clock, n := w.startWithClock(s)
	check(t, n.rewindTo(must(n.snapshot())(t)))
	nothing := wire.Begin{Purpose: wire.Share, Name: "copy", Budgets: map[string]policies.Number{"total": {}}}
	move, hello := n.begun(alice, migration, w.newNode(west, image))
	share := n.opened(nothing, w.newNode(west, image))

	clock.block(w)
	wantError(t, errOf(move.accept(hello)), wire.Unavailable, "cannot tell the time")
	wantError(t, errOf(share.pull(1)), wire.Unavailable, "")
	// The hypervisor's word alone erases nothing either.
	w.now = day(time.March, 1)
	for _, err := range []error{
		n.beginError(alice, migration), n.permit(shop, wire.RightRun), n.resetClock(w.now),
		errOf(wire.OpGrant.Do(impatient, n.as(alice), "total")),
	} {
		wantError(t, err, wire.Unavailable, "cannot tell the time")
	}
	if status := n.statusFor(shop); status.Phase != wire.PhaseServing || status.Budgets != nil {
		t.Fatalf("the status is %+v", status)
	}
}

func TestOnlyACapsuleWithAnExpiryIsWatched(t *testing.T) {
	w, n := start(t, "")
	n.crash()
	if n.phase(); n.running().guest.Expiring() {
		t.Error("a capsule without an expiry is watched")
	}
	s := settings(hosts)
	s.Declaration.Expires = day(time.January, 20).Unix()
	check(t, n.apply(s))
	if n.phase() != wire.PhaseServing || !n.running().guest.Expiring() {
		t.Error("a capsule is erased before its expiry, or is not watched")
	}
	newest := must(n.snapshot())(t)
	n.crash()
	n.disk = disk{}
	if must(n.restore(newest))(t); !n.running().guest.Expiring() {
		t.Error("a restored capsule is not watched")
	}
	if w.now = day(time.January, 20); n.phase() != wire.PhaseExpired {
		t.Error("waking does not erase a capsule that has expired")
	}
}

func TestAnExpiredCapsuleThatCannotEraseItselfDoesNothing(t *testing.T) {
	w, s := newWorld(t), settings(hosts+echoRule)
	s.Declaration.Expires = w.now.Add(time.Minute).Unix()
	n := w.install(alice, s)
	h := n.opened(migration, w.newNode(west, image))
	w.now = w.now.Add(time.Minute)
	w.fault = func(at point) fault {
		if at == atAnchor {
			return refuse
		}
		return noFault
	}
	for _, err := range []error{
		errOf(h.pull(1)), n.echo(),
		errOf(wire.OpWake.Do(impatient, n, wire.None{})), errOf(wire.OpStatus.Do(impatient, n.as(alice), wire.None{})),
	} {
		wantError(t, err, wire.Unavailable, "lost")
	}
}

func TestARepeatNeedsTheTimeOnlyIfTheCapsuleCanExpire(t *testing.T) {
	for _, expires := range []int64{0, day(time.March, 1).Unix()} {
		w, s := newWorld(t), settings(hosts+payRule)
		s.Declaration.Expires = expires
		clock, n := w.startWithClock(s)
		if first, again := must(n.payOrder("order", 0))(t), must(n.payOrder("order", 0))(t); again != first {
			t.Errorf("the repeat got %q", again)
		}
		clock.block(w)
		if _, err := n.payOrder("order", 0); (err != nil) != (expires != 0) {
			t.Errorf("with the expiry %d, the repeat gives %v", expires, err)
		}
	}
}

func TestAGuestSaysWhileItWaitsForItsTimeSource(t *testing.T) {
	w := newWorld(t)
	_, n := w.startWithClock(settings(hosts + echoRule))
	guest, dial, asked := n.running().guest, w.dial, false
	w.dial = func(address string) (net.Conn, error) {
		asked = guest.AsksTime()
		return dial(address)
	}
	if check(t, n.echo()); !asked || guest.AsksTime() {
		t.Errorf("the guest says that it waits: %t during the question, and %t after it", asked, guest.AsksTime())
	}
}
