package base_test

import (
	"testing"

	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/wire"
)

// impostor is a source that is no guest. Anyone can be one, for a capsule of her own.
// Unless she installs it, her chain says that it is an aggregate.
type impostor struct {
	*hosting.Source
	t     *testing.T
	to    *node
	chain wire.Chain
}

func (n *node) approach(purpose wire.Purpose) *impostor {
	t := n.world.t
	t.Helper()
	i := &impostor{must(hosting.NewSource(wire.DeriveID(wire.ID{}, wire.ID{}), purpose))(t), t, n, wire.Chain{Owner: mallory.key}}
	if purpose != wire.Install {
		i.chain.Links = []wire.Signed[wire.Link]{
			wire.Sign(mallory.private, wire.Link{Purpose: wire.Install, Guest: mallory.key}),
			wire.Sign(mallory.private, wire.Link{Purpose: wire.Merge, Guest: mallory.key, Capsule: i.Hello.Capsule}),
		}
	}
	check(t, i.Accept(must(wire.OpOffer.Do(impatient, n, i.Hello))(t), image, func(attest.Certificate) error { return nil }))
	return i
}

// parcel seals piece as the first of the transfer.
func (i *impostor) parcel(piece wire.Piece) wire.Parcel {
	piece.Opening = i.Opening(mallory.private, i.chain, wire.Exchange{}).Opening
	return i.Seal(piece)
}

// send gives the target a whole capsule in one piece.
func (i *impostor) send(piece wire.Piece) (*wire.Signed[wire.Prepared], error) {
	piece.Last = true
	return wire.OpReceive.Do(impatient, i.to, i.parcel(piece))
}

func freshHello(t *testing.T, purpose wire.Purpose) wire.Hello {
	return must(hosting.NewSource(wire.NewID(), purpose))(t).Hello
}

func TestATargetTakesOnlyWhatASourceMaySend(t *testing.T) {
	w, s := newWorld(t), settings("")
	for _, table := range []string{"$guest", "$decisions", "$concluded"} {
		piece := wire.Piece{Settings: &s, Rows: []wire.Row{{Table: table, Key: []byte("k"), Value: []byte{1}}}}
		wantError(t, errOf(w.newNode(east, image).approach(wire.Install).send(piece)), wire.Untrusted, "not its to send")
	}
	wantError(t, errOf(w.newNode(east, image).approach(wire.Merge).send(wire.Piece{Entries: [][]byte{{1}}})), wire.Untrusted, "not its to send")

	posing := w.newNode(east, image).approach(wire.Install)
	posing.chain.Owner = alice.key
	wantError(t, errOf(posing.send(wire.Piece{Settings: &s})), wire.Untrusted, "not signed")

	small := w.newNode(east, image)
	small.rebootWith(func(config *base.Config) { config.MaxState = 0 })
	bulk := wire.Piece{Settings: &s, Rows: []wire.Row{{Table: "t", Value: make([]byte, 4<<20)}}}
	wantError(t, errOf(small.approach(wire.Install).send(bulk)), wire.Limit, "state would pass its limit")
}

func TestAnAlteredParcelEndsItsTransfer(t *testing.T) {
	w, n := start(t, payRule)
	h := n.opened(migration, w.newNode(west, image))
	parcel := must(h.pull(1))(t)
	stray := parcel
	stray.Transfer[0]++
	wantError(t, errOf(wire.OpReceive.Do(impatient, h.to, stray)), wire.Unavailable, "no such transfer")
	wantError(t, errOf(wire.OpReceive.Do(impatient, h.to, wire.Parcel{Transfer: h.id, Index: 1, Sealed: parcel.Sealed[1:]})), wire.Untrusted, "altered")
	wantError(t, errOf(wire.OpReceive.Do(impatient, h.to, parcel)), wire.Unavailable, "no such transfer")
	// Its memory has held a part of one owner's capsule.
	wantError(t, errOf(wire.OpOffer.Do(impatient, h.to, freshHello(t, wire.Install))), wire.Denied, "takes no other")
}

func TestADecisionConcernsOnlyItsOwnTransfer(t *testing.T) {
	w, n := start(t, payRule)
	h := n.opened(migration, w.newNode(west, image))
	other := hosting.Abort(mallory.private, wire.ID{1})
	must(wire.OpConclude.Do(impatient, h.to, other))(t)
	h.relay()
	must(wire.OpConclude.Do(impatient, h.to, other))(t)
	wantError(t, errOf(wire.OpConclude.Do(impatient, h.to, wire.Signed[wire.Decision]{})), wire.Invalid, "malformed")
	wantError(t, errOf(wire.OpReceive.Do(impatient, h.to, wire.Parcel{Transfer: wire.ID{1}})), wire.Unavailable, "no such transfer")
	if awaits := must(wire.OpWake.Do(impatient, h.to, wire.None{}))(t).Awaits; awaits == nil || *awaits != h.id {
		t.Fatalf("the target awaits %v", awaits)
	}
	h.conclude()
	check(t, h.to.pay("1", "a"))
}

func TestAnAbortEndsATransferThatIsHalfReceived(t *testing.T) {
	w, n := start(t, payRule)
	h := n.opened(migration, w.newNode(west, image))
	parcel := must(h.pull(1))(t)
	h.conclude()
	wantError(t, errOf(wire.OpReceive.Do(impatient, h.to, parcel)), wire.Unavailable, "no such transfer")
}

func TestAnAbortErasesAPreparedTarget(t *testing.T) {
	w, n := start(t, payRule)
	h := n.opened(migration, w.newNode(west, image)).relay()
	h.prepared = nil
	if h.conclude() != nil || h.to.phase() != wire.PhaseAborted {
		t.Fatalf("the target is %s", h.to.phase())
	}
	check(t, n.pay("1", "a"))
}

func TestATargetServesOnlyUnderALinkToItself(t *testing.T) {
	i := newWorld(t).newNode(east, image).approach(wire.Install)
	must(i.send(wire.Piece{Settings: new(settings(""))}))(t)
	link := wire.Sign(mallory.private, wire.Link{Purpose: wire.Install, Transfer: i.Hello.Transfer, Guest: mallory.key})
	commit := wire.Sign(mallory.private, wire.Decision{Transfer: i.Hello.Transfer, Link: &link})
	wantError(t, errOf(wire.OpConclude.Do(impatient, i.to, commit)), wire.Untrusted, "another guest")
}

func TestAPreparedGuestIsNotYetACapsule(t *testing.T) {
	w := newWorld(t)
	n := w.newNode(east, image)
	commit := must(installer(alice, settings(hosts), w).Prepare(impatient, n))(t)
	wantError(t, errOf(n.running().guest.Face()), wire.Unavailable, "prepared")
	wantError(t, errOf(n.snapshot()), wire.Unavailable, "prepared")
	wantError(t, errOf(wire.OpDestroy.Do(impatient, n.as(alice), wire.None{})), wire.Unavailable, "prepared")
	if status := n.statusFor(alice); status.Phase != wire.PhasePrepared || status.Declaration != nil {
		t.Fatalf("the status is %+v", status)
	}
	early := n.rawSnapshot()
	must(wire.OpConclude.Do(impatient, n, commit))(t)
	wantError(t, n.rewindTo(early), wire.Untrusted, "not that of a serving capsule")
}

func TestALayerIsSetUpWheneverItGetsNewData(t *testing.T) {
	w, s := newWorld(t), settings(hosts)
	n := w.installOf(fussyLayer, alice, s)
	n.wantNotes("setups:1")
	moved := w.blankOf(fussyLayer, image)
	check(t, n.transfer(alice, migration, moved))
	check(t, moved.apply(s))
	check(t, moved.apply(wire.Settings{Declaration: s.Declaration}))
	moved.wantNotes("setups:1")
	check(t, moved.apply(withWallet(s, "new", 0)))
	moved.wantNotes("setups:2")
	upgraded := w.blankOf(fussyLayer, nextImage)
	check(t, moved.transfer(alice, upgradeTo(s), upgraded))
	upgraded.wantNotes("setups:3")
}

func TestSettingsThatCannotBeServedAreRefusedAtInstallAndUpdate(t *testing.T) {
	good := settings(hosts)
	changed := func(change func(*wire.Declaration)) wire.Settings {
		s := good
		change(&s.Declaration)
		return s
	}
	for _, c := range []struct {
		layer    layer.Layer
		settings wire.Settings
		code     wire.Code
		want     string
	}{
		{fussyLayer, withWallet(good, "unfit", 0), wire.Invalid, "is unfit"},
		{fussyLayer, withWallet(good, "large", 20_000), wire.Limit, "state would pass its limit"},
		{fussyLayer, withWallet(good, "bad", 0), wire.Invalid, "no good"},
		{fussyLayer, changed(func(d *wire.Declaration) { d.Policy += " and" }), wire.Invalid, "policy:"},
		{fussyLayer, changed(func(d *wire.Declaration) { d.TimeSource = &wire.TimeSource{} }), wire.Invalid, "max_delay"},
		{layer.New("wallet", layer.Update("Note", addNote)), terms{owner: "alice"}.settings(), wire.Invalid, "cannot merge"},
	} {
		w := newWorld(t)
		blank, installed := w.blankOf(c.layer, image), w.installOf(c.layer, alice, good)
		for _, n := range w.nodes {
			n.rebootWith(func(config *base.Config) { config.MaxState = 10_000 })
		}
		in := installer(alice, good, w)
		in.Pieces = []wire.Piece{{Settings: &c.settings}}
		wantError(t, blank.install(in), c.code, c.want)
		wantError(t, installed.apply(c.settings), c.code, c.want)
	}
}
