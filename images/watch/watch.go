// Package watch runs a private filter over a public stream. What a call answers,
// writes and does is the same whether or not an item matches.
package watch

import (
	"crypto/subtle"
	"fmt"
	"strings"

	"capsule.example/capsule/images/internal/jsontext"
	"capsule.example/capsule/runtime/layer"
)

// Layer answers Match(item), and RetrieveMatches() for the owner.
var Layer = layer.New("watch",
	layer.Setup(setup),
	layer.Update("Match", match),
	layer.Update("RetrieveMatches", retrieve, layer.OwnerOnly),
)

const (
	defaultCapacity  = 100
	defaultItemBytes = 2000
	maxCapacity      = 2000
	maxKeywordBytes  = 4096
	// maxBuffer keeps an answer small enough to be repeated by its call's id.
	maxBuffer = 250_000
	// punctuation is what a JSON list adds to a string: two quotes and a comma.
	punctuation = 3
	// counterDigits is the most that a count of dropped items takes.
	counterDigits = 20
)

type filter struct {
	Keywords  []string `json:"keywords"`
	Capacity  *int     `json:"capacity" capsule:"optional"`
	ItemBytes *int     `json:"item_bytes" capsule:"optional"`
}

func (f *filter) Validate() error {
	if f.Capacity == nil {
		f.Capacity = new(defaultCapacity)
	}
	if *f.Capacity < 1 || *f.Capacity > maxCapacity {
		return fmt.Errorf("the capacity must be from 1 to %d", maxCapacity)
	}
	if f.ItemBytes == nil {
		f.ItemBytes = new(min(defaultItemBytes, maxBuffer / *f.Capacity - punctuation))
	}
	if *f.ItemBytes < 1 || *f.ItemBytes > maxBuffer || f.room() > maxBuffer {
		return fmt.Errorf("item_bytes must be at least 1, and capacity × (item_bytes + %d) at most %d", punctuation, maxBuffer)
	}
	size := 0
	for i, keyword := range f.Keywords {
		if strings.TrimSpace(keyword) == "" {
			return fmt.Errorf("keyword %d is empty", i+1)
		}
		f.Keywords[i] = fold(keyword)
		size += len(keyword)
	}
	if size == 0 || size > maxKeywordBytes {
		return fmt.Errorf("there must be at least one keyword, and at most %d bytes of them", maxKeywordBytes)
	}
	return nil
}

// room is the size of a full buffer in an answer.
func (f *filter) room() int { return *f.Capacity * (*f.ItemBytes + punctuation) }

// fold goes through upper case, since some letters have two lower cases.
func fold(text string) string { return strings.ToLower(strings.ToUpper(text)) }

// matches returns 1 or 0. It tries every keyword at every place, to the end.
func (f *filter) matches(item string) (found int) {
	text := []byte(fold(item))
	for _, keyword := range f.Keywords {
		for word, at := []byte(keyword), 0; at+len(word) <= len(text); at++ {
			found |= subtle.ConstantTimeCompare(text[at:at+len(word)], word)
		}
	}
	return found
}

// setup makes every row at its final size, and keeps the matches that wait.
func setup(c *layer.Call, f *filter) error {
	n := loadCounts(c)
	waiting := loadItems(c, n)
	for _, key := range slots.Keys(c) {
		slots.Delete(c, key)
	}
	for i := range *f.Capacity + 1 {
		putSlot(c, f, i, "")
	}
	for i, item := range waiting {
		if i == *f.Capacity || jsontext.Size(item) > *f.ItemBytes {
			return layer.Limit("the matches that wait do not fit the new buffer; call RetrieveMatches first")
		}
		putSlot(c, f, i, item)
	}
	n.save(c)
	return nil
}

type offer struct {
	Item string `json:"item"`
}

// match writes every item to the first free slot. Only a match claims it.
func match(c *layer.Call, f *filter, in offer) (struct{}, error) {
	size := jsontext.Size(in.Item)
	if size > *f.ItemBytes {
		return struct{}{}, layer.Limit("an item takes at most %d bytes; send its headline or a summary", *f.ItemBytes)
	}
	n := loadCounts(c)
	putSlot(c, f, int(n.Kept), in.Item)
	matched, full := f.matches(in.Item), subtle.ConstantTimeEq(int32(n.Kept), int32(*f.Capacity))
	n.Kept += uint64(matched &^ full)
	n.Dropped += uint64(matched & full)
	n.Offered += uint64(size + punctuation)
	n.save(c)
	return struct{}{}, nil
}

type delivery struct {
	Matches []string `json:"matches"`
	// Dropped counts the matches that found the buffer full.
	Dropped uint64 `json:"dropped"`
	Padding string `json:"padding"`
}

// retrieve empties the buffer. The host sees the size of the answer, so it is
// padded as if every item had matched.
func retrieve(c *layer.Call, f *filter, _ struct{}) (delivery, error) {
	n := loadCounts(c)
	out := delivery{Matches: loadItems(c, n), Dropped: n.Dropped}
	used := len(fmt.Sprint(n.Dropped))
	for _, item := range out.Matches {
		used += jsontext.Size(item) + punctuation
	}
	if len(out.Matches) > 0 {
		used-- // The last has no comma.
	}
	out.Padding = strings.Repeat(" ", int(min(n.Offered, uint64(f.room())))+counterDigits-used)
	counts{}.save(c)
	return out, nil
}
