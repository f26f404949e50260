package hosting_test

import (
	"crypto/ed25519"
	"crypto/sha256"
	"strings"
	"testing"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/vtpm/vtpmtest"
	"capsule.example/capsule/runtime/wire"
)

type principal struct {
	private ed25519.PrivateKey
	key     wire.Key
}

func named(name string) principal {
	seed := sha256.Sum256([]byte(name))
	private := ed25519.NewKeyFromSeed(seed[:])
	return principal{private, policies.KeyOf(private)}
}

var (
	owner, stranger, machine = named("owner"), named("stranger"), named("machine")
	// holder is the guest that has the capsule, and guest the one that is to get it.
	holder, guest = named("holder"), named("guest")

	capsule, image = wire.ID{1}, wire.Digest{2}
	tpm            = vtpmtest.New(machine.private, nil, image)
)

func anyHost(attest.Certificate) error { return nil }

// installed returns the chain from by to holder.
func installed(by principal, id wire.ID) wire.Chain {
	link := wire.Link{Purpose: wire.Install, Capsule: id, Guest: holder.key, Measurement: image}
	return wire.Chain{Owner: by.key, Links: []wire.Signed[wire.Link]{wire.Sign(by.private, link)}}
}

// offered returns both ends of a transfer, before the source has seen the offer.
func offered(purpose wire.Purpose) (*hosting.Source, *hosting.Target) {
	source := must(hosting.NewSource(capsule, purpose))
	return source, must(hosting.NewTarget(source.Hello, guest.key, tpm.Quote))
}

// agreed returns both ends of a transfer, once they share a key.
func agreed(t *testing.T, purpose wire.Purpose) (*hosting.Source, *hosting.Target) {
	t.Helper()
	source, target := offered(purpose)
	check(t, source.Accept(target.Offer, image, anyHost))
	return source, target
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errOf[T any](_ T, err error) error { return err }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, code wire.Code, part string) {
	t.Helper()
	if wire.CodeOf(err) != code || !strings.Contains(err.Error(), part) {
		t.Errorf("got %q (%v), want %q with %q", wire.CodeOf(err), err, code, part)
	}
}
