package attest_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/internal/vtpm/vtpmtest"
	"capsule.example/capsule/runtime/wire"
)

var (
	machine     = ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, ed25519.SeedSize))
	stranger    = ed25519.NewKeyFromSeed(bytes.Repeat([]byte{2}, ed25519.SeedSize))
	measurement = wire.Digest{3}
	nonce       = wire.Digest{4}
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestEvidenceSurvivesBothEncodings(t *testing.T) {
	evidence := must(vtpmtest.New(machine, []wire.Key{policies.KeyOf(stranger)}, measurement).Quote(nonce))
	var fromJSON attest.Evidence
	if err := json.Unmarshal(must(json.Marshal(evidence)), &fromJSON); err != nil {
		t.Fatal(err)
	}
	for _, decoded := range []attest.Evidence{fromJSON, must(wire.Decode[attest.Evidence](wire.Encode(evidence)))} {
		certificate, err := attest.Verify(decoded, nonce)
		if err != nil || certificate.Machine != policies.KeyOf(machine) || certificate.Operators[0] != policies.KeyOf(stranger) {
			t.Errorf("got %+v, %v", certificate, err)
		}
	}
}

func TestVerifyNamesTheFailedCheck(t *testing.T) {
	tpm := vtpmtest.New(machine, nil, measurement)
	good := must(tpm.Quote(nonce))
	changed := func(change func(*attest.Evidence)) attest.Evidence {
		evidence := good
		change(&evidence)
		return evidence
	}
	certified := func(key ed25519.PrivateKey, change func(*attest.Certificate)) attest.Evidence {
		certificate := tpm.Certificate()
		change(&certificate)
		return changed(func(e *attest.Evidence) { e.Certificate = wire.Sign(key, certificate) })
	}
	quoted := func(change func(*tpm2.TPMSAttest)) attest.Evidence {
		quote := must(tpm2.Unmarshal[tpm2.TPMSAttest](good.Quote))
		change(quote)
		return tpm.Sign(tpm2.Marshal(quote))
	}
	uncertified := must(vtpmtest.New(stranger, nil, measurement).Quote(nonce))
	uncertified.Certificate = good.Certificate

	for want, evidence := range map[string]attest.Evidence{
		"certificate is malformed":         {},
		"not signed by the machine":        certified(stranger, func(*attest.Certificate) {}),
		"has version 2":                    certified(machine, func(c *attest.Certificate) { c.Version = 2 }),
		"not a P-256 key":                  certified(machine, func(c *attest.Certificate) { c.QuotingKey = make([]byte, 65) }),
		"too long":                         tpm.Sign(make([]byte, 1<<20)),
		"signature is malformed":           changed(func(e *attest.Evidence) { e.Signature = e.Signature[:5] }),
		"not ECDSA with SHA-256":           changed(func(e *attest.Evidence) { e.Signature = []byte{0, byte(tpm2.TPMAlgNull)} }),
		"not signed by the certified vTPM": uncertified,
		"quote is malformed":               tpm.Sign(good.Quote[:20]),
		"not generated inside a TPM":       quoted(func(q *tpm2.TPMSAttest) { q.Magic = 0 }),
		"not a quote": quoted(func(q *tpm2.TPMSAttest) {
			q.Type, q.Attested = tpm2.TPMSTAttestCertify, tpm2.NewTPMUAttest(tpm2.TPMSTAttestCertify, &tpm2.TPMSCertifyInfo{})
		}),
		"another exchange": must(tpm.Quote(wire.Digest{5})),
		"wrong PCRs": quoted(func(q *tpm2.TPMSAttest) {
			const resettable = 16
			must(q.Attested.Quote()).PCRSelect.PCRSelections[0].PCRSelect = tpm2.PCClientCompatible.PCRs(resettable)
		}),
		"another measurement": changed(func(e *attest.Evidence) { e.Measurement[0]++ }),
	} {
		certificate, err := attest.Verify(evidence, nonce)
		if wire.CodeOf(err) != wire.Untrusted || !strings.Contains(err.Error(), want) || certificate.QuotingKey != nil {
			t.Errorf("want untrusted with %q, got %v", want, err)
		}
	}
}

// FuzzVerify also signs its input, as the holder of any machine key can.
func FuzzVerify(f *testing.F) {
	tpm := vtpmtest.New(machine, nil, measurement)
	good := must(tpm.Quote(nonce))
	f.Add(good.Certificate.Body, good.Quote, good.Signature)
	f.Fuzz(func(t *testing.T, certificate, quote, signature []byte) {
		evidence := good
		evidence.Certificate.Body, evidence.Quote, evidence.Signature = certificate, quote, signature
		_, err := attest.Verify(evidence, nonce)
		if err == nil && (!bytes.Equal(quote, good.Quote) || !bytes.Equal(certificate, good.Certificate.Body)) {
			t.Error("changed evidence passed")
		}
		_, signedErr := attest.Verify(tpm.Sign(quote), nonce)
		if signedErr == nil && (!bytes.Contains(quote, nonce[:]) || !bytes.Contains(quote, attest.PCRDigest(measurement))) {
			t.Error("a quote passed without the nonce or the measurement")
		}
		for _, err := range []error{err, signedErr} {
			if err != nil && wire.CodeOf(err) != wire.Untrusted {
				t.Errorf("%v is not untrusted", err)
			}
		}
	})
}
