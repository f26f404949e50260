package policies

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Budget is what the state clauses of one name declare.
type Budget struct {
	Name  string `json:"name"`
	Limit Number `json:"limit"`
	Per   Period `json:"per"`
}

// Policy is a set of statements, indexed for deciding. It is immutable and safe
// for concurrent use.
type Policy struct {
	owner      Value
	predicates map[string]*ruleSet
	budgets    map[string]Budget
}

var errEmptyStatement = errors.New("empty statement: statements come from Parse")

// Compile makes a policy of statements, taking each as signed by its speaker.
// Only the owner's may have state clauses, and clauses of one name must agree.
func Compile(owner Value, statements []Statement) (*Policy, error) {
	if owner.kind != kindName && owner.kind != kindKey {
		return nil, errors.New("a policy's owner is a name or a key")
	}
	if len(statements) > MaxStatements {
		return nil, limitError(MaxStatements, "statements")
	}
	p := &Policy{owner: owner, predicates: map[string]*ruleSet{}, budgets: map[string]Budget{}}
	size := 0
	for _, s := range statements {
		if s.size == 0 {
			return nil, errEmptyStatement
		}
		if size += s.size; size > maxTerms {
			return nil, limitError(maxTerms, "terms and operators in a policy")
		}
		if err := p.declareBudgets(&s); err != nil {
			return nil, err
		}
		set := p.predicates[s.head.predicate]
		if set == nil {
			set = &ruleSet{}
			p.predicates[s.head.predicate] = set
		}
		set.rules = append(set.rules, newRule(s))
	}
	for _, set := range p.predicates {
		set.buildIndex()
	}
	return p, nil
}

func (p *Policy) declareBudgets(s *Statement) error {
	for _, state := range s.states {
		if !s.Speaker().equals(p.owner) {
			return state.at.errorIn(s.file, "only the owner has budgets", "no state clause, or a statement by "+p.owner.String())
		}
		if first, declared := p.budgets[state.Name]; declared && first != state.Budget {
			expected := first.Limit.String() + " with no period"
			if first.Per != Lifetime {
				expected = fmt.Sprintf("%s per %s", first.Limit, first.Per)
			}
			return state.at.errorIn(s.file, "budget "+state.Name+" was declared differently before", expected)
		}
		p.budgets[state.Name] = state.Budget
	}
	return nil
}

// Budgets returns the policy's budgets, sorted by name.
func (p *Policy) Budgets() []Budget {
	return slices.SortedFunc(maps.Values(p.budgets), func(a, b Budget) int { return strings.Compare(a.Name, b.Name) })
}

// AlwaysSpends reports whether each of the owner's statements that can grant
// method spends a positive constant from some budget. It knows nothing of
// statements that the owner signs separately.
func (p *Policy) AlwaysSpends(method string) bool {
	set := p.predicates[canInvoke]
	if set == nil {
		return true
	}
	spends := func(state stateClause) bool { return state.spend.kind == kindNumber && state.spend.number > 0 }
	for _, r := range set.rules {
		granted := r.head.terms[methodTerm]
		grants := r.Speaker().equals(p.owner) && (granted.kind == kindVariable || granted.text == method)
		if grants && !slices.ContainsFunc(r.states, spends) {
			return false
		}
	}
	return true
}
