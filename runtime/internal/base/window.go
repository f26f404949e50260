package base

import (
	"cmp"
	"encoding/binary"
	"slices"

	"capsule.example/capsule/runtime/internal/direct"
	"capsule.example/capsule/runtime/internal/store"
	"capsule.example/capsule/runtime/wire"
)

// The window within which a repeated call gets its first answer.
const (
	// windowCalls is the number of ids kept. The newer half stays whoever calls.
	// In the older half, a caller that holds more than its share gives way first.
	windowCalls = 4096
	// Answers over smallAnswer bytes share windowBytes, the oldest going first.
	// The id outlives its answer, so the call still does not run again.
	smallAnswer = 128
	windowBytes = 512 << 10
	// maxWindowSize is about the most that tableCalls can take.
	maxWindowSize = windowCalls*512 + windowBytes
)

// callRecord is a row of tableCalls.
type callRecord struct {
	// Order is at least the capsule's mark when the call came, and grows with each.
	Order wire.Mark   `cbor:"1,keyasint"`
	Args  wire.Digest `cbor:"2,keyasint"`
	// Pending is set on a proxy call with no outcome.
	Pending bool        `cbor:"3,keyasint,omitempty"`
	Answer  []byte      `cbor:"4,keyasint,omitempty"`
	Error   *wire.Error `cbor:"5,keyasint,omitempty"`
}

// encode is wire.Encode, made quick for a call that succeeds.
func (r callRecord) encode() []byte {
	if r.Error != nil {
		return wire.Encode(r)
	}
	const envelope = 56
	e := direct.NewStruct(envelope + len(r.Answer))
	e.Field(1).Uint(uint64(r.Order))
	e.Field(2).Bytes(r.Args[:])
	if r.Pending {
		e.Field(3).True()
	}
	if len(r.Answer) > 0 {
		e.Field(4).Bytes(r.Answer)
	}
	return e.Out
}

// The keys of tableForgotten: forgottenByAll, and else the first byte of a caller's
// key. A value is a mark that is later than every forgotten call of those callers.
const forgottenByAll = "all"

// callWindow orders tableCalls. Its methods return the rows to stage.
type callWindow struct {
	store *store.Store
	limit int
	next  wire.Mark
	// count is the ids kept, and added also those evicted since the state was loaded.
	count, added int
	// byCaller and large are oldest first.
	byCaller   map[string][]keptCall
	large      []keptAnswer
	largeBytes int
}

type keptCall struct {
	key   string
	order wire.Mark
	// place counts the calls added before it.
	place int
}

type keptAnswer struct {
	key  string
	size int
}

func callerOf(key string) string { return key[:min(len(key), len(wire.Key{}))] }

func groupOf(key string) string { return key[:min(len(key), 1)] }

func loadCallWindow(s *store.Store, limit int) (*callWindow, error) {
	w := &callWindow{store: s, limit: limit, byCaller: map[string][]keptCall{}}
	type stored struct {
		keptAnswer
		order wire.Mark
	}
	var all []stored
	for _, key := range s.Keys(tableCalls) {
		record, found := w.get(key)
		if !found {
			return nil, errState
		}
		all = append(all, stored{keptAnswer{key, len(record.Answer)}, record.Order})
	}
	slices.SortFunc(all, func(a, b stored) int { return cmp.Compare(a.order, b.order) })
	for _, call := range all {
		w.noteCall(call.key, call.order)
		w.noteAnswer(call.keptAnswer)
	}
	return w, nil
}

func (w *callWindow) noteCall(key string, order wire.Mark) {
	w.byCaller[callerOf(key)] = append(w.byCaller[callerOf(key)], keptCall{key, order, w.added})
	w.count, w.added, w.next = w.count+1, w.added+1, order+1
}

func (w *callWindow) noteAnswer(answer keptAnswer) {
	if answer.size > smallAnswer {
		w.large, w.largeBytes = append(w.large, answer), w.largeBytes+answer.size
	}
}

func (w *callWindow) get(key string) (callRecord, bool) {
	stored := w.store.Get(tableCalls, key)
	if stored == nil {
		return callRecord{}, false
	}
	record, err := wire.Decode[callRecord](stored)
	return record, err == nil
}

func (w *callWindow) add(key string, record callRecord, now wire.Mark) (rows []wire.Row) {
	if w.count >= w.limit {
		rows = w.evict(w.victim(callerOf(key)))
	}
	record.Order = max(w.next, now)
	w.noteCall(key, record.Order)
	return append(rows, w.put(key, record)...)
}

// settle gives a pending call its outcome, unless it has left the window.
func (w *callWindow) settle(key string, answer []byte, refusal *wire.Error) []wire.Row {
	record, found := w.get(key)
	if !found {
		return nil
	}
	record.Pending, record.Answer, record.Error = false, answer, refusal
	return w.put(key, record)
}

func (w *callWindow) put(key string, record callRecord) (rows []wire.Row) {
	if len(record.Answer) > windowBytes/2 {
		record.Answer = nil
	}
	w.noteAnswer(keptAnswer{key, len(record.Answer)})
	for w.largeBytes > windowBytes {
		oldest := w.large[0]
		w.large, w.largeBytes = w.large[1:], w.largeBytes-oldest.size
		if dropped, found := w.get(oldest.key); found {
			dropped.Answer = nil
			rows = append(rows, row(tableCalls, oldest.key, dropped.encode()))
		}
	}
	return append(rows, row(tableCalls, key, record.encode()))
}

// victim chooses among the callers with an id in the older half: the newcomer if
// it holds more than the average, else the one with most, else with the oldest.
func (w *callWindow) victim(newcomer string) (victim string) {
	hasOld := func(calls []keptCall) bool { return len(calls) > 0 && w.added-calls[0].place > w.limit/2 }
	if own := w.byCaller[newcomer]; hasOld(own) && len(own)*len(w.byCaller) >= w.count {
		return newcomer
	}
	var most []keptCall
	for caller, calls := range w.byCaller {
		if hasOld(calls) && (len(calls) > len(most) || len(calls) == len(most) && calls[0].place < most[0].place) {
			victim, most = caller, calls
		}
	}
	return victim
}

func (w *callWindow) evict(victim string) []wire.Row {
	call := w.byCaller[victim][0]
	if w.byCaller[victim] = w.byCaller[victim][1:]; len(w.byCaller[victim]) == 0 {
		delete(w.byCaller, victim)
	}
	w.count--
	if i := slices.IndexFunc(w.large, func(answer keptAnswer) bool { return answer.key == call.key }); i >= 0 {
		w.largeBytes -= w.large[i].size
		w.large = slices.Delete(w.large, i, i+1)
	}
	group := groupOf(call.key)
	return []wire.Row{row(tableCalls, call.key, nil), forgottenRow(group, max(w.forgotten(group), call.order+1))}
}

func forgottenRow(group string, before wire.Mark) wire.Row {
	return row(tableForgotten, group, binary.BigEndian.AppendUint64(nil, uint64(before)))
}

func (w *callWindow) forgotten(group string) (before wire.Mark) {
	for _, b := range w.store.Get(tableForgotten, group) {
		before = before<<8 | wire.Mark(b)
	}
	return before
}

// forgetAll notes that any call before a mark may be missing. What was noted
// until now goes, since it may be in the marks of another capsule.
func (w *callWindow) forgetAll(before wire.Mark) (rows []wire.Row) {
	for _, group := range w.store.Keys(tableForgotten) {
		rows = append(rows, row(tableForgotten, group, nil))
	}
	return append(rows, forgottenRow(forgottenByAll, before))
}

// mayHaveForgotten reports whether a call with that key, made after since, could be gone.
func (w *callWindow) mayHaveForgotten(key string, since wire.Mark) bool {
	return max(w.forgotten(groupOf(key)), w.forgotten(forgottenByAll)) > since
}
