package policies

import (
	"fmt"
	"slices"
	"strings"
)

// Position is a place in policy text. Lines and columns count from 1, and
// columns count code points.
type Position struct {
	File         string
	Line, Column int
}

// String returns "file:line:column".
func (p Position) String() string {
	if p.File == "" {
		return fmt.Sprintf("%d:%d", p.Line, p.Column)
	}
	return fmt.Sprintf("%s:%d:%d", p.File, p.Line, p.Column)
}

// SyntaxError reports a statement that is malformed, unsafe, or at odds with
// the rest of its policy.
type SyntaxError struct {
	File         string
	Line, Column int
	Expected     string // the form that would be right here
	Message      string // the whole complaint, without the position
}

func (e *SyntaxError) Error() string {
	return Position{e.File, e.Line, e.Column}.String() + ": " + e.Message
}

// place is a Position within a known file.
type place struct{ line, column int32 }

func (p place) in(file string) Position { return Position{file, int(p.line), int(p.column)} }

func (p place) errorIn(file, problem, expected string) error {
	return &SyntaxError{file, int(p.line), int(p.column), expected, problem + ": expected " + expected}
}

// A term is a constant or a variable, as written.
type term struct {
	Value
	at place
}

// variables returns the set that holds t's slot, or the empty set for a constant.
func (t term) variables() uint64 {
	if t.kind != kindVariable {
		return 0
	}
	return 1 << t.number
}

func variablesOf(terms []term) (set uint64) {
	for _, t := range terms {
		set |= t.variables()
	}
	return set
}

// An atom is "speaker says Predicate(args)". terms[0] is the speaker.
type atom struct {
	predicate string
	terms     []term
}

// Places in an atom's terms.
const (
	speakerTerm = 0
	methodTerm  = 1 // of CanInvoke
	callerTerm  = 2 // of CanInvoke
	machineTerm = 1 // of CanHost
)

// A condition is a constraint if that is set, and otherwise a fact.
type condition struct {
	fact       atom
	constraint *constraint
}

type stateClause struct {
	Budget
	spend term
	at    place
}

// Statement is one safe statement of the language. It is immutable.
type Statement struct {
	file       string
	head       atom
	delegate   term // of "can say"; otherwise zero
	conditions []condition
	states     []stateClause
	variables  int
	size       int // in terms and operators
}

// Speaker returns who says s.
func (s Statement) Speaker() Value { return s.speaker().Value }

// Position returns where s starts.
func (s Statement) Position() Position { return s.speaker().at.in(s.file) }

func (s *Statement) speaker() term {
	if len(s.head.terms) == 0 {
		return term{}
	}
	return s.head.terms[speakerTerm]
}

func (s *Statement) delegates() bool { return s.delegate.kind != kindNone }

// String returns s in canonical form, on one line. [Parse] reads it back.
func (s Statement) String() string {
	if len(s.head.terms) == 0 {
		return ""
	}
	var text strings.Builder
	text.WriteString(s.Speaker().String() + " says ")
	if s.delegates() {
		text.WriteString(s.delegate.String() + " can say ")
	}
	text.WriteString(s.head.String())
	separator := " if "
	for _, c := range s.conditions {
		if c.constraint != nil {
			text.WriteString(separator + c.constraint.String())
		} else {
			text.WriteString(separator + c.fact.String())
		}
		separator = ", "
	}
	for _, state := range s.states {
		fmt.Fprintf(&text, " state %s = %s spend %s", state.Name, state.Limit, state.spend)
		if state.Per != Lifetime {
			text.WriteString(" per " + state.Per.String())
		}
	}
	return text.String() + "."
}

// String leaves out the speaker.
func (a atom) String() string {
	fact := Fact{Name: a.predicate}
	for _, t := range a.terms[1:] {
		fact.Args = append(fact.Args, t.Value)
	}
	return fact.String()
}

// Format returns statements in canonical form, one a line.
func Format(statements []Statement) string {
	var text strings.Builder
	for _, s := range statements {
		text.WriteString(s.String() + "\n")
	}
	return text.String()
}

// Invocation describes a CanInvoke head, for checking it against a manifest.
type Invocation struct {
	Position  Position // of the method
	Method    string   // empty if the method is a variable
	Arguments int      // how many follow the caller
	Used      []bool   // for each of those: it is a constant, or its variable occurs again
	Budgets   []string
}

// Invocation describes the head of s, if that is a CanInvoke, delegated or not.
func (s Statement) Invocation() (Invocation, bool) {
	if s.head.predicate != canInvoke {
		return Invocation{}, false
	}
	method := s.head.terms[methodTerm]
	invocation := Invocation{Position: method.at.in(s.file)}
	if method.kind == kindName {
		invocation.Method = method.text
	}
	var seen, repeated uint64
	note := func(t term) {
		repeated |= seen & t.variables()
		seen |= t.variables()
	}
	note(s.delegate)
	for _, t := range s.head.terms {
		note(t)
	}
	for _, c := range s.conditions {
		repeated |= variablesOf(c.fact.terms) | c.constraint.variables()
	}
	for _, state := range s.states {
		note(state.spend)
		if !slices.Contains(invocation.Budgets, state.Name) {
			invocation.Budgets = append(invocation.Budgets, state.Name)
		}
	}
	for _, t := range s.head.terms[min(callerTerm+1, len(s.head.terms)):] {
		invocation.Used = append(invocation.Used, t.kind != kindVariable || t.variables()&repeated != 0)
	}
	invocation.Arguments = len(invocation.Used)
	return invocation, true
}

// checkSafety makes sure that every variable has a value by the time it is needed.
func (s *Statement) checkSafety() error {
	var bound uint64
	for _, c := range s.conditions {
		bound |= variablesOf(c.fact.terms)
	}
	if s.delegates() || isRequest(s.head.predicate) {
		bound |= variablesOf(s.head.terms) | s.delegate.variables()
	}
	needed := slices.Clone(s.head.terms)
	for _, c := range s.conditions {
		c.constraint.walk(func(c *constraint) { needed = append(needed, c.left, c.right) })
	}
	for _, state := range s.states {
		needed = append(needed, state.spend)
	}
	for i, t := range needed {
		if t.variables()&^bound == 0 {
			continue
		}
		expected := t.String() + " in a condition fact"
		if i >= len(s.head.terms) {
			expected += " or in the head"
		}
		return t.at.errorIn(s.file, "unsafe statement, nothing gives "+t.String()+" a value", expected)
	}
	return nil
}
