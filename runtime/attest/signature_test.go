package attest_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/internal/vtpm/vtpmtest"
	"capsule.example/capsule/runtime/wire"
)

func TestOnlyOneEncodingOfAQuoteAndItsSignaturePasses(t *testing.T) {
	tpm := vtpmtest.New(machine, nil, measurement)
	good := must(tpm.Quote(nonce))
	signedWith := func(signature []byte) attest.Evidence {
		evidence := good
		evidence.Signature = signature
		return evidence
	}
	mislabelled := must(tpm2.Unmarshal[tpm2.TPMTSignature](good.Signature))
	must(mislabelled.Signature.ECDSA()).Hash = tpm2.TPMAlgSHA1

	for want, evidence := range map[string]attest.Evidence{
		"too long":               signedWith(slices.Concat(good.Signature, make([]byte, 1<<10))),
		"signature is malformed": signedWith([]byte{0xff, 0xff}),
		"not ECDSA with SHA-256": signedWith(tpm2.Marshal(mislabelled)),
		"quote is malformed":     tpm.Sign(slices.Concat(good.Quote, []byte{0})),
	} {
		if _, err := attest.Verify(evidence, nonce); wire.CodeOf(err) != wire.Untrusted || !strings.Contains(err.Error(), want) {
			t.Errorf("want untrusted with %q, got %v", want, err)
		}
	}
}
