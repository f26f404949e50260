package fleet

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"slices"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

const (
	entryVersion = 1
	maxEntry     = 8 << 10
)

// Registration is a machine's word for how its host was started.
type Registration struct {
	// Fleet is the prefix, so that an entry cannot be copied into another fleet.
	Fleet   string   `cbor:"1,keyasint"`
	Machine wire.Key `cbor:"2,keyasint"`
	// Hub is the key that signs the host's load.
	Hub      wire.Key      `cbor:"3,keyasint"`
	Name     string        `cbor:"4,keyasint"`
	Address  string        `cbor:"5,keyasint"`
	Labels   hubapi.Labels `cbor:"6,keyasint,omitempty"`
	Driver   string        `cbor:"7,keyasint"`
	Capacity int           `cbor:"8,keyasint"`
}

// SigningContext implements wire.Signable.
func (Registration) SigningContext() string { return "fleet registration" }

// admission is an operator's word that a machine is one of a fleet. Without it,
// etcd could make up a machine key and so a host.
type admission struct {
	Fleet    string   `cbor:"1,keyasint"`
	Machine  wire.Key `cbor:"2,keyasint"`
	Operator wire.Key `cbor:"3,keyasint"`
}

func (admission) SigningContext() string { return "fleet admission" }

// Papers are what a hub gets from its launcher, since it holds neither key.
type Papers struct {
	Registration wire.Signed[Registration] `cbor:"1,keyasint"`
	Admission    wire.Signed[admission]    `cbor:"2,keyasint"`
}

// Issue signs a host's papers.
func Issue(machine, operator ed25519.PrivateKey, r Registration) Papers {
	r.Machine = policies.KeyOf(machine)
	return Papers{wire.Sign(machine, r), wire.Sign(operator, admission{r.Fleet, r.Machine, policies.KeyOf(operator)})}
}

func (r Registration) member(load hubapi.Load) hubapi.Member {
	return hubapi.Member{
		Location: hubapi.Location{Address: r.Address, Machine: r.Machine},
		Name:     r.Name, Labels: r.Labels, Driver: r.Driver, Capacity: r.Capacity, Load: load,
	}
}

// entry is a host's value in etcd.
type entry struct {
	Version int                      `cbor:"1,keyasint"`
	Papers  Papers                   `cbor:"2,keyasint"`
	Load    wire.Signed[hubapi.Load] `cbor:"3,keyasint"`
}

func createEntry(papers Papers, hub ed25519.PrivateKey, load hubapi.Load) []byte {
	return wire.Encode(entry{entryVersion, papers, wire.Sign(hub, load)})
}

// consumeEntry returns the member that value proves to the holder of operators.
func consumeEntry(value []byte, fleet string, operators []wire.Key) (none hubapi.Member, err error) {
	if len(value) > maxEntry {
		return none, wire.Errorf(wire.Limit, "the entry is over %d bytes", maxEntry)
	}
	e, err := wire.Decode[entry](value)
	if err != nil {
		return none, err
	}
	if e.Version != entryVersion {
		return none, wire.Errorf(wire.Invalid, "the entry has format %d, and this release reads %d", e.Version, entryVersion)
	}
	admitted, err := e.Papers.Admission.Unverified()
	if err != nil {
		return none, err
	}
	if !slices.Contains(operators, admitted.Operator) {
		return none, wire.Errorf(wire.Untrusted, "it was admitted by %s, who is not listed with --operator", admitted.Operator)
	}
	if _, err := e.Papers.Admission.Open(admitted.Operator); err != nil {
		return none, err
	}
	r, err := e.Papers.Registration.Open(admitted.Machine)
	if err != nil {
		return none, err
	}
	if r.Machine != admitted.Machine || r.Fleet != fleet || admitted.Fleet != fleet {
		return none, wire.Errorf(wire.Untrusted, "the entry is of another machine or fleet")
	}
	load, err := e.Load.Open(r.Hub)
	if err != nil {
		return none, err
	}
	return r.member(load), nil
}

// layout names the keys under a fleet's prefix.
type layout string

func (l layout) hosts() string { return string(l) + "/v1/hosts/" }

func (l layout) host(machine wire.Key) string { return l.hosts() + hex.EncodeToString(machine[:]) }

func (l layout) alive(machine wire.Key) string { return l.host(machine) + "/alive" }

func (l layout) claims(machine wire.Key) string {
	return string(l) + "/v1/capsules/" + hex.EncodeToString(machine[:]) + "/"
}

// claim hides the capsule, since whoever knows a Ref can have it woken.
func (l layout) claim(machine wire.Key, capsule hubapi.Ref) string {
	sum := sha256.Sum256(slices.Concat([]byte("capsule v1 fleet claim\x00"), capsule.Owner[:], capsule.ID[:]))
	return l.claims(machine) + hex.EncodeToString(sum[:])
}
