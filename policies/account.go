package policies

import "time"

// Amounts in an account are millionths from 0 to endless. A sum that reaches
// endless stays there, which leaves nothing of any budget.
const endless = maxMicros + 1

func add(a, b int64) int64 { return min(a+b, endless) }

func multiply(a, b int64) int64 {
	if a != 0 && b > endless/a {
		return endless
	}
	return a * b
}

// A window is an amount that counts in one calendar period.
type window struct {
	_      struct{} `cbor:",toarray"`
	Start  int64    // Unix time
	Amount int64
}

// at returns what counts in the period that begins at start. A clock that went
// back finds the later period's amount, so it renews nothing.
func (w window) at(start int64) int64 {
	if start > w.Start {
		return 0
	}
	return w.Amount
}

func (w *window) add(start, amount int64) {
	if w.Amount == 0 || start > w.Start {
		*w = window{Start: start}
	}
	w.Amount = add(w.Amount, amount)
}

// An allotment is the most that a shared copy may spend of one budget.
type allotment struct {
	_        struct{} `cbor:",toarray"`
	Per      Period
	Limit    int64
	Withheld window // of Limit, in the period of the share: the parent had spent it
}

// An account is the history of one budget name. It keeps every period at once,
// so it does not depend on what the policy says today.
type account struct {
	Spent     [periodCount]window `cbor:"1,keyasint"`
	Shared    [periodCount]int64  `cbor:"2,keyasint"` // the limits given to children
	Withheld  [periodCount]window `cbor:"3,keyasint"` // from those limits
	Allotment allotment           `cbor:"4,keyasint"` // counts only in a child's ledger
	Thawed    bool                `cbor:"5,keyasint"` // granted since the last freeze
	GrantedAt int64               `cbor:"6,keyasint"` // Unix microseconds
}

// room is what one ceiling, a budget or an allotment, leaves to this copy.
type room struct {
	per    Period
	shared int64 // the most that children can spend in any one period
	limit  int64 // for each period to come
	left   int64 // in this period
}

func (a *account) roomUnder(ceiling allotment, now time.Time) room {
	r := room{per: ceiling.Per}
	var withheld int64
	for per, shared := range a.Shared {
		r.shared = add(r.shared, multiply(shared, overlaps[r.per][per]))
		if w := a.Withheld[per]; w.Amount > 0 && w.Start == Period(per).start(now) {
			withheld += w.Amount
		}
	}
	if r.shared == endless {
		return r
	}
	start := r.per.start(now)
	r.limit = max(ceiling.Limit-r.shared, 0)
	r.left = max(ceiling.Limit-ceiling.Withheld.at(start)-a.Spent[r.per].at(start)-(r.shared-withheld), 0)
	return r
}

// valid holds for every account that the ledger's methods can produce.
func (a *account) valid() bool {
	inRange := func(amount, most int64) bool { return 0 <= amount && amount <= most }
	for per := range periodCount {
		if !inRange(a.Spent[per].Amount, endless) || !inRange(a.Shared[per], endless) ||
			!inRange(a.Withheld[per].Amount, a.Shared[per]) {
			return false
		}
	}
	return a.Allotment.Per < periodCount && inRange(a.Allotment.Limit, maxMicros) &&
		inRange(a.Allotment.Withheld.Amount, a.Allotment.Limit)
}
