package policies

import (
	"math/bits"
	"slices"
	"strings"
	"time"
)

// A goal asks which instances of a fact hold. values[0] is the speaker, and a
// zero Value is one to be found.
type goal struct {
	predicate string
	values    []Value
	direct    bool // no delegation may be used: SecPAL's depth 0
}

// An answer is an instance of a goal and what its proof costs.
type answer struct {
	values  []Value
	charges []Charge
	height  int
	excuse  string      // what a lenient search overlooked to get here
	how     *derivation // only when explaining
	sibling *answer     // the one before it with the same hash
}

// bindings holds the value of each of a rule's variables, by slot.
type bindings []Value

func (env bindings) value(t term) Value {
	if t.kind == kindVariable {
		return env[t.number]
	}
	return t.Value
}

func (env bindings) unbind(slots uint64) {
	for ; slots != 0; slots &= slots - 1 {
		env[bits.TrailingZeros64(slots)] = Value{}
	}
}

// An attempt is one rule being tried for one goal.
type attempt struct {
	rule    *rule
	goal    goal
	table   *table // receives the answers; nil for the request itself
	env     bindings
	used    int    // where the answers to its premises start in evaluator.used
	excuse  string // as in answer
	nearest *miss  // only when looking for what is missing
}

// An evaluator does one search: top-down resolution, with the answers to each
// goal kept in a table so that recursion ends.
type evaluator struct {
	policy    *Policy
	presented []*Presented
	ledger    *Ledger
	now       time.Time
	explain   bool
	request   goal
	overlook  obstacle // what a lenient search lets pass

	result    answer
	usedTime  bool
	obstacles obstacle // that stopped some attempt
	err       error

	steps, depth, memory int

	tabling
	used       []*answer // for the premises of the open attempts
	stack      []Value   // their bindings and goals
	firstStack [24]Value // enough for most requests
}

// bytesPerStep makes long strings count for the time that they take.
const bytesPerStep = 256

func (e *evaluator) start(p *Policy, request *Request) {
	e.policy, e.presented, e.ledger = p, request.Presented, request.Ledger
	e.now, e.explain = request.Now, request.Explain
	e.stack = e.firstStack[:0]
	values := e.push(1 + len(request.Fact.Args))
	values[speakerTerm] = request.Speaker
	if request.Speaker.kind == kindNone {
		values[speakerTerm] = p.owner
	}
	for i, arg := range request.Fact.Args {
		if arg.kind == kindNone {
			arg = OpaqueValue() // never a wildcard
		}
		values[1+i] = arg
	}
	e.request = goal{predicate: request.Fact.Name, values: values}
}

// push returns count zero Values, which last until they are popped.
func (e *evaluator) push(count int) []Value {
	base := len(e.stack)
	if base+count > cap(e.stack) {
		// Open attempts keep the old array, so there is nothing to copy.
		e.stack = make([]Value, base, 2*(base+count))
		e.memory += cap(e.stack) * valueBytes
	}
	e.stack = e.stack[:base+count]
	clear(e.stack[base:])
	return e.stack[base:]
}

func (e *evaluator) pop(values []Value) { e.stack = e.stack[:len(e.stack)-len(values)] }

// step counts one step and reports whether the search may go on.
func (e *evaluator) step() bool {
	switch e.steps++; {
	case e.err != nil:
	case e.steps > maxSteps:
		e.err = limitError(maxSteps, "steps of evaluation")
	case e.depth > maxDepth:
		e.err = limitError(maxDepth, "conditions open at once in evaluation")
	case e.memory > maxMemory:
		e.err = limitError(maxMemory, "bytes of memory in evaluation")
	}
	return e.err == nil
}

// prove reports whether the request holds, and leaves its proof in e.result.
func (e *evaluator) prove() bool { return e.tryRules(e.request, nil) && e.err == nil }

func (e *evaluator) candidates(g goal) candidates {
	constant, open := e.policy.predicates[g.predicate].narrow(g.values)
	return candidates{constant, open, e.presented}
}

// tryRules adds to t what each rule proves of g. Like try, join and conclude,
// it returns true to end the search for g: it is settled, or a limit was reached.
func (e *evaluator) tryRules(g goal, t *table) (done bool) {
	rules := e.candidates(g)
	for r := rules.next(); r != nil; r = rules.next() {
		if !e.step() || r.fits(g) && e.try(&attempt{rule: r, goal: g, table: t}) {
			return true
		}
	}
	return false
}

func (r *rule) fits(g goal) bool {
	omitted := len(g.values) - len(r.head.terms)
	return r.head.predicate == g.predicate &&
		(omitted == 0 || omitted > 0 && isRequest(g.predicate)) &&
		(!g.direct || !r.delegates())
}

func (e *evaluator) try(a *attempt) (done bool) {
	a.env, a.used = e.push(a.rule.variables), len(e.used)
	if _, matches := e.unify(a.rule.head.terms, a.goal.values, a.env, nil); matches && e.inForce(a) {
		done = e.join(a, 0)
	}
	e.pop(a.env)
	return done
}

// unify matches terms with the known values, and returns the slots that it
// bound. It skips the places that asked, if given, had already filled.
func (e *evaluator) unify(terms []term, values []Value, env bindings, asked []Value) (bound uint64, matches bool) {
	e.steps += len(terms) / 4
	for i := range terms {
		if values[i].kind == kindNone || asked != nil && asked[i].kind != kindNone {
			continue
		}
		current := env.value(terms[i])
		e.steps += min(len(current.text), len(values[i].text)) / bytesPerStep
		if current.kind == kindNone {
			env[terms[i].number] = values[i]
			bound |= terms[i].variables()
		} else if !current.equals(values[i]) {
			return bound, false
		}
	}
	return bound, true
}

// inForce reports whether a's statement has not expired.
func (e *evaluator) inForce(a *attempt) bool {
	if a.rule.expires.IsZero() {
		return true
	}
	e.usedTime = true
	if !e.now.IsZero() && e.now.Before(a.rule.expires) {
		return true
	}
	if !e.overlooks(unmetCondition) && a.nearest == nil {
		return false
	}
	a.excuse = "a presented statement expired at " + a.rule.expires.UTC().Format(time.RFC3339)
	a.nearest.note(0, func() miss { return miss{text: a.excuse} })
	return a.nearest == nil
}

// instantiate pushes terms under a's bindings. With trailing, it adds the
// arguments of a's goal that the rule leaves out.
func (e *evaluator) instantiate(a *attempt, terms []term, trailing bool) []Value {
	count := len(terms)
	if trailing {
		count = len(a.goal.values)
	}
	values := e.push(count)
	if trailing {
		copy(values, a.goal.values)
	}
	for i, t := range terms {
		values[i] = a.env.value(t)
	}
	return values
}

// join proves a's premises from the given one on, in every way.
func (e *evaluator) join(a *attempt, index int) (done bool) {
	if index == len(a.rule.premises) {
		return e.conclude(a)
	}
	e.depth++
	p := &a.rule.premises[index]
	asked := e.instantiate(a, p.terms, p.delegated)
	t := e.solve(goal{p.predicate, asked, a.goal.direct || p.delegated})
	if a.nearest != nil {
		e.noteMissingFact(a, index, t.goal)
	}
	// A recursive rule may add answers while they are being read.
	for i := 0; i < len(t.answers) && !done && e.step(); i++ {
		bound, matches := e.unify(p.terms, t.answers[i].values, a.env, asked)
		if matches {
			e.used = append(e.used[:a.used+index], t.answers[i])
			done = e.join(a, index+1)
		}
		a.env.unbind(bound)
	}
	e.used = e.used[:a.used+index]
	e.pop(asked)
	e.depth--
	return done || e.err != nil
}

// conclude checks the constraints and budgets of an attempt whose premises hold.
func (e *evaluator) conclude(a *attempt) (done bool) {
	found := answer{excuse: a.excuse}
	if !e.checkConstraints(a, &found) || !e.checkBudgets(a, &found) {
		return false
	}
	for _, premise := range e.used[a.used:] {
		found.height = max(found.height, premise.height+1)
		if found.excuse == "" {
			found.excuse = premise.excuse
		}
	}
	if found.height > maxHeight {
		e.err = limitError(maxHeight, "levels in a proof")
		return true
	}
	if a.table == nil {
		found.values, found.how = a.goal.values, e.derive(a)
		e.result = found
		return true
	}
	found.values = e.instantiate(a, a.rule.head.terms, true)
	// A rule that counts on the request for a value, and got none, proves nothing.
	if isGround(found.values) {
		e.record(a, found)
	}
	e.pop(found.values)
	return a.table.complete
}

func isGround(values []Value) bool {
	return !slices.ContainsFunc(values, func(v Value) bool { return v.kind == kindNone })
}

func (e *evaluator) checkConstraints(a *attempt, found *answer) bool {
	for i, check := range a.rule.checks {
		if e.test(check, a.env) == yes {
			continue
		}
		if a.nearest != nil {
			a.nearest.note(len(a.rule.premises)+i, func() miss { return miss{text: e.showConstraint(check, a.env)} })
		}
		if !e.overlooks(unmetCondition) || !e.mayDisclose(a, check) {
			return false
		}
		if found.excuse == "" {
			found.excuse = "the condition " + check.String() + " does not hold"
			e.steps += len(found.excuse) / 8
		}
	}
	return true
}

// checkBudgets adds up what a and its premises spend, and reports whether that
// much is left. Spending is never negative, so a proof that fails here could
// not be part of one that passes.
func (e *evaluator) checkBudgets(a *attempt, found *answer) bool {
	for _, premise := range e.used[a.used:] {
		for _, charge := range premise.charges {
			found.charges = addCharge(found.charges, charge)
			e.steps++
		}
	}
	for _, state := range a.rule.states {
		e.steps++
		amount := a.env.value(state.spend)
		if amount.kind == kindNumber && amount.number >= 0 {
			found.charges = addCharge(found.charges, Charge{state.Name, Number{amount.number}})
		} else if !e.excuseBudget(a, found, state.Name, "can only be charged a number that is 0 or more") {
			return false
		}
	}
	for _, charge := range found.charges {
		if left := e.ledger.left(e.policy.budgets[charge.Budget], e.now); charge.Amount.micros > left {
			return e.excuseBudget(a, found, charge.Budget, "has "+Number{left}.String()+" left")
		}
	}
	return true
}

// excuseBudget reports whether the search overlooks that a budget cannot pay.
func (e *evaluator) excuseBudget(a *attempt, found *answer, budget, problem string) bool {
	text := "budget " + budget + " " + problem
	a.nearest.note(len(a.rule.premises)+len(a.rule.checks), func() miss { return miss{text: text} })
	if found.excuse == "" {
		found.excuse = text
	}
	found.charges = nil
	return e.overlooks(shortBudget)
}

// addCharge keeps charges sorted, with one entry a budget and none of zero.
func addCharge(charges []Charge, charge Charge) []Charge {
	if charge.Amount.micros == 0 {
		return charges
	}
	i, exists := slices.BinarySearchFunc(charges, charge.Budget, func(c Charge, name string) int {
		return strings.Compare(c.Budget, name)
	})
	if !exists {
		return slices.Insert(charges, i, charge)
	}
	charges[i].Amount.micros = add(charges[i].Amount.micros, charge.Amount.micros)
	return charges
}
