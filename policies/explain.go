package policies

import (
	"slices"
	"strings"
)

// Proof is a claim and the claims that it follows from. Its leaves are stated
// facts, constraints and charges.
type Proof struct {
	Claim    string   `json:"claim"`
	Source   string   `json:"source,omitempty"`   // where the statement that was used stands
	Repeated bool     `json:"repeated,omitempty"` // its premises are given earlier in the proof
	Premises []*Proof `json:"premises,omitempty"`
}

// String draws the proof as a tree, one claim a line.
func (p *Proof) String() string {
	if p == nil {
		return ""
	}
	var text strings.Builder
	p.draw(&text, "", "")
	return strings.TrimSuffix(text.String(), "\n")
}

func (p *Proof) draw(text *strings.Builder, branch, indent string) {
	text.WriteString(branch + p.Claim)
	if p.Repeated {
		text.WriteString("  (as above)")
	} else if p.Source != "" {
		text.WriteString("  (" + p.Source + ")")
	}
	text.WriteByte('\n')
	for i, premise := range p.Premises {
		if i == len(p.Premises)-1 {
			premise.draw(text, indent+"└─ ", indent+"   ")
		} else {
			premise.draw(text, indent+"├─ ", indent+"│  ")
		}
	}
}

// A derivation is the last step of an answer's proof.
type derivation struct {
	rule     *rule
	env      bindings
	premises []*answer
}

func (e *evaluator) derive(a *attempt) *derivation {
	if !e.explain {
		return nil
	}
	e.memory += entryBytes + (len(a.env)+len(a.rule.premises))*valueBytes
	return &derivation{a.rule, slices.Clone(a.env), slices.Clone(e.used[a.used:])}
}

// proof expands each answer once; the whole tree could be exponentially larger.
func (e *evaluator) proof(a *answer, depth int, shown map[*answer]bool) *Proof {
	claim := func(text string) *Proof {
		e.memory += entryBytes + len(text) + depth*len("   ")
		return &Proof{Claim: text}
	}
	r, env := a.how.rule, a.how.env
	p := claim(e.showFact(r.head.predicate, a.values))
	p.Source = r.Position().String()
	if shown[a] || !e.step() {
		p.Repeated = true
		return p
	}
	shown[a] = true
	for _, premise := range a.how.premises {
		p.Premises = append(p.Premises, e.proof(premise, depth+1, shown))
	}
	for _, check := range r.checks {
		if !e.step() {
			return p
		}
		p.Premises = append(p.Premises, claim(e.showConstraint(check, env)))
	}
	for _, state := range r.states {
		amount := e.shown(env.value(state.spend))
		p.Premises = append(p.Premises, claim("spend "+amount.String()+" from budget "+state.Name))
	}
	return p
}

// shown returns v fit for printing. It hides whatever equals a sensitive
// argument, since a constant that matched one would give it away.
func (e *evaluator) shown(v Value) Value {
	const longest = 256
	for _, arg := range e.request.values {
		v.sensitive = v.sensitive || arg.sensitive && arg.identical(v)
	}
	if len(v.text) > longest {
		v.text = strings.ToValidUTF8(v.text[:longest], "") + "…"
	}
	return v
}

func (e *evaluator) showFact(predicate string, values []Value) string {
	shown := make([]Value, len(values))
	for i, v := range values {
		shown[i] = e.shown(v)
	}
	return shown[speakerTerm].String() + " says " + Fact{predicate, shown[1:]}.String()
}

func (e *evaluator) showConstraint(c *constraint, env bindings) string {
	return c.format(func(leftTerm, rightTerm term) (string, string) {
		left, right := e.shown(env.value(leftTerm)), e.shown(env.value(rightTerm))
		if left.sensitive || right.sensitive {
			return hiddenText, hiddenText
		}
		return left.String(), right.String()
	})
}

// A miss is the furthest that one rule got.
type miss struct {
	rule    *rule
	reached int // how many of its conditions held
	text    string
	goal    *goal // if what failed is a fact
}

// note keeps the first failure that got furthest. A nil m keeps nothing.
func (m *miss) note(reached int, describe func() miss) {
	if m != nil && (m.text == "" || reached > m.reached) {
		failure := describe()
		m.reached, m.text, m.goal = reached, failure.text, failure.goal
	}
}

func (m *miss) remaining() int { return len(m.rule.premises) + len(m.rule.checks) - m.reached }

// noteMissingFact is called before a premise is tried. If that succeeds, a
// later failure gets further and takes its place.
func (e *evaluator) noteMissingFact(a *attempt, index int, g goal) {
	a.nearest.note(index, func() miss {
		text := e.showFact(g.predicate, g.values)
		if g.direct {
			text += " without delegation"
		}
		return miss{text: text, goal: &g}
	})
}

const maxMissing = 16

// missing lists the conditions at which the rules for the request stopped.
func (e *evaluator) missing() []string {
	e.steps = 0
	lines := e.appendMissing(nil, e.request, map[string]bool{})
	if len(lines) == 0 {
		return []string{e.showFact(e.request.predicate, e.request.values) + "  (no statement matches)"}
	}
	return lines
}

// appendMissing follows each missing fact with what its own rules lack.
func (e *evaluator) appendMissing(lines []string, g goal, listed map[string]bool) []string {
	var misses []*miss
	rules := e.candidates(g)
	for r := rules.next(); r != nil && e.step(); r = rules.next() {
		m := &miss{rule: r}
		if r.fits(g) && !e.try(&attempt{rule: r, goal: g, nearest: m}) && m.text != "" {
			misses = append(misses, m)
			e.memory += entryBytes + len(m.text)
		}
	}
	slices.SortStableFunc(misses, func(a, b *miss) int { return a.remaining() - b.remaining() })
	for _, m := range misses {
		if len(lines) == maxMissing || listed[m.text] {
			continue
		}
		listed[m.text] = true
		lines = append(lines, m.text+"  (needed by "+m.rule.Position().String()+")")
		if m.goal != nil {
			lines = e.appendMissing(lines, *m.goal, listed)
		}
	}
	return lines
}
