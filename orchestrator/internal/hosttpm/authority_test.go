//go:build linux

package hosttpm

import (
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"slices"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/internal/tpmtest"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

func keyOf(seed byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(slices.Repeat([]byte{seed}, ed25519.SeedSize))
}

func endorsed(t testing.TB, pcrs ...int) (*machine, Authority, tpmtest.Maker) {
	m, maker := newMachine(t, pcrs...), tpmtest.NewMaker()
	m.tpm.Use(maker.Endorse)
	return m, Authority{Key: keyOf(1), Roots: maker.Root, Now: time.Now()}, maker
}

func TestAGenuineMachineIsProved(t *testing.T) {
	for _, boot := range []Boot{nil, {{0, tpmtest.PCR("firmware")}, {4, tpmtest.PCR("expected")}}} {
		m, ca, _ := endorsed(t, boot.Indexes()...)
		proof := must(ca.Verify(must(Answer(m.id, must(ca.Challenge(must(Request(m.id))))))))
		if proof.Machine != m.id.Machine || !slices.Equal(proof.Boot, boot) || proof.Maker != "CN=Example TPM maker" {
			t.Errorf("proved %+v", proof)
		}
	}
}

func TestAnRSAEndorsementKeyWillDo(t *testing.T) {
	m, maker := newMachine(t, 4), tpmtest.NewMaker()
	m.tpm.Use(maker.EndorseRSA)
	ca := Authority{Key: keyOf(1), Roots: maker.Root, Now: time.Now()}
	check(t, errOf(ca.Verify(must(Answer(m.id, must(ca.Challenge(must(Request(m.id)))))))))
}

func TestOnlyANamedMakersTPMIsChallenged(t *testing.T) {
	m, ca, maker := endorsed(t)
	file := must(Request(m.id))
	other := ca
	other.Roots = tpmtest.NewMaker().Root
	wantError(t, errOf(other.Challenge(file)), wire.Untrusted, "is not accepted")
	wantError(t, errOf(other.Verify(must(Answer(m.id, must(ca.Challenge(file)))))), wire.Untrusted, "is not accepted")
	other.Roots = nil
	wantError(t, errOf(other.Challenge(file)), wire.Invalid, "no certificate")
	wantError(t, errOf(ca.Verify(file)), wire.Invalid, "not a capsule tpm answer")
	wantError(t, errOf(ca.Challenge(make([]byte, MaxMessage+1))), wire.Limit, "over the limit")

	r := must(decode[request](file))
	root, _ := pem.Decode(maker.Root)
	for _, r.Certificate = range [][]byte{root.Bytes, maker.Certify(attestationPublic(r.X[:], r.Y[:]), x509.KeyUsageDigitalSignature)} {
		wantError(t, errOf(ca.Challenge(encode(r))), wire.Untrusted, "not that of an endorsement key")
	}
	wantError(t, errOf(Request(newMachine(t).id)), wire.NotFound, "no endorsement certificate")
}

func TestABorrowedCertificateIsOfNoUse(t *testing.T) {
	m, ca, _ := endorsed(t)
	impostor, _, _ := endorsed(t)
	r := must(decode[request](must(Request(impostor.id))))
	r.Certificate = must(decode[request](must(Request(m.id)))).Certificate
	wantError(t, errOf(Answer(impostor.id, must(ca.Challenge(encode(r))))), wire.Untrusted, "cannot open the challenge")
	// Nor does the genuine TPM open it for a key that it does not hold.
	r.Machine = m.id.Machine
	wantError(t, errOf(Answer(m.id, must(ca.Challenge(encode(r))))), wire.Untrusted, "cannot open the challenge")
}

// forge answers as a hostile system would: with the genuine TPM, a root that
// claims boot, and a machine key of its own.
func forge(m *machine, ca Authority, boot Boot, root tpm2.TPMTPublic, known []byte, quoted Boot) answer {
	r := must(decode[request](must(Request(m.id))))
	r.Machine = policies.KeyOf(keyOf(2))
	c := must(decode[challenge](must(ca.Challenge(encode(r)))))
	a := answer{Terms: c.Terms, Boot: boot}
	m.use(func(d device) {
		key := must(d.attestationKey())
		a.Credential = must(d.activate(key, c))
		created := must(tpm2.CreatePrimary{PrimaryHandle: tpm2.TPMRHOwner, InPublic: tpm2.New2B(root), InSensitive: tpm2.TPM2BSensitiveCreate{
			Sensitive: &tpm2.TPMSSensitiveCreate{Data: tpm2.NewTPMUSensitiveCreate(&tpm2.TPM2BSensitiveData{Buffer: known})},
		}}.Execute(d))
		a.Unique = must(must(created.OutPublic.Contents()).Unique.KeyedHash()).Buffer
		bound := binding(r.Machine, a.Credential)
		a.Signature = ed25519.Sign(keyOf(2), bound)
		a.Certified = must(d.certify(key, object{NamedHandle: tpm2.NamedHandle{Handle: created.ObjectHandle, Name: created.Name}}, bound))
		a.Quoted = must(d.quote(key, quoted, bound))
	})
	return a
}

func TestAHostileSystemCannotClaimAnotherBoot(t *testing.T) {
	m, ca, _ := endorsed(t, 4)
	expected, root := m.id.Boot, must(rootPublic(m.id.Boot, nil))
	honest := must(decode[answer](must(Answer(m.id, must(ca.Challenge(must(Request(m.id))))))))
	refused := func(a answer, text string) {
		t.Helper()
		wantError(t, errOf(ca.Verify(encode(a))), wire.Untrusted, text)
	}

	// The limit of the proof: whoever commands the expected system can name any key.
	check(t, errOf(ca.Verify(encode(forge(m, ca, expected, root, nil, expected)))))
	planted := root
	planted.ObjectAttributes.SensitiveDataOrigin = false
	refused(forge(m, ca, expected, planted, []byte("a key that the operator knows"), expected), "did not certify")
	refused(forge(m, ca, expected, must(rootPublic(nil, nil)), nil, expected), "did not certify")

	m.tpm.Boot("another")
	forged := forge(m, ca, expected, root, nil, expected)
	refused(forged, "did not quote")
	forged.Quoted = honest.Quoted
	refused(forged, "did not quote")

	// It gives a spare register the expected value, and quotes that.
	m.use(func(d device) { tpmtest.Measure(d, 9, "expected") })
	refused(forge(m, ca, expected, root, nil, Boot{{Index: 9}}), "did not quote")

	// It writes the quote itself.
	forged = forge(m, ca, expected, root, nil, expected)
	body := forged.Quoted.Body
	copy(body[len(body)-sha256.Size:], expected.digest())
	refused(forged, "did not quote")

	// It has the expected system answer the challenge for its own key.
	forged = forge(m, ca, expected, root, nil, expected)
	c := must(decode[challenge](must(ca.Challenge(encode(forged.Terms.Request)))))
	terms := c.Terms
	m.tpm.Boot("expected")
	wantError(t, errOf(Answer(m.id, encode(c))), wire.Invalid, "not for this one")
	renamed := m.id
	renamed.Machine = terms.Request.Machine
	wantError(t, errOf(Answer(renamed, encode(c))), wire.Untrusted, "not this TPM's")
	c.Terms.Request.Machine = m.id.Machine
	forged = must(decode[answer](must(Answer(m.id, encode(c)))))
	forged.Terms, forged.Signature = terms, ed25519.Sign(keyOf(2), binding(terms.Request.Machine, forged.Credential))
	refused(forged, "did not certify")
}

func TestAnAnswerIsForOneChallenge(t *testing.T) {
	m, ca, _ := endorsed(t, 4)
	file := must(Answer(m.id, must(ca.Challenge(must(Request(m.id))))))
	late, other := ca, ca
	late.Now, other.Key = ca.Now.Add(challengeLife+time.Minute), keyOf(3)
	wantError(t, errOf(late.Verify(file)), wire.Untrusted, "old")
	wantError(t, errOf(other.Verify(file)), wire.Untrusted, "not to a challenge")
	for text, change := range map[string]func(*answer){
		"not to a challenge": func(a *answer) { a.Terms.Expires++ },
		"did not sign":       func(a *answer) { a.Signature[0]++ },
		"did not certify":    func(a *answer) { a.Boot = nil },
		"did not quote":      func(a *answer) { a.Quoted = a.Certified },
	} {
		a := must(decode[answer](file))
		change(&a)
		wantError(t, errOf(ca.Verify(encode(a))), wire.Untrusted, text)
	}
}

func FuzzAuthority(f *testing.F) {
	m, ca, _ := endorsed(f, 4)
	requestFile := must(Request(m.id))
	for _, file := range [][]byte{requestFile, must(Answer(m.id, must(ca.Challenge(requestFile))))} {
		block, _ := pem.Decode(file)
		f.Add(block.Bytes)
	}
	m.tpm.PowerOff()
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = ca.Challenge(pem.EncodeToMemory(&pem.Block{Type: request{}.pemType(), Bytes: data}))
		proof, err := ca.Verify(pem.EncodeToMemory(&pem.Block{Type: answer{}.pemType(), Bytes: data}))
		if err == nil && (proof.Machine != m.id.Machine || !slices.Equal(proof.Boot, m.id.Boot)) {
			t.Fatalf("proved %+v", proof)
		}
	})
}
