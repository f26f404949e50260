package orchestrator

import (
	"fmt"
	"time"

	"capsule.example/capsule/orchestrator/internal/hosttpm"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// TPMVoucher is what a certifying authority says of a machine whose TPM has
// answered its challenge.
type TPMVoucher struct {
	Machine wire.Key `json:"machine"`
	// Maker is the issuer of the TPM's endorsement certificate.
	Maker      string         `json:"maker"`
	Statements []TPMStatement `json:"statements"`
}

// TPMStatement is one signed statement of a TPMVoucher.
type TPMStatement struct {
	// Name is "tpm", or "pcr" and a number.
	Name   string `json:"name"`
	Fact   string `json:"fact"`
	Signed []byte `json:"-"`
}

func (o *Orchestrator) authority(name string, roots []byte) (hosttpm.Authority, error) {
	key, err := o.Key(name)
	return hosttpm.Authority{Key: key, Roots: roots, Now: time.Now()}, err
}

// ChallengeTPM makes the challenge of the key called authority for a host's
// request. Roots holds, in PEM, the certificates of the TPM makers that it trusts.
func (o *Orchestrator) ChallengeTPM(authority string, roots, request []byte) ([]byte, error) {
	a, err := o.authority(authority, roots)
	if err != nil {
		return nil, err
	}
	return a.Challenge(request)
}

// VouchForTPM checks a host's answer, and signs HasTPM(machine), and
// HasPCR(machine, index, "value") for each PCR that the machine key is bound to.
func (o *Orchestrator) VouchForTPM(authority string, roots, answer []byte, scope policies.Scope) (TPMVoucher, error) {
	a, err := o.authority(authority, roots)
	if err != nil {
		return TPMVoucher{}, err
	}
	proof, err := a.Verify(answer)
	if err != nil {
		return TPMVoucher{}, err
	}
	statements := []TPMStatement{{Name: "tpm", Fact: fmt.Sprintf("HasTPM(%s)", proof.Machine)}}
	for _, pcr := range proof.Boot {
		statements = append(statements, TPMStatement{
			Name: fmt.Sprintf("pcr%d", pcr.Index), Fact: fmt.Sprintf("HasPCR(%s, %d, %q)", proof.Machine, pcr.Index, pcr.Value),
		})
	}
	for i, s := range statements {
		parsed, err := policies.Parse(s.Name, fmt.Appendf(nil, "%s says %s.", policies.KeyOf(a.Key), s.Fact))
		if err == nil {
			statements[i].Signed, err = policies.Sign(a.Key, parsed[0], scope)
		}
		if err != nil {
			return TPMVoucher{}, err
		}
	}
	return TPMVoucher{Machine: proof.Machine, Maker: proof.Maker, Statements: statements}, nil
}
