package policies

import (
	"sync"
	"time"
)

// Request asks whether Speaker says Fact.
type Request struct {
	Speaker   Value // the zero Value is the owner
	Fact      Fact
	Now       time.Time // if zero, nothing that depends on the time holds
	Presented []*Presented
	Ledger    *Ledger // only read; nil means that nothing was spent
	Explain   bool    // fill in Proof or Missing
}

// Decision is the answer to a [Request].
type Decision struct {
	Allowed bool `json:"allowed"`

	// Charges are what to spend before acting: one positive amount for each
	// budget, sorted by name.
	Charges []Charge `json:"charges,omitempty"`

	// UsedTime is set if another Now could change the result other than
	// through a budget's period.
	UsedTime bool `json:"used_time,omitempty"`

	// Reason says why the request was denied. It may be shown to the caller.
	Reason string `json:"reason,omitempty"`

	// Proof and Missing reveal the policy, so they are for its owner. Missing
	// lists the conditions that failed, nearest to a proof first.
	Proof   *Proof   `json:"proof,omitempty"`
	Missing []string `json:"missing,omitempty"`
}

// Charge is an amount to spend from a budget.
type Charge struct {
	Budget string `json:"budget" cbor:"1,keyasint"`
	Amount Number `json:"amount" cbor:"2,keyasint"`
}

var evaluators = sync.Pool{New: func() any { return new(evaluator) }}

// Decide looks for the first proof, in the order written, that the budgets can
// pay for. Its only errors match [ErrLimit].
func (p *Policy) Decide(request Request) (Decision, error) {
	if len(request.Presented) > MaxPresented {
		return Decision{}, limitError(MaxPresented, "presented statements")
	}
	if len(request.Fact.Args) > maxArguments {
		return Decision{}, limitError(maxArguments, "arguments in a fact")
	}
	e := evaluators.Get().(*evaluator)
	defer func() {
		*e = evaluator{} // The pool must not keep arguments alive.
		evaluators.Put(e)
	}()
	e.start(p, &request)
	found := e.prove()
	decision := Decision{Allowed: found, UsedTime: e.usedTime}
	if found && request.Explain {
		decision.Proof = e.proof(&e.result, 0, map[*answer]bool{})
	}
	if e.err != nil {
		return Decision{}, e.err
	}
	if found {
		decision.Charges = e.result.charges
		return decision, nil
	}
	obstacles := e.obstacles
	if request.Explain {
		decision.Missing = e.missing()
	}
	decision.Reason = e.reason(p, &request, obstacles)
	return decision, nil
}
