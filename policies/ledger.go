package policies

import (
	"fmt"
	"maps"
	"slices"
	"time"
)

// Ledger remembers what was spent and shared out of each budget, by name,
// through any change of policy. The zero value is an empty ledger. It is not
// safe for concurrent use; copy it with [Ledger.Clone].
type Ledger struct{ state ledgerState }

const ledgerVersion = 1

type ledgerState struct {
	Accounts map[string]account `cbor:"1,keyasint,omitempty"`
	Child    bool               `cbor:"2,keyasint,omitempty"` // allotments apply, and a name without one has nothing
	Frozen   bool               `cbor:"3,keyasint,omitempty"`
}

// BudgetStatus is the state of one budget in one copy of a capsule.
type BudgetStatus struct {
	Name   string `json:"name"`
	Limit  Number `json:"limit"` // for this copy in each period, after shares
	Left   Number `json:"left"`
	Per    Period `json:"per"`
	Shared Number `json:"shared"` // set aside for children in each period
	Frozen bool   `json:"frozen"`
}

// Clone returns an independent copy. A nil ledger gives an empty one.
func (l *Ledger) Clone() *Ledger {
	if l == nil {
		return &Ledger{}
	}
	clone := *l
	clone.state.Accounts = maps.Clone(l.state.Accounts)
	return &clone
}

func (l *Ledger) store(name string, a account) {
	if l.state.Accounts == nil {
		l.state.Accounts = map[string]account{}
	}
	l.state.Accounts[name] = a
}

func (l *Ledger) frozen(a *account) bool { return l.state.Frozen && !a.Thawed }

// rooms returns the room under the policy's budget and under the allotment.
// They are the same unless l is a child's.
func (l *Ledger) rooms(a *account, b Budget, now time.Time) (declared, allotted room) {
	declared = a.roomUnder(allotment{Per: b.Per, Limit: b.Limit.micros}, now)
	if !l.state.Child {
		return declared, declared
	}
	return declared, a.roomUnder(a.Allotment, now)
}

func (l *Ledger) left(b Budget, now time.Time) int64 {
	if l == nil {
		return b.Limit.micros
	}
	return l.status(b, now).Left.micros
}

func (l *Ledger) status(b Budget, now time.Time) BudgetStatus {
	a := l.state.Accounts[b.Name]
	declared, allotted := l.rooms(&a, b, now)
	tighter := allotted
	if declared.left < allotted.left {
		tighter = declared
	}
	if declared.per == allotted.per {
		tighter.limit = min(declared.limit, allotted.limit)
	}
	if l.frozen(&a) {
		tighter.left = 0
	}
	return BudgetStatus{
		Name: b.Name, Limit: Number{tighter.limit}, Left: Number{tighter.left}, Per: tighter.per,
		Shared: Number{min(tighter.shared, maxMicros)}, Frozen: l.frozen(&a),
	}
}

// Status returns the state of each of the policy's budgets, sorted by name.
func (l *Ledger) Status(policy *Policy, now time.Time) []BudgetStatus {
	if l == nil {
		l = &Ledger{}
	}
	statuses := make([]BudgetStatus, 0, len(policy.budgets))
	for _, b := range policy.Budgets() {
		statuses = append(statuses, l.status(b, now))
	}
	return statuses
}

// Spend records the charges of a [Decision] that was made with this ledger as
// it now stands. It ignores amounts that are not positive.
func (l *Ledger) Spend(charges []Charge, now time.Time) {
	for _, charge := range charges {
		if charge.Amount.micros <= 0 {
			continue
		}
		a := l.state.Accounts[charge.Budget]
		for per := range a.Spent {
			a.Spent[per].add(Period(per).start(now), charge.Amount.micros)
		}
		l.store(charge.Budget, a)
	}
}

// Refund undoes one Spend, in the periods in which it still counts.
func (l *Ledger) Refund(charges []Charge, spentAt time.Time) {
	for _, charge := range charges {
		a, exists := l.state.Accounts[charge.Budget]
		forgiven := a.GrantedAt != 0 && spentAt.UnixMicro() < a.GrantedAt
		if !exists || forgiven || charge.Amount.micros <= 0 {
			continue
		}
		for per := range a.Spent {
			if w := &a.Spent[per]; w.Start == Period(per).start(spentAt) && w.Amount != endless {
				w.Amount = max(w.Amount-charge.Amount.micros, 0)
			}
		}
		l.store(charge.Budget, a)
	}
}

// Freeze leaves nothing of any budget, present or future, until it is granted
// again. It is for a ledger that may be out of date.
func (l *Ledger) Freeze() {
	l.state.Frozen = true
	for name, a := range l.state.Accounts {
		a.Thawed = false
		l.state.Accounts[name] = a
	}
}

// Grant renews one budget at its owner's word: it thaws, and what was spent is
// forgotten. Shares stay deducted, and a child's allotment stays its ceiling.
func (l *Ledger) Grant(policy *Policy, name string, now time.Time) error {
	if _, declared := policy.budgets[name]; !declared {
		return unknownBudget(name)
	}
	a := l.state.Accounts[name]
	a.Spent, a.Thawed, a.GrantedAt = [periodCount]window{}, true, now.UnixMicro()
	l.store(name, a)
	return nil
}

// SetBack is for a clock that ran ahead and has been set back to now. What was
// spent in periods yet to come counts in the present ones, so no budget has more
// left than it had, and each renews when its period next ends.
func (l *Ledger) SetBack(now time.Time) {
	for name, a := range l.state.Accounts {
		for per := range a.Spent {
			start := Period(per).start(now)
			a.Spent[per].Start = min(a.Spent[per].Start, start)
			// This adds to what is left, so it is dropped and not moved.
			if a.Withheld[per].Start > start {
				a.Withheld[per] = window{}
			}
		}
		a.Allotment.Withheld.Start = min(a.Allotment.Withheld.Start, a.Allotment.Per.start(now))
		a.GrantedAt = min(a.GrantedAt, now.UnixMicro())
		l.state.Accounts[name] = a
	}
}

func unknownBudget(name string) error { return fmt.Errorf("the policy has no budget %q", name) }

// Split moves part of every budget to a new ledger, for a shared copy. A budget
// named in amounts gives that much, now and in each later period; any other
// gives half of its limit and half of what is left. On error l is unchanged.
func (l *Ledger) Split(policy *Policy, now time.Time, amounts map[string]Number) (child *Ledger, err error) {
	for _, name := range slices.Sorted(maps.Keys(amounts)) {
		if _, declared := policy.budgets[name]; !declared {
			return nil, unknownBudget(name)
		}
	}
	parent, child := l.Clone(), &Ledger{ledgerState{Child: true}}
	for _, b := range policy.Budgets() {
		a := l.state.Accounts[b.Name]
		per, limit, left := l.spare(&a, b, now)
		amount, chosen := amounts[b.Name]
		switch {
		case l.frozen(&a) && (!chosen || amount.micros != 0):
			return nil, fmt.Errorf("budget %s is frozen: the owner must grant it before it is shared", b.Name)
		case !chosen:
			limit, left = limit/2, left/2
		case amount.micros < 0 || amount.micros > left:
			return nil, fmt.Errorf("budget %s has %s left to share: ask for an amount from 0 to that", b.Name, Number{left})
		default:
			limit, left = amount.micros, amount.micros
		}
		withheld := window{Start: per.start(now), Amount: limit - left}
		a.Shared[per] = add(a.Shared[per], limit)
		if withheld.Start >= a.Withheld[per].Start {
			a.Withheld[per].add(withheld.Start, withheld.Amount)
		}
		parent.store(b.Name, a)
		child.store(b.Name, account{Allotment: allotment{Per: per, Limit: limit, Withheld: withheld}})
	}
	*l = *parent
	return child, nil
}

// spare returns the most that could be shared out of b: limit in each period,
// of which left in this one. A child shares in the period of its allotment.
func (l *Ledger) spare(a *account, b Budget, now time.Time) (per Period, limit, left int64) {
	declared, allotted := l.rooms(a, b, now)
	per = allotted.per
	if declared.per != per {
		declared.limit = min(declared.limit, declared.left) / overlaps[declared.per][per]
	}
	limit = min(declared.limit, allotted.limit)
	left = min(declared.left, allotted.left, limit)
	if per == Lifetime {
		limit = left
	}
	return per, limit, left
}

// MarshalBinary returns a versioned encoding. Equal ledgers give equal bytes.
func (l Ledger) MarshalBinary() ([]byte, error) { return encodeVersioned(ledgerVersion, l.state) }

// UnmarshalBinary reads what MarshalBinary writes. On error l is unchanged.
func (l *Ledger) UnmarshalBinary(data []byte) error {
	var state ledgerState
	if err := decodeVersioned(data, ledgerVersion, &state); err != nil {
		return fmt.Errorf("budget ledger: %w", err)
	}
	for _, a := range state.Accounts {
		if !a.valid() {
			return fmt.Errorf("budget ledger: %w", errMalformed)
		}
	}
	l.state = state
	return nil
}
