package policies

import (
	"slices"
	"time"
)

// A rule is a statement as a Datalog clause. "a says b can say F if C" becomes
// "a says F if a says C, and b says F without delegation".
type rule struct {
	Statement
	premises []premise
	checks   []*constraint // all must hold
	order    int           // among the rules of its predicate
	expires  time.Time     // of a signed statement; zero for never
}

type premise struct {
	atom
	delegated bool // it is the delegate's word for the head
}

func newRule(s Statement) *rule {
	r := &rule{Statement: s}
	for _, c := range s.conditions {
		if c.constraint != nil {
			r.addCheck(c.constraint)
		} else {
			r.premises = append(r.premises, premise{atom: c.fact})
		}
	}
	if s.delegates() {
		terms := slices.Clone(s.head.terms)
		terms[speakerTerm] = s.delegate
		r.premises = append(r.premises, premise{atom{s.head.predicate, terms}, true})
	}
	// Rules for CanInvoke and CanHost need their arguments given, so premises
	// about them wait until the others have bound what they can.
	rank := func(p premise) int {
		if isRequest(p.predicate) {
			return 1
		}
		return 0
	}
	slices.SortStableFunc(r.premises, func(a, b premise) int { return rank(a) - rank(b) })
	return r
}

// addCheck splits conjunctions, so that a denial can name the part that failed.
func (r *rule) addCheck(c *constraint) {
	if c.op != opAnd {
		r.checks = append(r.checks, c)
		return
	}
	for _, operand := range c.operands {
		r.addCheck(operand)
	}
}

// A ruleSet holds the rules of one predicate in the order written.
type ruleSet struct {
	rules   []*rule
	columns []column // by place in the head; none for a small set
}

// A column indexes rules by one term of their heads.
type column struct {
	constant map[Value][]*rule
	open     []*rule // with a variable there, or nothing
}

const (
	indexedColumns = 4 // the speaker and three arguments
	scannedRules   = 8 // so few are quicker to try than to look up
)

func (s *ruleSet) buildIndex() {
	for i, r := range s.rules {
		r.order = i
	}
	if len(s.rules) <= scannedRules {
		return
	}
	s.columns = make([]column, indexedColumns)
	for i := range s.columns {
		c := column{constant: map[Value][]*rule{}}
		for _, r := range s.rules {
			if terms := r.head.terms; i < len(terms) && terms[i].kind != kindVariable {
				c.constant[terms[i].Value] = append(c.constant[terms[i].Value], r)
			} else {
				c.open = append(c.open, r)
			}
		}
		s.columns[i] = c
	}
}

// candidates yields the rules that may match a goal: the policy's in the order
// written, then the presented ones.
type candidates struct {
	constant, open []*rule
	presented      []*Presented
}

// narrow picks the column that leaves the fewest rules to try.
func (s *ruleSet) narrow(values []Value) (constant, open []*rule) {
	if s == nil {
		return nil, nil
	}
	open = s.rules
	for i, v := range values[:min(len(values), len(s.columns))] {
		if v.kind == kindNone {
			continue
		}
		v.sensitive = false
		c := &s.columns[i]
		if matching := c.constant[v]; len(matching)+len(c.open) < len(constant)+len(open) {
			constant, open = matching, c.open
		}
	}
	return constant, open
}

// next returns nil after the last rule.
func (c *candidates) next() (r *rule) {
	switch {
	case len(c.constant) > 0 && (len(c.open) == 0 || c.constant[0].order < c.open[0].order):
		r, c.constant = c.constant[0], c.constant[1:]
	case len(c.open) > 0:
		r, c.open = c.open[0], c.open[1:]
	default:
		for r == nil && len(c.presented) > 0 {
			if first := c.presented[0]; first != nil {
				r = first.rule
			}
			c.presented = c.presented[1:]
		}
	}
	return r
}
