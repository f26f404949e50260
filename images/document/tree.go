package document

import (
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"capsule.example/capsule/images/internal/jsontext"
	"capsule.example/capsule/runtime/layer"
)

// The text is a B-tree with a row for each node, so an edit reads and writes one
// path. A node under a quarter full is joined to its neighbour.
const (
	maxLeaf     = 1024
	maxChildren = 16
)

var (
	trees = layer.Table[tree]("tree.v1")
	nodes = layer.Table[node]("nodes.v1")
)

// node has Text or Children. All leaves are at one depth.
type node struct {
	_        struct{} `cbor:",toarray"`
	Text     string
	Children []child
}

// child names a node, and measures the text under it in code points and as JSON.
type child struct {
	_               struct{} `cbor:",toarray"`
	ID, Runes, Size int
}

func (c child) key() string { return strconv.Itoa(c.ID) }

func (n node) measure() child {
	sum := child{Runes: utf8.RuneCountInString(n.Text), Size: jsontext.Size(n.Text)}
	for _, c := range n.Children {
		sum.Runes, sum.Size = sum.Runes+c.Runes, sum.Size+c.Size
	}
	return sum
}

func (n node) join(next node) node {
	return node{Text: n.Text + next.Text, Children: slices.Concat(n.Children, next.Children)}
}

// pieces is the number of nodes that n's content needs.
func (n node) pieces() int {
	return (len(n.Text)+maxLeaf-1)/maxLeaf + (len(n.Children)+maxChildren-1)/maxChildren
}

type tree struct {
	Root   node
	LastID int

	call *layer.Call
	// free holds the ids of the nodes that this edit took out.
	free []int
}

func openTree(c *layer.Call) *tree {
	t, _ := trees.Get(c, "")
	t.call = c
	return &t
}

func (t *tree) write(to *strings.Builder, n node) {
	to.WriteString(n.Text)
	for _, c := range n.Children {
		below, _ := nodes.Get(t.call, c.key())
		t.write(to, below)
	}
}

// replace puts text in the place of count code points, which must exist.
func (t *tree) replace(position, count int, text string) {
	t.Root = t.splice(t.Root, position, count, text)
	for len(t.Root.Children) == 1 {
		t.Root = t.take(t.Root.Children[0])
	}
	for t.Root.pieces() > 1 {
		t.Root = node{Children: t.store(t.Root)}
	}
	trees.Put(t.call, "", *t)
}

// splice returns n after the edit. The result may be of any size.
func (t *tree) splice(n node, position, count int, text string) node {
	if len(n.Children) == 0 {
		start := offset(n.Text, position)
		return node{Text: n.Text[:start] + text + n.Text[start+offset(n.Text[start:], count):]}
	}
	first := 0
	for ; position > n.Children[first].Runes; first++ {
		position -= n.Children[first].Runes
	}
	var changed node
	end := first
	for ; end == first || count > 0; end++ {
		c := n.Children[end]
		here := min(count, c.Runes-position)
		if here == c.Runes && text == "" {
			t.drop(c)
		} else {
			changed = changed.join(t.splice(t.take(c), position, here, text))
		}
		position, count, text = 0, count-here, ""
	}
	switch sparse := len(changed.Text) < maxLeaf/4 && len(changed.Children) < maxChildren/4; {
	case sparse && first > 0:
		first--
		changed = t.take(n.Children[first]).join(changed)
	case sparse && end < len(n.Children):
		changed = changed.join(t.take(n.Children[end]))
		end++
	}
	return node{Children: slices.Replace(n.Children, first, end, t.store(changed)...)}
}

// offset is the length in bytes of text's first code points.
func offset(text string, runes int) int {
	for at := range text {
		if runes--; runes < 0 {
			return at
		}
	}
	return len(text)
}

// take removes a node from the table, and returns it.
func (t *tree) take(c child) node {
	n, _ := nodes.Get(t.call, c.key())
	nodes.Delete(t.call, c.key())
	t.free = append(t.free, c.ID)
	return n
}

func (t *tree) drop(c child) {
	for _, below := range t.take(c).Children {
		t.drop(below)
	}
}

// store puts n's content into nodes of even size.
func (t *tree) store(n node) (stored []child) {
	for left := n.pieces(); left > 0; left-- {
		bytes, children := len(n.Text)/left, len(n.Children)/left
		for bytes < len(n.Text) && !utf8.RuneStart(n.Text[bytes]) {
			bytes++
		}
		piece := node{Text: n.Text[:bytes], Children: n.Children[:children]}
		n.Text, n.Children = n.Text[bytes:], n.Children[children:]
		c := piece.measure()
		if last := len(t.free) - 1; last >= 0 {
			c.ID, t.free = t.free[last], t.free[:last]
		} else {
			t.LastID++
			c.ID = t.LastID
		}
		nodes.Put(t.call, c.key(), piece)
		stored = append(stored, c)
	}
	return stored
}
