package wire

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"fmt"
	"strings"
	"testing"

	"capsule.example/capsule/policies"
)

func key(seed byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))
}

func public(seed byte) Key { return policies.KeyOf(key(seed)) }

// chainOf gives link i to the guest of seed i+1, signed by that of seed i.
func chainOf(links ...Link) Chain {
	chain := Chain{Owner: public(0)}
	for i, link := range links {
		link.Guest = public(byte(i + 1))
		chain.Links = append(chain.Links, Sign(key(byte(i)), link))
	}
	return chain
}

func TestChain(t *testing.T) {
	id, transfer, image := ID{1}, ID{2}, Digest{3}
	install := Link{Purpose: Install, Capsule: id, Measurement: image}
	copyID := DeriveID(id, transfer)

	good := chainOf(install,
		Link{Purpose: Migrate, Capsule: id, Measurement: image},
		Link{Purpose: Upgrade, Capsule: id},
		Link{Purpose: Merge, Transfer: transfer, Capsule: copyID},
		Link{Purpose: Migrate, Capsule: copyID})
	identity, err := good.Verify()
	if err != nil || identity.Capsule != copyID || identity.Guest != public(5) || identity.Owner != public(0) || !identity.Aggregate {
		t.Fatalf("got %+v, %v", identity, err)
	}

	otherOwner, skipped := chainOf(install), good
	otherOwner.Owner, skipped.Links = public(9), []Signed[Link]{good.Links[0], good.Links[2]}
	for name, chain := range map[string]Chain{
		"empty":                  chainOf(),
		"another owner":          otherOwner,
		"a link left out":        skipped,
		"no install":             chainOf(Link{Purpose: Migrate}),
		"a second install":       chainOf(install, install),
		"a move to another id":   chainOf(install, Link{Purpose: Migrate, Capsule: copyID, Measurement: image}),
		"a move to other code":   chainOf(install, Link{Purpose: Migrate, Capsule: id}),
		"an upgrade's other id":  chainOf(install, Link{Purpose: Upgrade, Capsule: copyID}),
		"a copy of a chosen id":  chainOf(install, Link{Purpose: Share, Transfer: transfer, Capsule: ID{7}, Measurement: image}),
		"a copy with other code": chainOf(install, Link{Purpose: Share, Transfer: transfer, Capsule: copyID}),
		"an unknown purpose":     chainOf(install, Link{Purpose: "lend", Capsule: id, Measurement: image}),
	} {
		if _, err := chain.Verify(); CodeOf(err) != Untrusted {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestOneRecordNeverPassesForAnother(t *testing.T) {
	prepared := Sign(key(1), Prepared{Transfer: ID{1}})
	if _, err := Signed[Concluded](prepared).Open(public(1)); CodeOf(err) != Untrusted {
		t.Fatalf("got %v", err)
	}
}

// The bytes of version 1, which other clients rely on.
func TestEncodingIsFixed(t *testing.T) {
	var frame bytes.Buffer
	call := Call{Method: "Echo", Args: map[string]string{"text": "hi"}, ID: "1"}
	if err := WriteFrame(&frame, Request{Seq: 1, Op: string(OpCall), Body: Encode(call)}); err != nil {
		t.Fatal(err)
	}
	const want = "0000001e" + "a3" + "0101" + "026463616c6c" + "03" + "a3" + "01644563686f" + "02a16474657874626869" + "036131"
	if got := hex.EncodeToString(frame.Bytes()); got != want {
		t.Fatalf("got %s", got)
	}
	signed := Sign(key(1), Prepared{})
	if !ed25519.Verify(key(1).Public().(ed25519.PublicKey), append([]byte("capsule v1 prepared message\x00"), signed.Body...), signed.Signature) {
		t.Fatal("the signature is over other bytes")
	}
}

func TestLargeFrameIsRefusedUnread(t *testing.T) {
	input := strings.NewReader("\x7f\xff\xff\xffrest")
	if _, err := ReadFrame[Request](input, MaxRequest); CodeOf(err) != Limit || input.Len() != len("rest") {
		t.Fatalf("got %v with %d bytes left", err, input.Len())
	}
}

func TestWrappedErrorKeepsItsCode(t *testing.T) {
	got := AsError(fmt.Errorf("card: %w", Errorf(Denied, "no").WithHint("ask")))
	if *got != (Error{Code: Denied, Message: "card: no", Hint: "ask"}) {
		t.Fatalf("got %+v", got)
	}
}

func TestErrorCutInsideACharacterStillDecodes(t *testing.T) {
	if _, err := Decode[Error](Encode(Errorf(Failed, "%s", "é"[:1]).WithHint("%s", "é"[1:]))); err != nil {
		t.Fatal(err)
	}
}

func FuzzFrame(f *testing.F) {
	for _, body := range [][]byte{
		Encode(Call{Method: "Echo", Args: map[string]string{"text": "hi"}}),
		Encode(Greeting{Chain: chainOf(Link{Purpose: Install})}),
		Encode(Piece{Rows: []Row{{Table: "t", Key: []byte("k")}}, Settings: &Settings{}}),
	} {
		var frame bytes.Buffer
		_ = WriteFrame(&frame, Request{Seq: 1, Op: "call", Body: body})
		f.Add(frame.Bytes())
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		request, err := ReadFrame[Request](bytes.NewReader(input), 1<<16)
		if err != nil {
			return
		}
		roundTrip[Call](t, request.Body)
		roundTrip[Piece](t, request.Body)
		roundTrip[Begin](t, request.Body)
		if greeting, err := Decode[Greeting](request.Body); err == nil {
			if identity, err := greeting.Chain.Verify(); err == nil && identity.Owner != greeting.Chain.Owner {
				t.Fatal("the identity has another owner than its chain")
			}
		}
	})
}

func roundTrip[T any](t *testing.T, body []byte) {
	message, err := Decode[T](body)
	if err != nil {
		return
	}
	again, err := Decode[T](Encode(message))
	if err != nil || !bytes.Equal(Encode(again), Encode(message)) {
		t.Fatalf("a %T does not survive its own encoding: %v", message, err)
	}
}
