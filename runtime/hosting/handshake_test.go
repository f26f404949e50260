package hosting_test

import (
	"context"
	"crypto/ed25519"
	"crypto/mlkem"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"slices"
	"testing"

	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// Were it not so, a hub could replay an owner's opening, and follow it with a
// capsule of its own in her name.
func TestAnOpeningCountsForOneExchange(t *testing.T) {
	source, target := agreed(t, wire.Install)
	opening := source.Opening(owner.private, wire.Chain{Owner: owner.key}, wire.Exchange{}).Opening
	check(t, errOf(target.CheckOpening(opening)))

	again := must(hosting.NewTarget(source.Hello, guest.key, tpm.Quote))
	wantError(t, errOf(again.CheckOpening(opening)), wire.Untrusted, "another exchange")
}

func TestAnOpeningProvesWhoTheSourceIs(t *testing.T) {
	forged := installed(stranger, capsule)
	forged.Owner = owner.key
	for _, c := range []struct {
		purpose wire.Purpose
		signer  principal
		chain   wire.Chain
		want    string
	}{
		{wire.Install, owner, installed(owner, capsule), "does not say who it is"},
		{wire.Migrate, owner, wire.Chain{Owner: owner.key}, "does not say who it is"},
		{wire.Install, stranger, wire.Chain{Owner: owner.key}, "not signed"},
		{wire.Migrate, owner, installed(owner, capsule), "not signed"},
		{wire.Migrate, holder, forged, "link 1"},
		{wire.Migrate, holder, installed(owner, wire.ID{9}), "not the capsule that it named"},
	} {
		source, target := agreed(t, c.purpose)
		wantError(t, errOf(target.CheckOpening(source.Opening(c.signer.private, c.chain, wire.Exchange{}).Opening)), wire.Untrusted, c.want)
		wantError(t, errOf(target.CheckOpening(nil)), wire.Untrusted, "does not say who it is")
	}
}

func TestATargetRefusesABadHello(t *testing.T) {
	good := must(hosting.NewSource(capsule, wire.Install)).Hello
	answer := func(change func(*wire.Hello)) error {
		hello := good
		change(&hello)
		return errOf(hosting.NewTarget(hello, guest.key, tpm.Quote))
	}
	wantError(t, answer(func(h *wire.Hello) { h.Version++ }), wire.Invalid, "version")
	wantError(t, answer(func(h *wire.Hello) { h.KeyShare = h.KeyShare[1:] }), wire.Untrusted, "key share")
	// The X25519 half follows the ML-KEM half. A point of zeros agrees on zeros.
	lowOrder := slices.Concat(good.KeyShare[:mlkem.EncapsulationKeySize768], make([]byte, 32))
	wantError(t, answer(func(h *wire.Hello) { h.KeyShare = lowOrder }), wire.Untrusted, "key share")

	broken := func(wire.Digest) (attest.Evidence, error) {
		return attest.Evidence{}, wire.Errorf(wire.Unavailable, "no vTPM")
	}
	wantError(t, errOf(hosting.NewTarget(good, guest.key, broken)), wire.Unavailable, "no vTPM")
}

func TestASourceAcceptsOneWellFormedOffer(t *testing.T) {
	source, target := offered(wire.Install)
	wantError(t, source.Accept(wire.Offer{Evidence: []byte{0xff}}, image, anyHost), wire.Untrusted, "attestation is malformed")

	// Whoever has a machine key can attest any key share.
	short := wire.Offer{KeyShare: []byte{1}, Guest: guest.key}
	transcript := sha256.Sum256(slices.Concat([]byte("capsule v1 hosting\x00"), wire.Encode(source.Hello), wire.Encode(short)))
	short.Evidence = wire.Encode(must(tpm.Quote(transcript)))
	wantError(t, source.Accept(short, image, anyHost), wire.Untrusted, "key share is malformed")

	check(t, source.Accept(target.Offer, image, anyHost))
	// Accepting it again would start the nonces again under the same key.
	wantError(t, source.Accept(target.Offer, image, anyHost), wire.Untrusted, "already has a target")
}

// Until it has accepted an offer, a source knows its target by a key of zeros.
// That is a point of order 4, for which one signature fits a quarter of all messages.
func TestASourceWithoutATargetNeverCommits(t *testing.T) {
	source, _ := offered(wire.Install)
	forged := wire.Signed[wire.Prepared]{Signature: make([]byte, ed25519.SignatureSize)}
	for i := range 256 {
		if forged.Body = wire.Encode(wire.Prepared{Transfer: wire.ID{byte(i)}}); errOf(forged.Open(wire.Key{})) == nil {
			break
		}
	}
	wantError(t, errOf(source.Commit(owner.private, forged, "name")), wire.Untrusted, "prepared")
}

func TestACommitCountsForOneGuestTransferAndPurpose(t *testing.T) {
	origin := hosting.Origin{Chain: installed(owner, capsule)}
	hello := wire.Hello{Transfer: wire.ID{7}, Capsule: capsule, Purpose: wire.Migrate}
	extend := func(signer principal, change func(*wire.Link)) error {
		link := wire.Link{Purpose: hello.Purpose, Transfer: hello.Transfer, Capsule: capsule, Guest: guest.key, Measurement: image}
		change(&link)
		return errOf(origin.Extend(wire.Sign(signer.private, link), guest.private, hello))
	}
	check(t, extend(holder, func(*wire.Link) {}))
	wantError(t, extend(stranger, func(*wire.Link) {}), wire.Untrusted, "link 2")
	wantError(t, extend(holder, func(l *wire.Link) { l.Guest = stranger.key }), wire.Untrusted, "another guest or transfer")
	wantError(t, extend(holder, func(l *wire.Link) { l.Transfer[0]++ }), wire.Untrusted, "another guest or transfer")
	wantError(t, extend(holder, func(l *wire.Link) { l.Purpose = wire.Upgrade }), wire.Untrusted, "another guest or transfer")
}

func TestAnOwnerCommitsOnlyToAPreparedTarget(t *testing.T) {
	silent := wire.Handlers{}
	wire.OpOffer.Handle(silent, func(_ context.Context, hello wire.Hello) (wire.Offer, error) {
		return must(hosting.NewTarget(hello, guest.key, tpm.Quote)).Offer, nil
	})
	wire.OpReceive.Handle(silent, func(context.Context, wire.Parcel) (*wire.Signed[wire.Prepared], error) { return nil, nil })
	in := hosting.Installer{Owner: owner.private, Capsule: capsule, Measurement: image, Allow: anyHost}
	wantError(t, errOf(in.Prepare(t.Context(), silent)), wire.Untrusted, "did not say that it is prepared")
}

func TestAPeerIsKnownOnlyByAnEd25519Key(t *testing.T) {
	certificate := must(x509.ParseCertificate(hosting.Certificate(guest.private).Certificate[0]))
	if key, err := hosting.PeerKey(tls.ConnectionState{PeerCertificates: []*x509.Certificate{certificate}}); err != nil || key != guest.key {
		t.Errorf("got %s, %v", key, err)
	}
	for _, certificates := range [][]*x509.Certificate{nil, {{}, certificate}} {
		wantError(t, errOf(hosting.PeerKey(tls.ConnectionState{PeerCertificates: certificates})), wire.Untrusted, "no Ed25519 key")
	}
}
