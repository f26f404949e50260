package base

import (
	"cmp"
	"context"
	"slices"

	"capsule.example/capsule/runtime/internal/direct"
	"capsule.example/capsule/runtime/internal/store"
	"capsule.example/capsule/runtime/wire"
)

// The window within which a repeated call gets its first answer.
const (
	// windowCalls is the number of ids kept. A caller can push out only its own
	// ids, or those of a caller that holds at least as many.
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
	Order uint64      `cbor:"1,keyasint"`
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
	e.Field(1).Uint(r.Order)
	e.Field(2).Bytes(r.Args[:])
	if r.Pending {
		e.Field(3).True()
	}
	if len(r.Answer) > 0 {
		e.Field(4).Bytes(r.Answer)
	}
	return e.Out
}

// callWindow orders tableCalls. Its methods return the rows to stage.
type callWindow struct {
	store *store.Store
	next  uint64
	count int
	// byCaller and large are oldest first.
	byCaller   map[string][]string
	large      []keptAnswer
	largeBytes int
}

type keptAnswer struct {
	key  string
	size int
}

func callerOf(key string) string { return key[:min(len(key), len(wire.Key{}))] }

func loadCallWindow(s *store.Store) (*callWindow, error) {
	w := &callWindow{store: s, byCaller: map[string][]string{}}
	type stored struct {
		keptAnswer
		order uint64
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
		w.next = call.order + 1
		w.noteCall(call.key)
		w.noteAnswer(call.keptAnswer)
	}
	return w, nil
}

func (w *callWindow) noteCall(key string) {
	w.byCaller[callerOf(key)] = append(w.byCaller[callerOf(key)], key)
	w.count++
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

func (w *callWindow) add(key string, record callRecord) (rows []wire.Row) {
	if w.count >= windowCalls {
		rows = append(rows, w.evict(callerOf(key)))
	}
	record.Order = w.next
	w.next++
	w.noteCall(key)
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

func (w *callWindow) evict(victim string) wire.Row {
	if len(w.byCaller[victim])*len(w.byCaller) <= w.count {
		for other, keys := range w.byCaller {
			if len(keys) > len(w.byCaller[victim]) {
				victim = other
			}
		}
	}
	key := w.byCaller[victim][0]
	if w.byCaller[victim] = w.byCaller[victim][1:]; len(w.byCaller[victim]) == 0 {
		delete(w.byCaller, victim)
	}
	w.count--
	if i := slices.IndexFunc(w.large, func(answer keptAnswer) bool { return answer.key == key }); i >= 0 {
		w.largeBytes -= w.large[i].size
		w.large = slices.Delete(w.large, i, i+1)
	}
	return row(tableCalls, key, nil)
}

// repeat answers a call whose id is in the window.
func (g *Guest) repeat(c *capsule, in *invocation) (Reply, bool) {
	if in.ID == "" {
		return Reply{}, false
	}
	record, found := c.calls.get(in.recordKey())
	if !found {
		return Reply{}, false
	}
	switch done := g.flights[in.recordKey()]; {
	case record.Args != in.digest():
		return c.whenDurable(nil, wire.Errorf(wire.Invalid, "the id %q was used for a call with other arguments", in.ID).WithHint("give each call an id of its own")), true
	case done != nil:
		return Reply{wait: func() ([]byte, error) {
			<-done
			return g.call(context.Background(), in.who, in.Call).Wait()
		}}, true
	}
	// Another call's failed commit says nothing about this one.
	return c.whenDurableOr(errUnconfirmed, record.Answer, record.refusal()), true
}

var errUnconfirmed = wire.Errorf(wire.Unknown, "the call was made before, and the host's storage failed before its outcome was confirmed")

func (r callRecord) refusal() error {
	switch {
	case r.Pending:
		return wire.Errorf(wire.Unknown, "the call was cut off after its budget was reserved; it stays spent, and will not run again")
	case r.Error != nil:
		return r.Error
	case r.Answer == nil:
		return wire.Errorf(wire.Limit, "the call was done before, but its answer was too large to keep this long")
	}
	return nil
}
