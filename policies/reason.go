package policies

import "slices"

// An obstacle is a kind of failure that a denied caller may be told about.
type obstacle uint8

const (
	shortBudget obstacle = 1 << iota
	unmetCondition
)

const noRuleReason = "no rule allows this request"

// overlooks notes that o was met, and reports whether this search lets it pass.
func (e *evaluator) overlooks(o obstacle) bool {
	e.obstacles |= o
	return e.overlook&o != 0
}

// reason searches again, overlooking first budgets and then also conditions on
// the time and the arguments. What stands in the way of a proof found like that
// belongs to rules that apply to this very caller, so it gives away no others.
func (e *evaluator) reason(p *Policy, request *Request, met obstacle) string {
	var overlook obstacle
	for _, o := range [...]obstacle{shortBudget, unmetCondition} {
		if overlook |= o; met&o == 0 {
			continue
		}
		*e = evaluator{overlook: overlook}
		e.start(p, request)
		e.explain = false
		if e.prove() {
			return e.result.excuse
		}
		met |= e.obstacles
	}
	return noRuleReason
}

// mayDisclose reports whether check is only about the time and about arguments
// of the request that are not sensitive, and so not about who is asking.
func (e *evaluator) mayDisclose(a *attempt, check *constraint) bool {
	e.steps += a.rule.size
	used := check.variables()
	if used == 0 {
		return true
	}
	asked := e.request.values[1:]
	if !isRequest(a.goal.predicate) || a.goal.predicate != e.request.predicate ||
		!slices.EqualFunc(a.goal.values[1:], asked, Value.identical) {
		return false
	}
	subject := callerTerm
	if a.goal.predicate == canHost {
		subject = machineTerm
	}
	var arguments, private, linked uint64
	for i, t := range a.rule.head.terms {
		if i <= subject || e.request.values[i].sensitive {
			private |= t.variables()
		} else {
			arguments |= t.variables()
		}
	}
	// An argument that is compared with a private value is as private: under
	// "$key == $copy", the constant in "$copy == …" would be the key.
	for _, other := range a.rule.checks {
		other.walk(func(c *constraint) {
			if c.left.kind == kindVariable && c.right.kind == kindVariable {
				linked |= c.left.variables() | c.right.variables()
			}
		})
	}
	if linked&(private|^arguments) != 0 {
		private |= linked
	}
	return used&^arguments == 0 && used&(private|a.rule.delegate.variables()) == 0
}
