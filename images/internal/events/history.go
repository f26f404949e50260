package events

import (
	"crypto/sha256"
	"fmt"
	"iter"
	"slices"

	"capsule.example/capsule/runtime/layer"
)

// A history is the events declared in the owner's data, and those added since.
var (
	// added has pages of pageSize events, all full but the last.
	added = layer.Table[[]Event]("events.v1")
	// hidden marks redacted events of the data, which no method can change.
	hidden = layer.Table[[]mark]("hidden.v1")
)

const pageSize = 64

type mark [8]byte

func (e Event) mark() mark {
	digest := sha256.Sum256(fmt.Appendf(nil, "%q", e.cells()))
	return mark(digest[:len(mark{})])
}

func pageKey(page int) string { return fmt.Sprintf("%04d", page) }

// Add appends to the history.
func Add(c *layer.Call, list List) error {
	page := max(len(added.Keys(c))-1, 0)
	last, _ := added.Get(c, pageKey(page))
	if page*pageSize+len(last)+len(list) > MaxEvents {
		return layer.Limit("at most %d entries can be added; the owner can make room with Redact", MaxEvents)
	}
	for events := range slices.Chunk(append(last, list...), pageSize) {
		added.Put(c, pageKey(page), events)
		page++
	}
	return nil
}

// All yields the history.
func All(c *layer.Call, declared List) iter.Seq[Event] {
	return func(yield func(Event) bool) {
		for e := range visible(c, declared) {
			if !yield(e) {
				return
			}
		}
		for _, key := range added.Keys(c) {
			page, _ := added.Get(c, key)
			for _, e := range page {
				if !yield(e) {
					return
				}
			}
		}
	}
}

func visible(c *layer.Call, declared List) iter.Seq[Event] {
	marks, _ := hidden.Get(c, "")
	isHidden := map[mark]bool{}
	for _, m := range marks {
		isHidden[m] = true
	}
	return func(yield func(Event) bool) {
		for _, e := range declared {
			if (len(marks) == 0 || !isHidden[e.mark()]) && !yield(e) {
				return
			}
		}
	}
}

// Redaction says what Redact did.
type Redaction struct {
	// Removed counts added events, which are erased.
	Removed int `json:"removed"`
	// Hidden counts declared events, which stay in the data and are never used.
	Hidden int `json:"hidden"`
}

// Redact takes the chosen events out of the history.
func Redact(c *layer.Call, declared List, chosen func(Event) bool) (done Redaction) {
	shown := map[mark]bool{}
	for e := range visible(c, declared) {
		if chosen(e) {
			done.Hidden++
		} else {
			shown[e.mark()] = true
		}
	}
	// Marks of events that have left the data are dropped, so they stay few.
	var marks []mark
	for _, e := range declared {
		if m := e.mark(); !shown[m] {
			marks = append(marks, m)
		}
	}
	hidden.Put(c, "", marks)
	done.Removed = retain(c, func(e Event) bool { return !chosen(e) })
	return done
}

// Narrow leaves only the chosen events, with no trace of the others, and returns
// those of them that are declared.
func Narrow(c *layer.Call, declared List, chosen func(Event) bool) (kept List) {
	for e := range visible(c, declared) {
		if chosen(e) {
			kept = append(kept, e)
		}
	}
	hidden.Delete(c, "")
	retain(c, chosen)
	return kept
}

// retain packs the pages anew, so that no gap tells of what was removed.
func retain(c *layer.Call, keep func(Event) bool) (removed int) {
	var kept []Event
	written := 0
	for _, key := range added.Keys(c) {
		page, _ := added.Get(c, key)
		added.Delete(c, key)
		for _, e := range page {
			if !keep(e) {
				removed++
			} else if kept = append(kept, e); len(kept) == pageSize {
				added.Put(c, pageKey(written), kept)
				kept, written = nil, written+1
			}
		}
	}
	if kept != nil {
		added.Put(c, pageKey(written), kept)
	}
	return removed
}
