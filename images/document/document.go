// Package document is a text of which every edit is kept with its author's
// signature. It starts empty, so its history alone rebuilds it.
package document

import (
	"errors"
	"strings"

	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/wire"
)

// Layer answers Get(), Insert(position, text), Delete(position, count) and
// History(cursor).
var Layer = layer.New("document",
	layer.Query("Get", get),
	layer.Update("Insert", insert, layer.Signed),
	layer.Update("Delete", remove, layer.Signed),
	layer.Query("History", history),
)

const (
	// maxSize bounds the text as JSON, so that Get can always answer.
	maxSize = 3 << 20
	// maxShown bounds the readable copy of an argument in a page of the history.
	maxShown = 16 << 10
)

type content struct {
	Text string `json:"text"`
}

func get(c *layer.Call, _ *struct{}, _ struct{}) (content, error) {
	t := openTree(c)
	var text strings.Builder
	text.Grow(t.Root.measure().Size)
	t.write(&text, t.Root)
	return content{text.String()}, nil
}

type insertion struct {
	Position int    `json:"position"`
	Text     string `json:"text"`
}

func (i *insertion) Validate() error { return notNegative(i.Position) }

type deletion struct {
	Position int `json:"position"`
	Count    int `json:"count"`
}

func (d *deletion) Validate() error { return notNegative(min(d.Position, d.Count)) }

func notNegative(n int) error {
	if n < 0 {
		return errors.New("positions and counts start at 0")
	}
	return nil
}

type edited struct {
	// Length is that of the whole text, in code points.
	Length int `json:"length"`
}

func insert(c *layer.Call, _ *struct{}, in insertion) (edited, error) {
	return edit(c, in.Position, 0, in.Text)
}

func remove(c *layer.Call, _ *struct{}, in deletion) (edited, error) {
	return edit(c, in.Position, in.Count, "")
}

func edit(c *layer.Call, position, count int, text string) (edited, error) {
	t := openTree(c)
	old, added := t.Root.measure(), node{Text: text}.measure()
	switch {
	case count > old.Runes-position:
		return edited{}, layer.Invalid("the edit reaches past the end of the text, which has %d code points", old.Runes)
	case old.Size+added.Size > maxSize:
		return edited{}, layer.Limit("the text takes at most %d bytes, written as a JSON string", maxSize)
	}
	t.replace(position, count, text)
	return edited{old.Runes - count + added.Runes}, nil
}

type pageRequest struct {
	Cursor wire.Cursor `json:"cursor" capsule:"optional"`
}

// entry is an edit as it was signed, and a copy of it for people.
type entry struct {
	Author wire.Key          `json:"author"`
	Method string            `json:"method"`
	Args   map[string]string `json:"args"`
	Signed []byte            `json:"signed"`
}

// page has Next, or if it is the last, Head and Chain.
type page struct {
	Edits []entry                        `json:"edits"`
	Next  *wire.Cursor                   `json:"next,omitempty" capsule:"optional"`
	Head  *wire.Signed[wire.JournalHead] `json:"head,omitempty" capsule:"optional"`
	Chain *wire.Chain                    `json:"chain,omitempty" capsule:"optional"`
}

func history(c *layer.Call, _ *struct{}, in pageRequest) (page, error) {
	read, err := c.History(in.Cursor)
	if err != nil {
		return page{}, err
	}
	out := page{Edits: []entry{}, Head: read.Head, Chain: read.Chain}
	if read.Head == nil {
		out.Next = &read.Next
	}
	for _, raw := range read.Entries {
		// An entry that an export brought may be anything; it is still handed on.
		signed, _ := wire.Decode[wire.Signed[wire.Authorship]](raw)
		call, _ := signed.Unverified()
		for name, text := range call.Args {
			if len(text) > maxShown {
				call.Args[name] = strings.ToValidUTF8(text[:maxShown], "") + "…"
			}
		}
		out.Edits = append(out.Edits, entry{call.Author, call.Method, call.Args, raw})
	}
	return out, nil
}
