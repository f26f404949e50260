package clicks

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"capsule.example/capsule/images/internal/events"
	"capsule.example/capsule/runtime/layer"
)

const (
	// maxContribution makes all members pad to the same size.
	maxContribution = 31 << 10
	// maxRows of the longest names leave an aggregate 350 KiB for policies.
	maxRows = 2000
	// rowOverhead is the most that a row takes beside its names.
	rowOverhead = 32
)

// row is the counts of one ad on one site.
type row struct {
	_        struct{} `cbor:",toarray"`
	Site     string   `json:"site"`
	Ad       string   `json:"ad"`
	Category string   `json:"category"`
	Shown    int64    `json:"shown"`
	Clicked  int64    `json:"clicked"`
	Members  uint32   `json:"members"`
}

// tally is the part of one member or of many. Shown and Clicked also count what
// no row has room for.
type tally struct {
	Rows           []row
	Shown, Clicked int64
	RowMinimum     uint32
}

type rowID [sha256.Size]byte

func (r row) id() rowID { return sha256.Sum256(fmt.Appendf(nil, "%q%q%q", r.Site, r.Ad, r.Category)) }

func (r row) plus(other row) row {
	other.Shown, other.Clicked, other.Members = r.Shown+other.Shown, r.Clicked+other.Clicked, r.Members+other.Members
	return other
}

func mostShownFirst(a, b row) int {
	return cmp.Or(cmp.Compare(b.Shown, a.Shown), cmp.Compare(a.Site, b.Site), cmp.Compare(a.Ad, b.Ad), cmp.Compare(a.Category, b.Category))
}

// contribute never fails, since whoever asks for the merge would see why.
func contribute(c *layer.Call, h *history) (tally, error) {
	part := tally{RowMinimum: h.RowMinimum}
	at := map[[3]string]int{}
	for e := range events.All(c, h.Clicks) {
		if e.Count == 0 {
			continue
		}
		names := [3]string{e.Site, e.Ad, e.Category}
		if _, found := at[names]; !found {
			at[names] = len(part.Rows)
			part.Rows = append(part.Rows, row{Site: e.Site, Ad: e.Ad, Category: e.Category, Members: 1})
		}
		r := &part.Rows[at[names]]
		r.Shown, part.Shown = r.Shown+e.Count, part.Shown+e.Count
		if *e.Clicked {
			r.Clicked, part.Clicked = r.Clicked+e.Count, part.Clicked+e.Count
		}
	}
	slices.SortFunc(part.Rows, mostShownFirst)
	size := 0
	part.Rows = slices.DeleteFunc(part.Rows, func(r row) bool {
		size += len(r.Site) + len(r.Ad) + len(r.Category) + rowOverhead
		return size > maxContribution
	})
	return part, nil
}

// combine keeps the rows with the lowest hashes. Unlike the most shown, those
// are the same in any order of merging, and have lost no count on the way.
func combine(a, b tally) (tally, error) {
	rows := map[rowID]row{}
	for _, r := range slices.Concat(a.Rows, b.Rows) {
		id := r.id()
		rows[id] = rows[id].plus(r)
	}
	ids := slices.SortedFunc(maps.Keys(rows), func(x, y rowID) int { return bytes.Compare(x[:], y[:]) })
	sum := tally{Shown: a.Shown + b.Shown, Clicked: a.Clicked + b.Clicked, RowMinimum: max(a.RowMinimum, b.RowMinimum)}
	for _, id := range ids[:min(len(ids), maxRows)] {
		sum.Rows = append(sum.Rows, rows[id])
	}
	return sum, nil
}

type release struct {
	Members int   `json:"members"`
	Shown   int64 `json:"shown"`
	Clicked int64 `json:"clicked"`
	Rows    []row `json:"rows"`
}

func publish(total tally, members int) (release, error) {
	rows := slices.DeleteFunc(append([]row{}, total.Rows...), func(r row) bool { return r.Members < total.RowMinimum })
	slices.SortFunc(rows, mostShownFirst)
	return release{Members: members, Shown: total.Shown, Clicked: total.Clicked, Rows: rows}, nil
}
