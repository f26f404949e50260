package base_test

import (
	"context"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/wire"
)

// everyRequest is a well-formed body for each operation of a hub or a session.
func everyRequest() map[string][]byte {
	none := wire.Encode(wire.None{})
	return map[string][]byte{
		string(wire.OpWake): none, string(wire.OpSnapshot): none, string(wire.OpStatus): none,
		string(wire.OpDestroy): none, string(wire.OpFence): none,
		string(wire.OpOffer):      wire.Encode(wire.Hello{}),
		string(wire.OpReceive):    wire.Encode(wire.Parcel{}),
		string(wire.OpConclude):   wire.Encode(hosting.Abort(mallory.private, wire.ID{})),
		string(wire.OpAccept):     wire.Encode(wire.Accept{}),
		string(wire.OpPull):       wire.Encode(wire.Parcel{Index: 1}),
		string(wire.OpDecide):     wire.Encode(wire.Decide{}),
		string(wire.OpForget):     wire.Encode(wire.Sign(mallory.private, wire.Concluded{})),
		string(wire.OpPresent):    wire.Encode([][]byte{}),
		string(wire.OpAttest):     wire.Encode(wire.ID{}),
		string(wire.OpPermit):     wire.Encode(wire.PermitRequest{Right: wire.RightRun}),
		string(wire.OpBegin):      wire.Encode(migration),
		string(wire.OpUpdate):     wire.Encode(settings(hosts)),
		string(wire.OpRevoke):     wire.Encode(wire.Digest{}),
		string(wire.OpGrant):      wire.Encode("total"),
		string(wire.OpResetClock): wire.Encode(0),
		string(wire.OpRewind):     wire.Encode(wire.Rewind{}),
		string(wire.OpAudit):      wire.Encode(wire.Cursor{}),
		string(wire.OpExport):     wire.Encode(0),
	}
}

func TestEveryOperationSaysThatTheStateIsMissing(t *testing.T) {
	_, n := start(t, payRule)
	n.crash()
	n.disk = disk{}
	handlers := n.running().guest.Host()
	maps.Copy(handlers, n.as(alice).Handlers)
	for op, body := range everyRequest() {
		t.Run(op, func(t *testing.T) { wantError(t, errOf(handlers.Do(impatient, op, body)), wire.Untrusted, "missing") })
	}
}

func TestAFailedCommitIsNeverShown(t *testing.T) {
	for _, op := range []string{string(wire.OpWake), string(wire.OpSnapshot), string(wire.OpStatus), string(wire.OpDecide), string(wire.OpConclude)} {
		t.Run(op, func(t *testing.T) {
			w, n := start(t, payRule)
			handlers := n.running().guest.Host()
			maps.Copy(handlers, n.as(alice).Handlers)
			n.pendingNote()
			w.failStorage()
			wantError(t, errOf(handlers.Do(impatient, op, everyRequest()[op])), wire.Unavailable, "storage")
		})
	}
	w, n := start(t, "")
	n.pendingNote()
	w.failNext(atWrite, refuse)
	wantError(t, errOf(call(n.as(alice), "History", nil)), wire.Unavailable, "storage")
	n.wantNotes("")
}

type sealedShut struct{ base.TPM }

func (sealedShut) SealingKey() ([32]byte, error) { return [32]byte{}, errLost }

func TestNoGuestStartsWithoutItsSealingKey(t *testing.T) {
	newWorld(t).newNode(east, image).rebootWith(func(config *base.Config) {
		without := *config
		without.TPM = sealedShut{config.TPM}
		wantError(t, errOf(base.New(without)), wire.Unavailable, "lost")
	})
}

// The hub's failure may come after an earlier try has run, so it must not read as "did not happen for good".
func TestAFailureToLoadIsNotAFailureOfTheCall(t *testing.T) {
	_, n := start(t, payRule)
	n.rebootWith(func(config *base.Config) {
		config.Hub = peerFunc(func(context.Context, string, []byte) ([]byte, error) {
			return nil, wire.Errorf(wire.Failed, "bad sector")
		})
	})
	wantError(t, n.pay("1", "a"), wire.Unavailable, "cannot be loaded")
}

func TestStateThatThisImageCannotReadIsRefused(t *testing.T) {
	type self struct {
		Phase wire.Phase  `cbor:"1,keyasint"`
		Seed  []byte      `cbor:"2,keyasint"`
		Chain *wire.Chain `cbor:"3,keyasint"`
		// Awaits is a map in this image.
		Awaits *string `cbor:"4,keyasint,omitempty"`
	}
	garbage := func([]byte) []byte { return []byte{0xff} }
	changeSelf := func(change func(*self)) func([]byte) []byte {
		return func(old []byte) []byte {
			who := must(wire.Decode[self](old))(t)
			change(&who)
			return wire.Encode(who)
		}
	}
	for name, c := range map[string]struct {
		table, key string
		change     func([]byte) []byte
	}{
		"self":     {"$guest", "self", changeSelf(func(s *self) { s.Awaits = new("text") })},
		"seed":     {"$guest", "self", changeSelf(func(s *self) { s.Seed = s.Seed[1:] })},
		"chain":    {"$guest", "self", changeSelf(func(s *self) { s.Chain.Links[0].Body = nil })},
		"settings": {"$guest", "settings", garbage},
		"ledger":   {"$capsule", "ledger", garbage},
		"call":     {"$calls", "id", garbage},
	} {
		t.Run(name, func(t *testing.T) {
			_, n := start(t, payRule)
			n.rewriteRow(c.table, c.key, c.change)
			wantError(t, n.pay("1", "a"), wire.Unavailable, "cannot read")
		})
	}

	t.Run("snapshot", func(t *testing.T) {
		_, n := start(t, payRule)
		unreadable := func(key string) snapshot {
			var good []byte
			n.rewriteRow("$guest", key, func(old []byte) []byte { good = old; return garbage(old) })
			s := n.rawSnapshot()
			n.rewriteRow("$guest", key, func([]byte) []byte { return good })
			return s
		}
		noSelf, noSettings := unreadable("self"), unreadable("settings")
		wantError(t, errOf(n.restore(noSelf)), wire.Failed, "cannot read")
		wantError(t, n.rewindTo(noSelf), wire.Untrusted, "not that of a serving capsule")
		wantError(t, n.rewindTo(noSettings), wire.Failed, "cannot read")
	})

	t.Run("decision", func(t *testing.T) {
		for _, stored := range [][]byte{{0xff}, wire.Encode(hosting.Abort(mallory.private, wire.ID{}))} {
			_, n := start(t, payRule)
			n.rewriteRow("$decisions", string(make([]byte, len(wire.ID{}))), func([]byte) []byte { return stored })
			wantError(t, errOf(wire.OpForget.Do(impatient, n, wire.Sign(mallory.private, wire.Concluded{}))), wire.Failed, "cannot read")
		}
	})

	t.Run("longest chain", func(t *testing.T) {
		w, n := start(t, payRule)
		n.rewriteRow("$guest", "self", changeSelf(func(s *self) { s.Chain.Links = slices.Repeat(s.Chain.Links, wire.MaxLinks) }))
		wantError(t, n.transfer(alice, migration, w.newNode(west, image)), wire.Limit, "handed on")
	})
}

const atAnchorRead point = "anchor read"

// unsteadyTPM is a vTPM whose reads can fail too.
type unsteadyTPM struct {
	base.TPM
	world *world
}

func (u unsteadyTPM) ReadAnchor() ([]byte, error) {
	if u.world.fault(atAnchorRead) != noFault {
		return nil, errLost
	}
	return u.TPM.ReadAnchor()
}

// atEachFailure runs a scenario once for each use of storage or the vTPM that
// its operation makes, and fails that one. An operation that reports no error
// must have lasted.
func atEachFailure(t *testing.T, scenario func(w *world, n *node) (operation func() error, wantDone func())) {
	for failing, steps := 0, 0; failing <= steps; failing++ {
		w, n := start(t, payRule)
		w.seen = nil
		operation, wantDone := scenario(w, n)
		for _, n := range w.nodes {
			n.rebootWith(func(config *base.Config) { config.TPM = unsteadyTPM{config.TPM, w} })
		}
		step := 0
		w.fault = func(at point) fault {
			if at != atMessage && at != atGateway {
				if step++; step == failing {
					return refuse
				}
			}
			return noFault
		}
		err := operation()
		if failing == 0 {
			check(t, err)
			steps = step
		}
		w.fault = func(point) fault { return noFault }
		for _, n := range w.nodes {
			n.crash()
		}
		if err == nil {
			wantDone()
		} else if code := wire.CodeOf(err); code != wire.Unavailable && code != wire.Unknown && !strings.Contains(err.Error(), "newest state") {
			t.Fatalf("a failure at step %d is reported as %s: %v", failing, code, err)
		}
	}
}

func TestAReceiptIsForAChangeThatLasts(t *testing.T) {
	atEachFailure(t, func(_ *world, n *node) (func() error, func()) {
		return func() error { return n.apply(settings(hosts)) }, func() { wantError(t, n.pay("1", "a"), wire.Denied, "denied") }
	})
	atEachFailure(t, func(_ *world, n *node) (func() error, func()) {
		return func() error { return errOf(wire.OpDestroy.Do(impatient, n.as(alice), wire.None{})) },
			func() { wantError(t, n.pay("1", "a"), wire.NotFound, "destroyed") }
	})
}

func TestAPaymentsAnswerLasts(t *testing.T) {
	atEachFailure(t, func(_ *world, n *node) (func() error, func()) {
		pay := func() error { return errOf(callWithID(n.as(shop), "id", "Pay", args{"amount": "1", "tag": "a"})) }
		return pay, func() { check(t, pay()) }
	})
}

func TestARewindThatIsAnsweredLasts(t *testing.T) {
	atEachFailure(t, func(_ *world, n *node) (func() error, func()) {
		old := must(n.snapshot())(t)
		withArchive(t, n)
		return func() error { return n.rewindTo(old) }, func() {
			if n.wantNotes(""); len(n.audit()) != 12 {
				t.Fatalf("the log has %d entries", len(n.audit()))
			}
		}
	})
}

func TestARestoreThatIsAnsweredLasts(t *testing.T) {
	atEachFailure(t, func(_ *world, n *node) (func() error, func()) {
		n.note("kept")
		newest := must(n.snapshot())(t)
		n.disk = disk{}
		return func() error { return errOf(n.restore(newest)) }, func() { n.wantNotes("kept:1") }
	})
}

func TestAMoveThatIsAnsweredLasts(t *testing.T) {
	atEachFailure(t, func(w *world, n *node) (func() error, func()) {
		withArchive(t, n)
		target := w.newNode(west, image)
		return func() error { return n.transfer(alice, migration, target) }, func() {
			if wantError(t, n.pay("1", "a"), wire.Moved, "moved"); len(target.audit()) != 12 {
				t.Fatalf("the log has %d entries", len(target.audit()))
			}
		}
	})
}

func TestAShareThatIsAnsweredLasts(t *testing.T) {
	atEachFailure(t, func(w *world, n *node) (func() error, func()) {
		target := w.newNode(west, image)
		return func() error { return n.transfer(alice, shareCopy, target) }, func() {
			n.wantLeft("50")
			target.wantLeft("50")
		}
	})
}

func TestATransferSendsNoChangeThatFailedToCommit(t *testing.T) {
	w, n := start(t, payRule)
	h := n.opened(migration, w.newNode(west, image))
	n.pendingNote()
	w.failNext(atWrite, refuse)
	wantError(t, errOf(h.pull(1)), wire.Unavailable, "storage")
}

func TestAGuestThatLoadsItsStateAgainResumesItsCalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, n := start(t, "")
		newest := must(n.snapshot())(t)
		n.opened(migration, w.newNode(west, image)).relay()
		session, answered := n.as(alice), make(chan error)
		go func() { answered <- errOf(session.Call(t.Context(), wire.Call{Method: "Notes"}).Wait()) }()
		synctest.Wait()
		paused := time.Now()
		must(n.restore(newest))(t)
		if check(t, <-answered); time.Since(paused) > 0 {
			t.Fatal("the call has waited for a transfer that was over")
		}
	})
}

func TestACommitThatFailsDuringAStepEndsTheTransfer(t *testing.T) {
	w, n := start(t, payRule)
	var meanwhile func()
	n.rebootWith(func(config *base.Config) {
		config.Clock = func() time.Time {
			if meanwhile != nil {
				meanwhile()
			}
			return w.now
		}
	})
	h, pending := n.opened(migration, w.newNode(west, image)), n.pendingNote()
	meanwhile = func() {
		w.failStorage()
		wantError(t, errOf(pending.Wait()), wire.Unavailable, "storage")
	}
	wantError(t, errOf(h.pull(1)), wire.Unavailable, "storage")
}

func TestAPaymentWhoseOutcomeCannotBeStoredIsUnknown(t *testing.T) {
	w, n := start(t, payRule)
	payment := n.startPay("id", "a")
	n.note("commits the reservation")
	w.failStorage()
	wantError(t, errOf(n.pendingNote().Wait()), wire.Unavailable, "storage")
	wantError(t, errOf(payment.Wait()), wire.Unknown, "could not be stored")
}

// failStorage has the hub refuse every read and write from now on.
func (w *world) failStorage() {
	w.fault = func(at point) fault {
		if at == atRead || at == atWrite {
			return refuse
		}
		return noFault
	}
}

func TestACapsuleThatIsErasedWithoutATombstoneStopsAtOnce(t *testing.T) {
	w, n := start(t, "")
	n.rebootWith(func(config *base.Config) { config.TPM = unsteadyTPM{config.TPM, w} })
	n.wantNotes("")
	w.failNext(atAnchorRead, refuse)
	must(wire.OpDestroy.Do(impatient, n.as(alice), wire.None{}))(t)
	wantError(t, errOf(n.notes()), wire.NotFound, "destroyed")
}

func TestARewindNeverBuildsOnAChangeThatFailedToCommit(t *testing.T) {
	w, n := start(t, "")
	old := must(n.snapshot())(t)
	n.note("later")
	must(n.restore(old))(t)
	w.failNext(atWrite, refuse)
	wantError(t, errOf(n.pendingNote().Wait()), wire.Unavailable, "storage")
	n.disk = disk{}
	wantError(t, n.rewindTo(old), wire.Untrusted, "newest state")
}

func TestASnapshotSpeaksForAGuestOnlyUntilItsRewind(t *testing.T) {
	w, n := start(t, "")
	old := must(n.snapshot())(t)
	n.note("later")
	must(n.restore(old))(t)
	check(t, n.rewindTo(old))
	n.pendingNote()
	w.failStorage()
	wantError(t, errOf(n.running().guest.Face()), wire.Unavailable, "storage")
}
