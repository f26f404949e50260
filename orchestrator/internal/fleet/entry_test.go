package fleet

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"fmt"
	"os"
	"reflect"
	"testing"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

const prefix = "/capsule"

func seeded(seed byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))
}

var (
	machine, hub, operator, forger = seeded(1), seeded(2), seeded(3), seeded(4)

	operators    = []wire.Key{policies.KeyOf(operator)}
	registration = Registration{
		Fleet: prefix, Machine: policies.KeyOf(machine), Hub: policies.KeyOf(hub), Name: "east", Address: "east.example.com:7400",
		Labels: hubapi.Labels{"zone": "eu"}, Driver: "kvm", Capacity: 500,
	}
	load    = hubapi.Load{Capsules: 12, Draining: true}
	genuine = createEntry(Issue(machine, operator, registration), hub, load)
)

func TestVersion1IsReadAndWritten(t *testing.T) {
	keys, capsule := layout(prefix), hubapi.Ref{Owner: wire.Key{5}, ID: wire.ID{6}}
	written := fmt.Sprintf("%s %x\n%s\n%s\n", keys.host(registration.Machine), genuine, keys.alive(registration.Machine), keys.claim(registration.Machine, capsule))
	fixture, err := os.ReadFile("testdata/directory-v1.txt")
	if err != nil || string(fixture) != written {
		t.Fatalf("the format has changed (%v), to:\n%s", err, written)
	}
	value, _ := hex.DecodeString(string(bytes.Fields(fixture)[1]))
	if got, err := consumeEntry(value, prefix, operators); err != nil || !reflect.DeepEqual(got, registration.member(load)) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestEtcdCannotForgeAHost(t *testing.T) {
	diverted, elsewhere := registration, registration
	diverted.Address, elsewhere.Fleet = "forger.example.com:7400", "/staging"
	own := diverted
	own.Machine = policies.KeyOf(forger)
	for name, forge := range map[string]func(*entry){
		"a host that it admits itself": func(e *entry) { e.Papers = Issue(forger, forger, own) },
		"an admission in the operator's name": func(e *entry) {
			e.Papers = Papers{wire.Sign(forger, own), wire.Sign(forger, admission{prefix, own.Machine, operators[0]})}
		},
		"another machine's admission":      func(e *entry) { e.Papers.Registration = wire.Sign(forger, own) },
		"another address":                  func(e *entry) { e.Papers.Registration.Body = wire.Encode(diverted) },
		"an address that the hub chose":    func(e *entry) { e.Papers.Registration = wire.Sign(hub, diverted) },
		"a member that speaks for another": func(e *entry) { e.Papers.Registration = wire.Sign(machine, own) },
		"another load":                     func(e *entry) { e.Load = wire.Sign(forger, hubapi.Load{}) },
		"another fleet's registration":     func(e *entry) { e.Papers.Registration = Issue(machine, operator, elsewhere).Registration },
		"another fleet's admission":        func(e *entry) { e.Papers.Admission = Issue(machine, operator, elsewhere).Admission },
		"a later format":                   func(e *entry) { e.Version++ },
	} {
		e, _ := wire.Decode[entry](genuine)
		forge(&e)
		if member, err := consumeEntry(wire.Encode(e), prefix, operators); err == nil {
			t.Errorf("%s passes as %+v", name, member)
		}
	}
}

func FuzzEntry(f *testing.F) {
	f.Add(genuine)
	f.Fuzz(func(t *testing.T, value []byte) {
		if got, err := consumeEntry(value, prefix, operators); err == nil && !reflect.DeepEqual(got, registration.member(load)) {
			t.Errorf("nobody signed %+v", got)
		}
	})
}
