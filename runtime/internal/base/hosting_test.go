package base_test

import (
	"bytes"
	"context"
	"testing"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/wire"
)

const payRule = `alice says CanInvoke(Pay, shop, $a) state total = 100 spend $a.`

// meddler is a hub that changes a target's offer, and counts the parcels it gets.
type meddler struct {
	wire.Peer
	offer   func(wire.Offer) wire.Offer
	parcels int
}

func (m *meddler) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	if op == string(wire.OpReceive) {
		m.parcels++
	}
	answer, err := m.Peer.Do(ctx, op, body)
	if offer, _ := wire.Decode[wire.Offer](answer); op == string(wire.OpOffer) && m.offer != nil {
		answer = wire.Encode(m.offer(offer))
	}
	return answer, err
}

func TestNothingLeavesForAnUnattestedTarget(t *testing.T) {
	otherOffer := func(w *world) wire.Offer {
		source := must(hosting.NewSource(wire.NewID(), wire.Install))(t)
		return must(wire.OpOffer.Do(context.Background(), w.newNode(west, image), source.Hello))(t)
	}
	attacks := map[string]struct {
		machine principal
		image   wire.Digest
		offer   func(*world, wire.Offer) wire.Offer
		code    wire.Code
	}{
		"another image":    {machine: west, image: nextImage, code: wire.Untrusted},
		"replayed offer":   {west, image, func(w *world, _ wire.Offer) wire.Offer { return otherOffer(w) }, wire.Untrusted},
		"hub's key share":  {west, image, func(w *world, o wire.Offer) wire.Offer { o.KeyShare = otherOffer(w).KeyShare; return o }, wire.Untrusted},
		"hub's guest key":  {west, image, func(_ *world, o wire.Offer) wire.Offer { o.Guest = mallory.key; return o }, wire.Untrusted},
		"host not allowed": {machine: mallory, image: image},
		"uncertified vTPM": {mallory, image, func(w *world, o wire.Offer) wire.Offer {
			evidence := must(wire.Decode[attest.Evidence](o.Evidence))(t)
			evidence.Certificate = must(wire.Decode[attest.Evidence](otherOffer(w).Evidence))(t).Certificate
			o.Evidence = wire.Encode(evidence)
			return o
		}, wire.Untrusted},
	}
	for name, attack := range attacks {
		for _, purpose := range []wire.Purpose{wire.Install, wire.Migrate} {
			t.Run(name+"/"+string(purpose), func(t *testing.T) {
				w, source := start(t, payRule)
				target := &meddler{Peer: w.newNode(attack.machine, attack.image)}
				if attack.offer != nil {
					target.offer = func(o wire.Offer) wire.Offer { return attack.offer(w, o) }
				}
				var err error
				if purpose == wire.Install {
					_, err = installer(alice, settings(hosts), w).Prepare(context.Background(), target)
				} else {
					hello := must(wire.OpBegin.Do(impatient, source.as(alice), wire.Begin{Purpose: purpose, Machine: west.key}))(t)
					_, err = hosting.Carry(context.Background(), source, target, hello)
				}
				if err == nil || attack.code != "" && wire.CodeOf(err) != attack.code || target.parcels != 0 {
					t.Fatalf("got %v (%s) after %d parcels", err, wire.CodeOf(err), target.parcels)
				}
				check(t, source.pay("1", "still serving"))
			})
		}
	}
}

func TestProcessHostsNeedTheOwnersConsent(t *testing.T) {
	d, host := settings(hosts).Declaration, attest.Certificate{Machine: east.key, Driver: "process"}
	wantError(t, hosting.AllowHost(alice.key, d, nil, time.Now())(host), wire.Denied, "without a hypervisor")
	d.AcceptProcess = true
	check(t, hosting.AllowHost(alice.key, d, nil, time.Now())(host))
}

func TestHubSeesNoSecret(t *testing.T) {
	w, n := start(t, payRule+`alice says CanInvoke(Leak, shop). alice says CanInvoke(Panic, shop).`)
	must(call(n.as(shop), "Pay", args{"amount": "1", "tag": "a", "login": "hunter2"}))(t)
	for method, arguments := range map[string]args{"Leak": nil, "Panic": {"tag": "a"}} {
		_, err := call(n.as(shop), method, arguments)
		wantError(t, err, wire.Failed, "changed nothing")
		w.see(wire.Encode(err))
	}
	n.wantNotes("")
	n = n.moveTo(west, wire.Begin{Purpose: wire.Migrate})
	w.see(wire.Encode(n.audit()))

	bad := settings(hosts)
	bad.Data = []byte(`{"secret": "bad` + secret + `"}`)
	wantError(t, w.newNode(east, image).install(installer(alice, bad, w)), wire.Invalid, secret+" is no good")

	for _, hidden := range []string{secret, "hunter2"} {
		if bytes.Contains(w.seen.Bytes(), []byte(hidden)) {
			t.Errorf("the hub has seen %s", hidden)
		}
	}
}

func TestTargetServesOnlyOnTheSourcesCommit(t *testing.T) {
	w := newWorld(t)
	n, in := w.newNode(east, image), installer(alice, settings(hosts+payRule), w)
	commit := must(in.Prepare(context.Background(), n))(t)
	wantError(t, n.pay("1", "a"), wire.Unavailable, "prepared")

	decision := must(commit.Unverified())(t)
	wantError(t, errOf(wire.OpConclude.Do(context.Background(), n, wire.Sign(mallory.private, decision))), wire.Untrusted, "not signed")
	wantError(t, errOf(wire.OpConclude.Do(context.Background(), n, hosting.Abort(mallory.private, decision.Transfer))), wire.Untrusted, "not signed")
	n.crash()
	must(wire.OpConclude.Do(context.Background(), n, commit))(t)
	check(t, n.pay("1", "a"))
	wantError(t, n.install(in), wire.Denied, "takes no other")
}

func TestSourceCommitsOnlyOnTheTargetsWord(t *testing.T) {
	w, source := start(t, payRule)
	hello := must(wire.OpBegin.Do(impatient, source.as(alice), wire.Begin{Purpose: wire.Migrate, Machine: west.key}))(t)
	offer := must(wire.OpOffer.Do(context.Background(), w.newNode(west, image), hello))(t)
	_, err := wire.OpAccept.Do(context.Background(), source, wire.Accept{Transfer: hello.Transfer, Offer: offer})
	for index := uint64(1); err == nil; index++ {
		_, err = wire.OpPull.Do(context.Background(), source, wire.Parcel{Transfer: hello.Transfer, Index: index})
	}
	wantError(t, source.pay("1", "a"), wire.Unavailable, "paused")
	forged := wire.Sign(mallory.private, wire.Prepared{Transfer: hello.Transfer})
	wantError(t, errOf(wire.OpDecide.Do(context.Background(), source, wire.Decide{Transfer: hello.Transfer, Prepared: &forged})), wire.Untrusted, "prepared")
	check(t, source.pay("1", "a"))
}

func TestMigrate(t *testing.T) {
	w, source := start(t, payRule+`alice says CanInvoke(Migrate, shop, west).`)
	check(t, source.pay("30", "a"))
	first := must(callWithID(source.as(alice), "id", "Note", args{"tag": "n"}))(t)
	before, old := source.identity(), must(source.snapshot())(t)

	move := wire.Begin{Purpose: wire.Migrate}
	wantError(t, source.transfer(mallory, move, w.newNode(west, image)), wire.Denied, "Migrate is denied")
	wantError(t, source.transfer(shop, move, w.newNode(east, image)), wire.Denied, "Migrate is denied")
	wantError(t, source.transfer(operator, move, w.newNode(mallory, image)), wire.Denied, "does not let the machine")
	target := w.newNode(west, image)
	check(t, source.transfer(shop, move, target))

	if after := target.identity(); after.Capsule != before.Capsule || after.Machine != west.key || after.Guest == before.Guest {
		t.Fatalf("the identity went from %+v to %+v", before, after)
	}
	target.wantLeft("70")
	if again := must(callWithID(target.as(alice), "id", "Note", args{"tag": "n"}))(t); again != first {
		t.Fatalf("the repeat got %s, and the call %s", again, first)
	}
	wantError(t, source.pay("1", "b"), wire.Moved, "moved")
	wantError(t, errOf(source.restore(old)), wire.Untrusted, "moved away")
	wantError(t, errOf(wire.OpRewind.Do(impatient, source.as(alice), wire.Rewind{Head: old.head})), wire.Untrusted, "moved away")
}

func TestMoveWaitsForCallsUnderWay(t *testing.T) {
	w, source := start(t, payRule)
	underWay := source.as(shop).Call(impatient, wire.Call{Method: "Pay", Args: args{"amount": "10", "tag": "decline"}})
	target, waits := w.newNode(west, image), 0
	hello := must(wire.OpBegin.Do(impatient, source.as(alice), wire.Begin{Purpose: wire.Migrate, Machine: west.key}))(t)
	courier := peerFunc(func(ctx context.Context, op string, body []byte) ([]byte, error) {
		answer, err := source.Do(ctx, op, body)
		if parcel, _ := wire.Decode[wire.Parcel](answer); op == string(wire.OpPull) && parcel.Sealed == nil {
			waits++
			wantError(t, errOf(underWay.Wait()), wire.Failed, "declined")
		}
		return answer, err
	})
	must(hosting.Carry(context.Background(), courier, target, hello))(t)
	if waits != 1 {
		t.Fatalf("the source waited %d times", waits)
	}
	target.wantLeft("100")
}

type peerFunc func(ctx context.Context, op string, body []byte) ([]byte, error)

func (f peerFunc) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	return f(ctx, op, body)
}

func TestOwnersChangeEndsTransfersBegunBefore(t *testing.T) {
	w, n := start(t, `alice says CanInvoke(Share, shop).`)
	hello := must(wire.OpBegin.Do(impatient, n.as(shop), wire.Begin{Purpose: wire.Share, Name: "copy", Machine: west.key}))(t)
	must(wire.OpUpdate.Do(impatient, n.as(alice), settings(hosts)))(t)
	wantError(t, errOf(hosting.Carry(context.Background(), n, w.newNode(west, image), hello)), wire.Unavailable, "given this transfer up")
}

func TestShareSplitsBudgets(t *testing.T) {
	w, parent := start(t, payRule)
	check(t, parent.pay("20", "a"))
	half := parent.moveTo(west, wire.Begin{Purpose: wire.Share, Name: "half"})
	ten := parent.moveTo(west, wire.Begin{Purpose: wire.Share, Name: "ten", Budgets: map[string]policies.Number{"total": number("10")}})
	half.wantLeft("40")
	ten.wantLeft("10")
	parent.wantLeft("30")
	greedy := wire.Begin{Purpose: wire.Share, Name: "all", Budgets: map[string]policies.Number{"total": number("31")}}
	wantError(t, parent.transfer(alice, greedy, w.newNode(west, image)), wire.Invalid, "total")
	if id := half.identity(); id.Capsule == parent.identity().Capsule || id.Name != "half" {
		t.Fatalf("the copy is %+v", id)
	}
}

func TestFilteredShare(t *testing.T) {
	w := newWorld(t)
	parent := w.install(alice, settings(`alice says CanHost(east). alice says CanHost(west, "public").`))
	parent.note("public 1")
	parent.note("private 1")
	for _, filter := range []string{"", "p"} {
		wantError(t, parent.transfer(operator, wire.Begin{Purpose: wire.Share, Name: "copy", Filter: filter}, w.newNode(west, image)), wire.Denied, "does not let")
	}
	part := parent.moveTo(west, wire.Begin{Purpose: wire.Share, Name: "copy", Filter: "public"})
	part.wantNotes("public 1:1")
	parent.wantNotes("private 1:1 public 1:1")
	if got := must(call(part.as(alice), "Reveal", nil))(t); got != `{"text":"none"}` {
		t.Fatalf("the copy's data is %s", got)
	}
	if log := part.audit(); len(log) != 1 {
		t.Fatalf("the copy's log has the original's calls: %v", log)
	}
	part.moveTo(west, wire.Begin{Purpose: wire.Migrate}).wantNotes("public 1:1")
}

func TestUpgrade(t *testing.T) {
	w, old := start(t, payRule)
	check(t, old.pay("30", "a"))
	old.note("kept")
	next := settings(hosts + payRule)
	upgrade := wire.Begin{Purpose: wire.Upgrade, Measurement: &nextImage, Settings: &next}
	wantError(t, old.transfer(operator, upgrade, w.newNode(east, nextImage)), wire.Denied, "only the owner")
	wantError(t, old.transfer(alice, upgrade, w.newNode(east, wire.Digest{3})), wire.Untrusted, "approved")

	reordered := w.newNode(east, nextImage)
	reordered.layer = layer.New("wallet", layer.Query("Pay", func(*layer.Call, *wallet, note) (text, error) { return text{}, nil }))
	wantError(t, old.transfer(alice, upgrade, reordered), wire.Invalid, "reorders the parameters of Pay")

	target, stored := w.newNode(east, nextImage), old.disk
	check(t, old.transfer(alice, upgrade, target))
	target.wantLeft("70")
	target.wantNotes("kept:1")
	if log := target.audit(); len(log) != 5 || log[4].What != "upgrade" {
		t.Fatalf("the log is %+v", log)
	}
	old.crash()
	old.disk = stored
	wantError(t, errOf(old.notes()), wire.Untrusted, "stored state")
}

func TestExportInstallsElsewhere(t *testing.T) {
	w, n := start(t, payRule)
	check(t, n.pay("30", "a"))
	n.note("kept")
	wantError(t, errOf(wire.OpExport.Do(impatient, n.as(operator), 0)), wire.Denied, "only the owner")
	in, session := installer(alice, settings(hosts+payRule), w), n.as(alice)
	in.Pieces = nil
	for last := false; !last; {
		piece := must(wire.OpExport.Do(impatient, session, uint64(len(in.Pieces))))(t)
		in.Pieces, last = append(in.Pieces, piece), piece.Last
	}
	again := w.newNode(west, image)
	check(t, again.install(in))
	again.wantNotes("kept:1")
	again.wantLeft("70")
}

// A hub lets the source attest a blank guest, and then installs a capsule of its
// own there under the same transfer id. Were the source to sign for that guest's
// key, the hub, as an owner, could have it hand the victim's identity on.
func TestHubCannotSlipItsOwnCapsuleUnderAnAttestedKey(t *testing.T) {
	w, ctx := newWorld(t), context.Background()
	n, in := w.newNode(east, image), installer(alice, settings(hosts), w)
	var attested wire.Key
	var prepared *wire.Signed[wire.Prepared]
	hub := peerFunc(func(_ context.Context, op string, body []byte) ([]byte, error) {
		if op != string(wire.OpOffer) {
			return wire.Encode(prepared), nil
		}
		hello := must(wire.Decode[wire.Hello](body))(t)
		offer := must(wire.OpOffer.Do(ctx, n, hello))(t)
		attested = offer.Guest

		own := must(hosting.NewSource(hello.Capsule, wire.Install))(t)
		must(wire.OpOffer.Do(ctx, n, own.Hello))(t)
		own.Hello.Transfer = hello.Transfer
		check(t, own.Accept(must(wire.OpOffer.Do(ctx, n, own.Hello))(t), image, func(attest.Certificate) error { return nil }))
		piece := own.Opening(mallory.private, wire.Chain{Owner: mallory.key}, wire.Exchange{})
		piece.Settings, piece.Last = new(settings("")), true
		prepared = must(wire.OpReceive.Do(ctx, n, own.Seal(piece)))(t)
		return wire.Encode(offer), nil
	})
	wantError(t, errOf(in.Prepare(ctx, hub)), wire.Untrusted, "prepared")
	if errOf(prepared.Open(attested)) == nil {
		t.Fatal("the hub's capsule has the key that the owner attested")
	}
}

func TestPreparedCountsForOneExchange(t *testing.T) {
	w, guest := newWorld(t), named("guest")
	source := must(hosting.NewSource(wire.NewID(), wire.Install))(t)
	target := must(hosting.NewTarget(source.Hello, guest.key, w.newNode(east, image).tpm.Quote))(t)
	check(t, source.Accept(target.Offer, image, func(attest.Certificate) error { return nil }))
	other := wire.Sign(guest.private, wire.Prepared{Transfer: source.Hello.Transfer, Transcript: wire.Digest{1}})
	wantError(t, errOf(source.Commit(alice.private, other, "wallet")), wire.Untrusted, "prepared")
}
