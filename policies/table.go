package policies

import (
	"hash/maphash"
	"math"
	"slices"
)

// A table holds the answers to one goal, in the order that they were found.
type table struct {
	goal     goal
	answers  []*answer
	ground   bool
	complete bool
	pending  int    // its place in tabling.pending, from 1; otherwise 0
	sibling  *table // the one before it with the same hash
}

// tabling finds groups of goals that depend on each other, as in Tarjan's
// algorithm. The first goal of a group tries its rules again until the group
// gains no answer; only then are its tables complete.
type tabling struct {
	tables  map[uint64]*table
	answers map[answerKey]*answer
	pending []*table // visited in this pass, and not complete
	lowest  int      // the first pending table that the current goal has read
	found   int      // answers so far
}

type answerKey struct {
	table *table
	hash  uint64
}

// Sizes for counting memory, with their share of maps and slices.
const (
	valueBytes  = 32
	chargeBytes = 48
	entryBytes  = 192
)

var hashSeed = maphash.MakeSeed()

func (e *evaluator) hash(predicate string, values []Value) uint64 {
	const multiplier = 1099511628211 // FNV's prime
	sum := maphash.String(hashSeed, predicate)
	for _, v := range values {
		v.sensitive = false
		sum = sum*multiplier + maphash.Comparable(hashSeed, v)
		e.steps += len(v.text) / bytesPerStep
	}
	e.steps += len(values) / 4
	return sum
}

func (e *evaluator) tableFor(g goal) *table {
	hash := e.hash(g.predicate, g.values)
	for t := e.tables[hash]; t != nil; t = t.sibling {
		if t.goal.direct == g.direct && t.goal.predicate == g.predicate &&
			slices.EqualFunc(t.goal.values, g.values, Value.identical) {
			return t
		}
	}
	if e.tables == nil {
		e.tables, e.answers = map[uint64]*table{}, map[answerKey]*answer{}
	}
	t := &table{
		goal:    goal{g.predicate, slices.Clone(g.values), g.direct},
		ground:  isGround(g.values),
		sibling: e.tables[hash],
	}
	e.tables[hash] = t
	e.memory += entryBytes + len(g.values)*valueBytes
	return t
}

// solve returns g's table: complete, unless g depends on a goal that is still open.
func (e *evaluator) solve(g goal) *table {
	t := e.tableFor(g)
	if !e.step() || t.complete {
		return t
	}
	if t.pending > 0 {
		e.lowest = min(e.lowest, t.pending)
		return t
	}
	outer := e.lowest
	e.pending = append(e.pending, t)
	place := len(e.pending)
	t.pending = place
	for {
		found := e.found
		e.lowest = math.MaxInt
		switch settled := e.tryRules(t.goal, t); {
		case settled:
			e.release(place-1, false)
		case e.lowest < place:
			outer = min(outer, e.lowest)
		case e.lowest == place && e.found > found:
			e.release(place, false)
			continue
		default:
			e.release(place-1, true)
		}
		e.lowest = outer
		return t
	}
}

// release takes all but the first keep tables off the pending list. Those that
// are not complete keep their answers, and are tried again when next asked for.
func (e *evaluator) release(keep int, complete bool) {
	for _, t := range e.pending[keep:] {
		t.pending, t.complete = 0, t.complete || complete
	}
	e.pending = e.pending[:keep]
}

// record adds found to a's table, unless an earlier proof of the same fact costs
// no more. Going round a cycle never lowers a cost, so that ends recursion.
func (e *evaluator) record(a *attempt, found answer) {
	t := a.table
	key := answerKey{t, e.hash("", found.values)}
	for earlier := e.answers[key]; earlier != nil; earlier = earlier.sibling {
		e.steps += 1 + len(earlier.charges)
		if slices.EqualFunc(earlier.values, found.values, Value.identical) && earlier.noWorseThan(&found) {
			return
		}
	}
	kept := found
	kept.values, kept.how, kept.sibling = slices.Clone(found.values), e.derive(a), e.answers[key]
	e.answers[key] = &kept
	t.answers = append(t.answers, &kept)
	t.complete = t.ground && len(found.charges) == 0 && found.excuse == ""
	e.found++
	e.memory += entryBytes + len(found.values)*valueBytes + len(found.charges)*chargeBytes + len(found.excuse)
}

func (a *answer) noWorseThan(other *answer) bool {
	if a.excuse != "" && other.excuse == "" {
		return false
	}
	rest := other.charges
	for _, charge := range a.charges {
		for len(rest) > 0 && rest[0].Budget < charge.Budget {
			rest = rest[1:]
		}
		if len(rest) == 0 || rest[0].Budget != charge.Budget || rest[0].Amount.micros < charge.Amount.micros {
			return false
		}
	}
	return true
}
