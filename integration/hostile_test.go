//go:build linux

package integration

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/guesttest"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// boot has the hub boot image whatever it is asked for.
func boot(t *testing.T, hub *harness.Hub, image []byte) {
	measurement := harness.Must(hub.Control(t).PutImage(t.Context(), image))
	harness.Intercept(hub, hubapi.OpCreate, func(create hubapi.Create, honest wire.Peer) (hubapi.Target, error) {
		create.Measurement = measurement
		return hubapi.OpCreate.Do(t.Context(), honest, create)
	})
}

// alterOffer has the hub change message 2 of the hosting protocol.
func alterOffer(hub *harness.Hub, alter func(*wire.Offer, *attest.Evidence)) {
	harness.Intercept(hub, wire.OpOffer, func(hello wire.Hello, honest wire.Peer) (wire.Offer, error) {
		offer, err := wire.OpOffer.Do(context.Background(), honest, hello)
		if err == nil {
			evidence := harness.Must(wire.Decode[attest.Evidence](offer.Evidence))
			alter(&offer, &evidence)
			offer.Evidence = wire.Encode(evidence)
		}
		return offer, err
	})
}

// requote signs a quote with a key that is in no vTPM, and returns that key.
func requote(evidence *attest.Evidence) []byte {
	key := harness.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	digest := sha256.Sum256(evidence.Quote)
	r, s, err := ecdsa.Sign(rand.Reader, key, digest[:])
	check(err)
	evidence.Signature = tpm2.Marshal(tpm2.TPMTSignature{SigAlg: tpm2.TPMAlgECDSA, Signature: tpm2.NewTPMUSignature(tpm2.TPMAlgECDSA, &tpm2.TPMSSignatureECC{
		Hash: tpm2.TPMAlgSHA256, SignatureR: tpm2.TPM2BECCParameter{Buffer: r.Bytes()}, SignatureS: tpm2.TPM2BECCParameter{Buffer: s.Bytes()},
	})})
	return harness.Must(key.PublicKey.Bytes())
}

// blankGuest boots a guest of the hub's own, for an install of ref.
func blankGuest(t *testing.T, control *hubapi.Control, image []byte, ref hubapi.Ref) wire.Peer {
	measurement := harness.Must(control.PutImage(t.Context(), image))
	return control.Peer(harness.Must(control.Create(t.Context(), hubapi.Create{Purpose: wire.Install, Capsule: ref, Name: "hello", Measurement: measurement})))
}

func TestAHostileHubEndsTheInstallBeforeTheSecretLeaves(t *testing.T) {
	t.Parallel()
	h := newOwner(t)
	hub := h.Behind("east", harness.SharedHost(t, "east"))
	h.Write("main.hcl", echoCapsule("hello", 3, ""))
	h.OK("build", "echo", "-o", "echo.img")
	image := []byte(h.Read("echo.img"))
	approved := wire.Digest(sha256.Sum256(image))
	// The changed image differs in one letter of a message, so it boots and answers.
	changed := bytes.Replace(image, []byte("no rule allows it"), []byte("No rule allows it"), 1)

	for i, attack := range []struct {
		name, says string
		code       int
		prepare    func(t *testing.T)
	}{
		{"a changed image byte", "and the owner approved " + approved.String(), untrusted, func(t *testing.T) { boot(t, hub, changed) }},
		{"a changed image that claims the approved measurement", "the quote shows another measurement", untrusted, func(t *testing.T) {
			boot(t, hub, changed)
			alterOffer(hub, func(_ *wire.Offer, e *attest.Evidence) { e.Measurement = approved })
		}},
		{"a replayed offer", "made for another exchange", untrusted, func(t *testing.T) {
			harness.Intercept(hub, wire.OpOffer, func(hello wire.Hello, honest wire.Peer) (wire.Offer, error) {
				hello.Transfer = wire.NewID()
				return wire.OpOffer.Do(t.Context(), honest, hello)
			})
		}},
		{"the hub's key share in message 1", "made for another exchange", untrusted, func(t *testing.T) {
			harness.Intercept(hub, wire.OpOffer, func(hello wire.Hello, honest wire.Peer) (wire.Offer, error) {
				hello.KeyShare = harness.Must(hosting.NewSource(hello.Capsule, hello.Purpose)).Hello.KeyShare
				return wire.OpOffer.Do(t.Context(), honest, hello)
			})
		}},
		{"the hub's key share in message 2", "made for another exchange", untrusted, func(t *testing.T) {
			harness.Intercept(hub, wire.OpOffer, func(hello wire.Hello, honest wire.Peer) (wire.Offer, error) {
				offer, err := wire.OpOffer.Do(t.Context(), honest, hello)
				offer.KeyShare = harness.Must(hosting.NewTarget(hello, offer.Guest, func(wire.Digest) (e attest.Evidence, _ error) { return e, nil })).Offer.KeyShare
				return offer, err
			})
		}},
		{"the hub's key as the guest's", "made for another exchange", untrusted, func(*testing.T) {
			alterOffer(hub, func(offer *wire.Offer, _ *attest.Evidence) { offer.Guest = policies.KeyOf(harness.NewKey()) })
		}},
		{"a quote from an uncertified vTPM", "not signed by the certified vTPM", untrusted, func(*testing.T) {
			alterOffer(hub, func(_ *wire.Offer, e *attest.Evidence) { requote(e) })
		}},
		{"a vTPM that the hub certified", "not signed by the machine that it names", untrusted, func(*testing.T) {
			alterOffer(hub, func(_ *wire.Offer, e *attest.Evidence) {
				certificate := harness.Must(e.Certificate.Unverified())
				certificate.QuotingKey = requote(e)
				e.Certificate = wire.Sign(harness.NewKey(), certificate)
			})
		}},
		{"a genuine guest on a host that the owner did not allow", "which is not the host east", untrusted, func(t *testing.T) {
			west := harness.NewHub(t, harness.SharedHost(t, "west")).Control(t)
			harness.Intercept(hub, wire.OpOffer, func(hello wire.Hello, _ wire.Peer) (wire.Offer, error) {
				elsewhere := blankGuest(t, west, image, hubapi.Ref{Owner: policies.KeyOf(h.Key("alice")), ID: hello.Capsule})
				return wire.OpOffer.Do(t.Context(), elsewhere, hello)
			})
		}},
		{"an image that sets its own PCR", "", failed, func(t *testing.T) {
			boot(t, hub, guesttest.Build(t, "capsule.example/capsule/runtime/testdata/lyingguest"))
			harness.Intercept(hub, wire.OpOffer, func(hello wire.Hello, honest wire.Peer) (wire.Offer, error) {
				if _, err := wire.OpOffer.Do(t.Context(), honest, hello); err != nil {
					t.Errorf("the image does not even quote its own measurement: %v", err)
				}
				if _, err := wire.OpReceive.Do(t.Context(), honest, wire.Parcel{Sealed: approved[:]}); err != nil {
					return wire.Offer{}, err
				}
				return wire.OpOffer.Do(t.Context(), honest, hello)
			})
		}},
	} {
		t.Run(attack.name, func(t *testing.T) {
			hub.Reform()
			attack.prepare(t)
			name := fmt.Sprint("attack-", i)
			r := h.In(t).Run("apply", "--yes", h.Write(name+"/main.hcl", echoCapsule(name, 3, "")))
			want(t, "handshakes begun", hub.Count(string(wire.OpOffer)), 1)
			want(t, "parcels sent", hub.Count(string(wire.OpReceive)), 0)
			r.Exits(attack.code).Says(attack.says)
			if _, err := os.Stat(h.Path(name + "/capsule.lock")); err == nil {
				t.Error("the install was recorded")
			}
		})
	}

	hub.Reform()
	h.OK("apply", "--yes")
	echo(h, "hello").Exits(0)
	if hub.Count(string(wire.OpReceive)) == 0 {
		t.Error("the hub counts no parcel of an honest install")
	}
}

func TestAHostileHubCannotSteerACall(t *testing.T) {
	t.Parallel()
	h := newOwner(t, "bob", "stranger")
	hub := h.Behind("east", harness.SharedHost(t, "east"))
	h.Apply(echoCapsule("hello", 3, "") + echoCapsule("other", 3, "") + edit(echoCapsule("bobs", 3, ""), `"alice"`, `"bob"`))
	hello := h.Ref("hello")
	steer := func(to hubapi.Ref) {
		hub.OnOpening(func(opening *hubapi.Opening) *wire.Error {
			if opening.Session != nil {
				opening.Session = &to
			}
			return nil
		})
	}

	// In a genuine image, with alice's id and name, and a rule that lets anyone in.
	h.OK("build", "echo", "-o", "echo.img")
	image, forger := []byte(h.Read("echo.img")), harness.NewKey()
	forged := hubapi.Ref{Owner: policies.KeyOf(forger), ID: hello.ID}
	guest := blankGuest(t, hub.Control(t), image, forged)
	settings := wire.Settings{Data: []byte("{}"), Declaration: wire.Declaration{Policy: forged.Owner.String() + " says CanInvoke(Echo, $anyone)."}}
	commit := harness.Must(hosting.Installer{
		Owner: forger, Capsule: hello.ID, Name: "hello", Measurement: sha256.Sum256(image),
		Allow: func(attest.Certificate) error { return nil }, Pieces: []wire.Piece{{Settings: &settings}},
	}.Prepare(t.Context(), guest))
	harness.Must(wire.OpConclude.Do(t.Context(), guest, commit))
	defer hub.Control(t).Remove(t.Context(), forged) //nolint:errcheck // only to free the shared host

	for name, to := range map[string]hubapi.Ref{"the hub's own capsule": forged, "another owner's": h.Ref("bobs"), "another of hers": h.Ref("other")} {
		t.Run(name, func(t *testing.T) {
			steer(to)
			echo(h.In(t), "hello").Exits(untrusted).Prints()
			h.In(t).Fails(untrusted, "attest", "hello")
		})
	}
	hub.Reform()
	wantLeft(t, h, "bobs", "calls", "3")
	wantLeft(t, h, "other", "calls", "3")

	// With no guest at all, the hub can claim whatever it likes.
	genuine := harness.Must(session.Open(t.Context(), session.Config{Capsule: hello, Address: hub.Address, Key: forger}))
	check(genuine.Close())
	link := genuine.Identity().Link
	link.Guest = forged.Owner
	for name, chain := range map[string]wire.Chain{
		"her chain with the hub's key": genuine.Chain(),
		"a chain in her name":          {Owner: hello.Owner, Links: []wire.Signed[wire.Link]{wire.Sign(forger, link)}},
	} {
		t.Run(name, func(t *testing.T) {
			defer hub.Reform()
			hub.Meddle(func(client, _ net.Conn) {
				_, _ = wire.ReadFrame[hubapi.Opening](client, hubapi.MaxOpening)
				_ = wire.WriteFrame(client, hubapi.Welcome{})
				conn := tls.Server(client, &tls.Config{Certificates: []tls.Certificate{hosting.Certificate(forger)}, NextProtos: []string{wire.SessionALPN}})
				_ = wire.WriteFrame(conn, wire.Greeting{Version: wire.Version, Chain: chain, Manifest: genuine.Manifest()})
				if request, err := wire.ReadFrame[wire.Request](conn, wire.MaxRequest); err == nil {
					t.Errorf("the hub was sent a %s", request.Op)
				}
			})
			echo(h.In(t), "hello").Exits(untrusted).Says("not the pinned capsule")
		})
	}

	t.Run("an unknown caller", func(t *testing.T) {
		h.In(t).Fails(denied, "call", "hello", "Echo", "text=hi", "--as", "stranger").Prints()
		h.In(t).Fails(denied, "call", "hello", "Echo", "text=hi").Prints()
		echo(h.In(t), "hello").Exits(0)
	})

	t.Run("a host that says a capsule is gone", func(t *testing.T) {
		h := h.In(t)
		lock := h.Read("capsule.lock")
		lie := func(opening *hubapi.Opening) *wire.Error {
			if opening.Session != nil && *opening.Session == hello {
				return wire.Errorf(wire.NotFound, "no such \x1b[31mcapsule")
			}
			return nil
		}
		hub.OnOpening(lie)
		// The lockfile alone remembers it, as on a fresh machine in a pipeline.
		check(h.Records().Remove(hello.Owner, "hello"))
		h.Fails(untrusted, "apply", "--yes").Says("--replace hello").Omits("\x1b")
		h.Fails(untrusted, "plan")
		want(t, "guests made", hub.Count(string(hubapi.OpCreate)), 0)
		want(t, "capsule.lock", h.Read("capsule.lock"), lock)

		hub.Reform()
		h.OK("apply", "--yes").Says("No changes.")
		wantLeft(t, h, "hello", "calls", "2")

		hub.OnOpening(lie)
		h.Fails(untrusted, "destroy", "--yes", "--name", "hello").Says("no receipt", "--force")
		h.OK("apply", "--yes", "--replace", "hello").Says("1 replaced", "no receipt that the replaced capsule")
		wantLeft(t, h, "hello", "calls", "3")
	})
}

func TestAHostileHubGetsNothingFromAMove(t *testing.T) {
	t.Parallel()
	h := newOwner(t).Use("west")
	source, target := h.Behind("east", harness.SharedHost(t, "east")), h.Behind("west", harness.SharedHost(t, "west"))
	h.Apply(echoCapsule("hello", 3, `may_move_to = ["west"]`))
	echo(h, "hello").Exits(0)
	h.OK("build", "echo", "-o", "echo.img")

	boot(t, target, []byte(edit(h.Read("echo.img"), "no rule allows it", "No rule allows it")))
	h.Fails(untrusted, "migrate", "hello", "--to", "west", "--as", "alice").Says("the owner approved")
	want(t, "parcels sent", target.Count(string(wire.OpReceive)), 0)
	target.Reform()

	harness.Intercept(source, hubapi.OpCarry, func(hubapi.Carry, wire.Peer) (wire.None, error) { return wire.None{}, nil })
	if r := h.Run("migrate", "hello", "--to", "west", "--as", "alice"); r.Code == 0 {
		t.Errorf("the hub's word was taken for a move: %s", r)
	}
	source.Reform()
	want(t, "host", status(h, "hello").Host, "east")

	h.OK("migrate", "hello", "--to", "west", "--as", "alice")
	wantLeft(t, h, "hello", "calls", "2")
}
