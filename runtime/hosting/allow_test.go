package hosting_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

func TestAHostIsJudgedOnlyByAPolicyOfTheOwner(t *testing.T) {
	allow := func(policy string, presented ...*policies.Presented) error {
		return hosting.AllowHost(owner.key, wire.Declaration{Policy: policy}, presented, time.Now())(attest.Certificate{Machine: machine.key, Driver: "kvm"})
	}
	canHost := func(speaker principal) string { return fmt.Sprintf("%s says CanHost(%s).", speaker.key, machine.key) }
	check(t, allow(canHost(owner)))
	wantError(t, allow(""), wire.Denied, "does not let the machine")
	wantError(t, allow(canHost(owner)+" and"), wire.Invalid, "policy:1")
	wantError(t, allow(canHost(stranger)), wire.Invalid, "only the owner may speak")

	file := must(policies.Sign(stranger.private, must(policies.Parse("statement", []byte(canHost(stranger))))[0], policies.Scope{Capsules: [][16]byte{capsule}}))
	tooMany := slices.Repeat([]*policies.Presented{must(policies.Verify(file, capsule))}, 1000)
	wantError(t, allow(canHost(owner), tooMany...), wire.Limit, "statements")
}

func TestPolicyErrorsKeepTheirClass(t *testing.T) {
	for cause, code := range map[error]wire.Code{policies.ErrLimit: wire.Limit, policies.ErrSignature: wire.Untrusted, policies.ErrScope: wire.Denied} {
		wantError(t, hosting.PolicyError(fmt.Errorf("statement 1: %w", cause)), code, "statement 1")
	}
}
