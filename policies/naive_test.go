package policies_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	. "capsule.example/capsule/policies"
)

// This file is a second evaluator that shares no code with the first. It tries
// every substitution in SecPAL's two deduction rules until nothing new follows:
//
//	(cond)    A says F if F1…Fn, c    D ⊨ A says Fiθ for each i    cθ holds
//	          ⇒ D ⊨ A says Fθ
//	(can say) ∞ ⊨ A says B can say F    0 ⊨ B says F
//	          ⇒ ∞ ⊨ A says F
//
// With each fact it keeps every cost at which the budgets can pay for a proof.

var (
	naivePrincipals = []string{"alice", "bob", "carol"}
	naiveDomain     = []string{"alice", "bob", "carol", "-1", "1", "2"}
	naiveVariables  = []string{"$x", "$y", "$z"}
	naiveBudgets    = [...]string{"first", "second"}
	naiveLimits     = cost{3, 2}
)

type cost [len(naiveBudgets)]int

type naiveFact struct{ delegate, predicate, first, second string }

func (f naiveFact) String() string {
	text := f.predicate + "(" + strings.TrimSuffix(f.first+", "+f.second, ", ") + ")"
	if f.delegate != "" {
		return f.delegate + " can say " + text
	}
	return text
}

type substitution [3]string

func (s substitution) term(t string) string {
	if i := slices.Index(naiveVariables, t); i >= 0 {
		return s[i]
	}
	return t
}

func (s substitution) fact(f naiveFact) naiveFact {
	return naiveFact{s.term(f.delegate), f.predicate, s.term(f.first), s.term(f.second)}
}

// A naiveConstraint says separately whether it is surely true and surely false.
type naiveConstraint struct {
	text    string
	verdict func(substitution) (isTrue, isFalse bool)
}

type naiveSpend struct {
	budget int
	amount string
}

type naiveStatement struct {
	speaker     string
	head        naiveFact
	conditions  []naiveFact
	constraints []naiveConstraint
	spends      []naiveSpend
}

func (s naiveStatement) String() string {
	var conditions []string
	for _, c := range s.constraints {
		conditions = append(conditions, c.text)
	}
	for _, f := range s.conditions {
		conditions = append(conditions, f.String())
	}
	text := s.speaker + " says " + s.head.String()
	if len(conditions) > 0 {
		text += " if " + strings.Join(conditions, ", ")
	}
	for _, spend := range s.spends {
		text += fmt.Sprintf(" state %s = %d spend %s", naiveBudgets[spend.budget], naiveLimits[spend.budget], spend.amount)
	}
	return text + ".\n"
}

type judgement struct {
	delegation bool // D is ∞
	speaker    string
	fact       naiveFact
}

type costs map[cost]bool

func sums(left, right costs) costs {
	total := costs{}
	for a := range left {
		for b := range right {
			if sum := (cost{a[0] + b[0], a[1] + b[1]}); sum[0] <= naiveLimits[0] && sum[1] <= naiveLimits[1] {
				total[sum] = true
			}
		}
	}
	return total
}

// instances returns the ground statements whose constraints hold, with their own costs.
func instances(s naiveStatement) (ground []naiveStatement, prices []costs) {
	seen := map[substitution]bool{}
	text, n := s.String(), len(naiveDomain)
	for i := range n * n * n {
		theta := substitution{naiveDomain[i%n], naiveDomain[i/n%n], naiveDomain[i/n/n]}
		for j, variable := range naiveVariables {
			if !strings.Contains(text, variable) {
				theta[j] = ""
			}
		}
		holds := !seen[theta]
		seen[theta] = true
		for _, c := range s.constraints {
			isTrue, _ := c.verdict(theta)
			holds = holds && isTrue
		}
		var price cost
		for _, spend := range s.spends {
			amount, err := strconv.Atoi(theta.term(spend.amount))
			holds = holds && err == nil && amount >= 0
			price[spend.budget] += amount
		}
		if !holds {
			continue
		}
		g := naiveStatement{speaker: s.speaker, head: theta.fact(s.head)}
		for _, c := range s.conditions {
			g.conditions = append(g.conditions, theta.fact(c))
		}
		seconds := []string{g.head.second}
		if g.head.predicate == "CanHost" && g.head.second == "" {
			seconds = append(seconds, naiveDomain...) // It leaves out a trailing argument.
		}
		for _, g.head.second = range seconds {
			ground, prices = append(ground, g), append(prices, sums(costs{price: true}, costs{{}: true}))
		}
	}
	return ground, prices
}

func deduce(statements []naiveStatement) map[judgement]costs {
	var ground []naiveStatement
	var prices []costs
	for _, s := range statements {
		g, p := instances(s)
		ground, prices = append(ground, g...), append(prices, p...)
	}
	known := map[judgement]costs{}
	for grew := true; grew; {
		grew = false
		learn := func(j judgement, found costs) {
			if len(found) > 0 && known[j] == nil {
				known[j] = costs{}
			}
			before := len(known[j])
			maps.Copy(known[j], found)
			grew = grew || len(known[j]) > before
		}
		for i, s := range ground { // (cond)
			for _, delegation := range []bool{false, true} {
				total := prices[i]
				for _, c := range s.conditions {
					total = sums(total, known[judgement{delegation, s.speaker, c}])
				}
				learn(judgement{delegation, s.speaker, s.head}, total)
			}
		}
		for j, price := range known { // (can say)
			if delegate := j.fact.delegate; j.delegation && delegate != "" {
				j.fact.delegate = ""
				learn(j, sums(price, known[judgement{false, delegate, j.fact}]))
			}
		}
	}
	return known
}

type generator struct{ *rand.Rand }

func (g generator) pick(lists ...[]string) string {
	all := slices.Concat(lists...)
	return all[g.IntN(len(all))]
}

func (g generator) fact(variables []string) naiveFact {
	term := func() string { return g.pick(naiveDomain, variables, variables, variables) }
	f := naiveFact{predicate: g.pick([]string{"P", "P", "Q", "R", "R", "CanHost"}), first: term()}
	if f.predicate == "R" || f.predicate == "CanHost" && g.IntN(2) == 0 {
		f.second = term()
	}
	return f
}

func (g generator) constraint(variables []string, depth int) naiveConstraint {
	if depth > 0 && g.IntN(2) == 0 {
		a, b, op := g.constraint(variables, depth-1), g.constraint(variables, depth-1), g.pick([]string{"and", "or", "not"})
		text := fmt.Sprintf("(%s %s %s)", a.text, op, b.text)
		if op == "not" {
			text = "not " + a.text
		}
		return naiveConstraint{text, func(s substitution) (bool, bool) {
			aTrue, aFalse := a.verdict(s)
			bTrue, bFalse := b.verdict(s)
			switch op {
			case "and":
				return aTrue && bTrue, aFalse || bFalse
			case "or":
				return aTrue || bTrue, aFalse && bFalse
			}
			return aFalse, aTrue
		}}
	}
	left, right := g.pick(variables, []string{"1"}), g.pick(naiveDomain, variables)
	op := g.pick([]string{"<", "<=", ">", ">=", "==", "!=", "!="})
	return naiveConstraint{left + " " + op + " " + right, func(s substitution) (bool, bool) {
		a, aErr := strconv.Atoi(s.term(left))
		b, bErr := strconv.Atoi(s.term(right))
		same := s.term(left) == s.term(right)
		meaningful := aErr == nil && bErr == nil || aErr != nil && bErr != nil && (op == "==" || op == "!=")
		holds := op == "<" && a < b || op == "<=" && a <= b || op == ">" && a > b || op == ">=" && a >= b ||
			op == "==" && same || op == "!=" && !same
		return meaningful && holds, meaningful && !holds
	}}
}

func (g generator) statement() naiveStatement {
	s := naiveStatement{speaker: g.pick(naivePrincipals, []string{"alice", "alice"})}
	var bound []string
	bind := func(terms ...string) {
		bound = append(bound, slices.DeleteFunc(terms, func(t string) bool { return !strings.HasPrefix(t, "$") })...)
	}
	for range max(g.IntN(4)-1, 0) {
		if f := g.fact(naiveVariables); f.predicate != "CanHost" {
			s.conditions = append(s.conditions, f)
			bind(f.first, f.second)
		}
	}
	given := slices.Clone(bound)
	s.head = g.fact(naiveVariables)
	if g.IntN(4) == 0 {
		s.head.delegate = g.pick(naivePrincipals, naiveVariables[:2])
	}
	for s.head.delegate == "" && s.head.predicate != "CanHost" {
		if s.head = g.fact(bound); s.head.predicate != "CanHost" {
			break
		}
	}
	if s.head.predicate == "CanHost" {
		bind(s.head.first, s.head.second)
		given = slices.Clone(bound)
	}
	if f := g.fact(given); f.predicate == "CanHost" { // only ever asked with its arguments given
		s.conditions = slices.Insert(s.conditions, 0, f)
	}
	bind(s.head.delegate, s.head.first, s.head.second)
	if g.IntN(4) == 0 {
		s.constraints = append(s.constraints, g.constraint(bound, 2))
	}
	for s.speaker == "alice" && g.IntN(4) == 0 && len(s.spends) < 3 {
		s.spends = append(s.spends, naiveSpend{g.IntN(len(naiveBudgets)), g.pick([]string{"0", "1", "1", "2"}, bound)})
	}
	return s
}

func TestAgreesWithDeductionRules(t *testing.T) {
	var questions []naiveFact
	for _, a := range naiveDomain {
		for _, predicate := range []string{"P", "Q", "CanHost"} {
			questions = append(questions, naiveFact{"", predicate, a, ""})
		}
		for _, b := range naiveDomain {
			questions = append(questions, naiveFact{"", "R", a, b}, naiveFact{"", "CanHost", a, b})
		}
	}
	var allowed, delegated, charged int
	for seed := range uint64(250) {
		g := generator{rand.New(rand.NewPCG(seed, 0))}
		var statements []naiveStatement
		var text strings.Builder
		for range 5 + g.IntN(45) {
			statements = append(statements, g.statement())
			text.WriteString(statements[len(statements)-1].String())
		}
		policy, known := compile(t, Format(parse(t, text.String()))), deduce(statements)
		for _, speaker := range naivePrincipals[:2] {
			for _, fact := range questions {
				request := query(speaker + " says " + fact.String())
				request.Explain = seed%8 == 0
				d, want := must(policy.Decide(request)), known[judgement{true, speaker, fact}]
				var price cost
				for _, c := range d.Charges {
					price[slices.Index(naiveBudgets[:], c.Budget)] = must(strconv.Atoi(c.Amount.String()))
				}
				if d.Allowed != (len(want) > 0) || d.Allowed && !want[price] || d.Allowed != (d.Reason == "") {
					t.Fatalf("seed %d, %s says %s: got %q, want costs %v\n%s", seed, speaker, fact, outcome(d), want, &text)
				}
				if d.Allowed {
					allowed++
					charged += min(len(d.Charges), 1)
					delegated += 1 - min(len(known[judgement{false, speaker, fact}]), 1)
				}
			}
		}
	}
	t.Logf("%d allowed, %d only by delegation, %d with charges", allowed, delegated, charged)
	if min(delegated, charged) < 250 {
		t.Error("the generator no longer covers delegation and budgets")
	}
}

// Dense cycles are where tabling goes wrong, and random policies have few.
func TestMutualRecursionAgreesWithDeductionRules(t *testing.T) {
	predicates := []string{"R", "S", "T"}
	for seed := range uint64(80) {
		g := generator{rand.New(rand.NewPCG(seed, 1))}
		link := func(from, to string) naiveFact { return naiveFact{"", g.pick(predicates), from, to} }
		var statements []naiveStatement
		var text strings.Builder
		for i := range 14 {
			s := naiveStatement{speaker: "alice", head: link(g.pick(naiveDomain), g.pick(naiveDomain))}
			switch g.IntN(6) {
			case 0:
				s.head, s.conditions = link("$x", "$y"), []naiveFact{link("$y", "$x")}
			case 1, 2:
				s.head, s.conditions = link("$x", "$z"), []naiveFact{link("$x", "$y"), link("$y", "$z")}
			}
			if i == 0 {
				s.spends = []naiveSpend{{g.IntN(len(naiveBudgets)), "1"}}
			}
			statements = append(statements, s)
			text.WriteString(s.String())
		}
		policy, known := compile(t, text.String()), deduce(statements)
		for range 12 {
			fact := link(g.pick(naiveDomain), g.pick(naiveDomain))
			d := must(policy.Decide(query("alice says " + fact.String())))
			if want := known[judgement{true, "alice", fact}]; d.Allowed != (len(want) > 0) {
				t.Fatalf("seed %d, %s: got %q, want costs %v\n%s", seed, fact, outcome(d), want, &text)
			}
		}
	}
}
