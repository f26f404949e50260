package hosting

import (
	"errors"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

// Compile reads the policy of a Declaration.
func Compile(owner wire.Key, text string) (*policies.Policy, error) {
	statements, err := policies.Parse("policy", []byte(text))
	if err != nil {
		return nil, PolicyError(err)
	}
	for _, statement := range statements {
		if statement.Speaker() != policies.KeyValue(owner) {
			return nil, wire.Errorf(wire.Invalid, "only the owner may speak in her policy").WithHint("others sign their statements with `capsule say`")
		}
	}
	policy, err := policies.Compile(policies.KeyValue(owner), statements)
	return policy, PolicyError(err)
}

// PolicyError gives an error of package policies its code.
func PolicyError(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, policies.ErrLimit):
		return wire.Errorf(wire.Limit, "%v", err)
	case errors.Is(err, policies.ErrSignature):
		return wire.Errorf(wire.Untrusted, "%v", err)
	case errors.Is(err, policies.ErrScope):
		return wire.Errorf(wire.Denied, "%v", err)
	}
	return wire.Errorf(wire.Invalid, "%v", err)
}

// CanHost is the fact that lets machine hold a capsule, or a copy of one made
// with filter.
func CanHost(machine wire.Key, filter string) policies.Fact {
	fact := policies.Fact{Name: "CanHost", Args: []policies.Value{policies.KeyValue(machine)}}
	if filter != "" {
		fact.Args = append(fact.Args, policies.StringValue(filter))
	}
	return fact
}

// HostDenied is the error for a machine of which CanHost does not follow.
func HostDenied(machine wire.Key) error {
	return wire.Errorf(wire.Denied, "the owner's policy does not let the machine %s host this capsule", machine).
		WithHint("add the host to may_move_to, or present the statements that the policy asks for")
}

// CheckDriver refuses a host without a hypervisor, unless the owner accepts one.
func CheckDriver(host attest.Certificate, acceptProcess bool) error {
	switch host.Driver {
	case "qemu", "kvm", "xen":
		return nil
	case "process":
		if acceptProcess {
			return nil
		}
		return wire.Errorf(wire.Denied, "the host runs capsules as processes, without a hypervisor").
			WithHint("if that is enough for this secret, set accept_process = true")
	}
	return wire.Errorf(wire.Untrusted, "the host attests the unknown driver %.20q", host.Driver)
}

// AllowHost judges an attested host by a declaration alone.
func AllowHost(owner wire.Key, d wire.Declaration, presented []*policies.Presented, now time.Time) func(attest.Certificate) error {
	return func(host attest.Certificate) error {
		policy, err := Compile(owner, d.Policy)
		if err != nil {
			return err
		}
		decision, err := policy.Decide(policies.Request{Fact: CanHost(host.Machine, ""), Now: now, Presented: presented})
		if err != nil {
			return PolicyError(err)
		}
		if !decision.Allowed {
			return HostDenied(host.Machine)
		}
		return CheckDriver(host, d.AcceptProcess)
	}
}
