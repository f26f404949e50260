package policies

import "slices"

// Resolve returns statements with every principal's name replaced by its key.
// Names of methods stay: the first argument of a CanInvoke, and a name that is
// compared with the variable there. An unknown name is a [*SyntaxError].
func Resolve(statements []Statement, lookup func(name string) (Key, bool)) ([]Statement, error) {
	resolved := make([]Statement, len(statements))
	for i, s := range statements {
		r := resolver{file: s.file, lookup: lookup}
		s.head = r.atom(s.head)
		s.delegate = r.term(s.delegate)
		s.conditions = slices.Clone(s.conditions)
		for j := range s.conditions {
			s.conditions[j].fact = r.atom(s.conditions[j].fact)
		}
		for j := range s.conditions {
			s.conditions[j].constraint = r.constraint(s.conditions[j].constraint)
		}
		if r.err != nil {
			return nil, r.err
		}
		resolved[i] = s
	}
	return resolved, nil
}

// A resolver copies the parts of one statement.
type resolver struct {
	file    string
	lookup  func(name string) (Key, bool)
	methods uint64 // the variables that stand for a method
	err     error
}

func (r *resolver) term(t term) term {
	if t.kind != kindName || r.err != nil {
		return t
	}
	key, known := r.lookup(t.text)
	if !known {
		r.err = t.at.errorIn(r.file, "unknown principal "+t.text, "a name that has a key, a key, or text in quotes")
	}
	return term{KeyValue(key), t.at}
}

func (r *resolver) atom(a atom) atom {
	a.terms = slices.Clone(a.terms)
	for i, t := range a.terms {
		if a.predicate == canInvoke && i == methodTerm {
			r.methods |= t.variables()
		} else {
			a.terms[i] = r.term(t)
		}
	}
	return a
}

func (r *resolver) constraint(original *constraint) *constraint {
	if original == nil {
		return nil
	}
	c := *original
	if (c.left.variables()|c.right.variables())&r.methods == 0 {
		c.left, c.right = r.term(c.left), r.term(c.right)
	}
	c.operands = slices.Clone(c.operands)
	for i, operand := range c.operands {
		c.operands[i] = r.constraint(operand)
	}
	return &c
}
