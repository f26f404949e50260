package orchestrator

import (
	"context"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

// Attestation is what a fresh quote and the identity chain prove together.
type Attestation struct {
	Owner       string          `json:"owner"`
	OwnerKey    wire.Key        `json:"owner_key"`
	Name        string          `json:"name"`
	ID          wire.ID         `json:"id"`
	Layer       string          `json:"layer"`
	Measurement wire.Digest     `json:"measurement"`
	Host        string          `json:"host"`
	Address     string          `json:"address"`
	Machine     wire.Key        `json:"machine"`
	Driver      string          `json:"driver"`
	Guest       wire.Key        `json:"guest"`
	Chain       []wire.Link     `json:"chain,omitempty"`
	Nonce       wire.ID         `json:"nonce,omitzero"`
	Evidence    attest.Evidence `json:"evidence,omitzero"`
}

// Attest has a capsule's vTPM quote a fresh nonce.
func (o *Orchestrator) Attest(ctx context.Context, name string, actor Actor) (Attestation, error) {
	record, err := o.findHosted(ctx, name)
	if err != nil {
		return Attestation{}, err
	}
	g, err := o.open(ctx, record, actor)
	if err != nil {
		return Attestation{}, err
	}
	defer g.close()
	return o.attest(ctx, record, g)
}

// checkMachine proves that a guest is on the machine that its chain names. After
// the first link that is only the word of the guest before, which its host can forge.
func (o *Orchestrator) checkMachine(ctx context.Context, record records.Record, g guest) (err error) {
	if len(g.Chain().Links) > 1 {
		_, err = o.attest(ctx, record, g)
	}
	return err
}

func (o *Orchestrator) attest(ctx context.Context, record records.Record, g guest) (Attestation, error) {
	identity, nonce := g.Identity(), wire.NewID()
	encoded, err := wire.OpAttest.Do(ctx, g, nonce)
	if err != nil {
		return Attestation{}, err
	}
	evidence, err := wire.Decode[attest.Evidence](encoded)
	if err != nil {
		return Attestation{}, err
	}
	certificate, err := attest.Verify(evidence, wire.AttestDigest(nonce, identity.Guest))
	if err != nil {
		return Attestation{}, err
	}
	if evidence.Measurement != identity.Measurement || certificate.Machine != identity.Machine {
		return Attestation{}, wire.Errorf(wire.Untrusted, "the quote is of another image or machine than the capsule was handed to")
	}
	a := Attestation{
		Owner: record.OwnerName, OwnerKey: identity.Owner, Name: record.Name, ID: identity.Capsule, Layer: g.Manifest().Layer,
		Measurement: evidence.Measurement, Host: o.namer()(certificate.Machine), Address: g.Address(), Machine: certificate.Machine,
		Driver: certificate.Driver, Guest: identity.Guest, Nonce: nonce, Evidence: evidence,
	}
	for _, signed := range g.Chain().Links {
		link, err := signed.Unverified()
		if err != nil {
			return Attestation{}, err
		}
		a.Chain = append(a.Chain, link)
	}
	return a, nil
}

// Status is a capsule's attested account of itself.
type Status struct {
	Attestation
	// State is the hub's word on how the capsule was found. Asking wakes it.
	State   hubapi.State            `json:"state"`
	Phase   wire.Phase              `json:"phase"`
	Counter uint64                  `json:"counter"`
	Budgets []policies.BudgetStatus `json:"budgets"`
	// Time is the capsule's own, and Drift says if it is not this machine's.
	Time    time.Time    `json:"time,omitzero"`
	Drift   []string     `json:"drift,omitempty"`
	Expires time.Time    `json:"expires,omitzero"`
	Filter  string       `json:"filter,omitempty"`
	Crowd   *wire.Digest `json:"crowd,omitempty"`
	Members int          `json:"members,omitempty"`
}

// Status asks as the owner where this home holds her key without a passphrase,
// since budgets are for her and those whom she lets see them.
func (o *Orchestrator) Status(ctx context.Context, name string, actor Actor) (Status, error) {
	record, err := o.findHosted(ctx, name)
	if err != nil {
		return Status{}, err
	}
	if owner, _ := o.holder(record.Owner, record.OwnerName); !owner.Protected {
		actor = o.orOwner(actor, record)
	}
	status := Status{State: hubapi.Running}
	if control, err := o.control(ctx, locationOf(record), actor, record.Owner); err == nil {
		if described, _ := control.Describe(ctx, refOf(record)); described.State == hubapi.Sleeping {
			status.State = described.State
		}
		_ = control.Close()
	}
	g, err := o.open(ctx, record, actor)
	if err != nil {
		return Status{}, err
	}
	defer g.close()
	if status.Attestation, err = o.attest(ctx, record, g); err != nil {
		return Status{}, err
	}
	status.Chain, status.Nonce, status.Evidence = nil, wire.ID{}, attest.Evidence{}
	told, err := wire.OpStatus.Do(ctx, g, wire.None{})
	status.Phase, status.Counter, status.Filter, status.Crowd, status.Members = told.Phase, told.Counter, told.Filter, told.Crowd, told.Members
	status.Budgets = append([]policies.BudgetStatus{}, told.Budgets...)
	status.Time, status.Drift = timeOf(told), clockDrift(record.Name, told, time.Now())
	if told.Declaration != nil && told.Declaration.Expires != 0 {
		status.Expires = time.Unix(told.Declaration.Expires, 0).UTC()
	}
	return status, err
}
