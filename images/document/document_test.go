package document

import (
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/layer/layertest"
	"capsule.example/capsule/runtime/wire"
)

func put(c *layertest.Capsule, position int, text string) int {
	return layertest.Result[edited](c, "Insert", layertest.Args{"position": strconv.Itoa(position), "text": text}).Length
}

func cut(c *layertest.Capsule, position, count int) int {
	return layertest.Result[edited](c, "Delete", layertest.Args{"position": strconv.Itoa(position), "count": strconv.Itoa(count)}).Length
}

func textOf(c *layertest.Capsule) string { return layertest.Result[content](c, "Get", nil).Text }

func TestEditsOfEverySizeAgainstASlice(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	c, alphabet := layertest.New(t, Layer, `{}`), []rune("ab\n\"é世🌍\x00")
	var want []rune
	for i := range 1500 {
		position, size := random.IntN(len(want)+1), random.IntN(1<<random.IntN(18))
		if i%7 == 0 {
			position = random.IntN(2) * len(want)
		}
		var length int
		if random.IntN(2) == 0 {
			text := make([]rune, size)
			for j := range text {
				text[j] = alphabet[random.IntN(len(alphabet))]
			}
			length, want = put(c, position, string(text)), slices.Insert(want, position, text...)
		} else {
			size = min(2*size, len(want)-position)
			length, want = cut(c, position, size), slices.Delete(want, position, position+size)
		}
		if length != len(want) || i%25 == 0 && textOf(c) != string(want) {
			t.Fatalf("edit %d gives another text", i)
		}
	}
	if cut(c, 0, len(want)); textOf(c) != "" || len(c.Stored()) > 100 {
		t.Errorf("an emptied document keeps %d bytes", len(c.Stored()))
	}
}

func TestRefusals(t *testing.T) {
	c := layertest.New(t, Layer, `{}`)
	put(c, 0, "é🌍")
	for _, args := range []layertest.Args{
		{"position": "3", "text": "a"}, {"position": "-1", "text": "a"}, {"position": "1", "count": "2"}, {"position": "1", "count": "-1"},
		{"position": "9223372036854775807", "count": "9223372036854775807"},
	} {
		method := map[bool]string{true: "Insert", false: "Delete"}[args["text"] != ""]
		if _, err := c.Call(method, args); wire.CodeOf(err) != wire.Invalid {
			t.Errorf("%v: %v", args, err)
		}
	}
	if _, err := c.Call("Insert", layertest.Args{"position": "0", "text": strings.Repeat("\x01", maxSize/6)}); wire.CodeOf(err) != wire.Limit || textOf(c) != "é🌍" {
		t.Errorf("a text that Get could not return: %v", err)
	}
	for _, name := range []string{"Insert", "Delete"} {
		if method, _ := Layer.Manifest().Method(name); !method.Signed {
			t.Errorf("%s is not signed", name)
		}
	}
}

func TestARealEditingTrace(t *testing.T) {
	file, err := os.Open(filepath.Join(os.Getenv("CAPSULE_TEST_DATA"), "sveltecomponent.json.gz"))
	if errors.Is(err, fs.ErrNotExist) {
		t.Skip("the editing trace is not in the folder CAPSULE_TEST_DATA")
	}
	defer file.Close()
	var trace struct {
		EndContent string
		Txns       []struct{ Patches [][3]any }
	}
	unzipped, err := gzip.NewReader(file)
	if err != nil || json.NewDecoder(unzipped).Decode(&trace) != nil {
		t.Fatalf("the trace cannot be read: %v", err)
	}
	c := layertest.New(t, Layer, `{}`)
	for _, txn := range trace.Txns {
		for _, patch := range txn.Patches {
			position := int(patch[0].(float64))
			cut(c, position, int(patch[1].(float64)))
			put(c, position, patch[2].(string))
		}
	}
	if trace.EndContent == "" || textOf(c) != trace.EndContent {
		t.Error("the replay gives another text")
	}
}

// typist makes small edits all over a text, which grows by 10.4 bytes an edit.
type typist struct {
	capsule *layertest.Capsule
	random  *rand.Rand
	length  int
}

func newTypist(t testing.TB) *typist {
	return &typist{capsule: layertest.New(t, Layer, `{}`), random: rand.New(rand.NewPCG(7, 8))}
}

func (t *typist) edit(i int) {
	if i%10 == 9 {
		t.length = cut(t.capsule, t.random.IntN(t.length-2), 2)
	} else {
		t.length = put(t.capsule, t.random.IntN(t.length+1), "aé世🌍 \n")
	}
}

func TestCostPerEdit(t *testing.T) {
	const edits, window = 200_000, 2000
	typist := newTypist(t)
	var costs [edits / window]int
	worst := 0
	for i := range edits {
		typist.edit(i)
		_, written := typist.capsule.Written()
		cost := typist.capsule.Read() + written
		costs[i/window], worst = costs[i/window]+cost, max(worst, cost)
	}
	early, late := costs[1]/window, costs[len(costs)-1]/window
	size, stored := len(textOf(typist.capsule)), len(typist.capsule.Stored())
	t.Logf("bytes read and written by an edit: %d early, %d late, %d at worst; %d of text in %d", early, late, worst, size, stored)
	if size < 2_000_000 || stored > size*11/10 || late > early*3/2 || worst > 8<<10 {
		t.Error("the cost or the state grows too much")
	}
}

func TestDeletingLeavesNoCrumbs(t *testing.T) {
	c := layertest.New(t, Layer, `{}`)
	put(c, 0, strings.Repeat("a", 500*maxLeaf))
	for i := range 500 {
		cut(c, i+1, maxLeaf-1)
	}
	if size := len(c.Stored()); size > 1000 {
		t.Errorf("500 bytes of text take %d", size)
	}
}

// BenchmarkEdit reports the time of an edit as a ratio to that in the first size.
func BenchmarkEdit(b *testing.B) {
	var baseline float64
	for _, edits := range []int{2000, 20_000, 200_000} {
		typist := newTypist(b)
		for i := range edits {
			typist.edit(i)
		}
		b.Run(fmt.Sprint("after=", edits), func(b *testing.B) {
			for b.Loop() {
				position := typist.random.IntN(typist.length)
				put(typist.capsule, position, "é")
				cut(typist.capsule, position, 1)
			}
			each := float64(b.Elapsed()) / float64(2*b.N)
			if baseline == 0 {
				baseline = each
			}
			b.ReportMetric(each, "ns/edit")
			b.ReportMetric(each/baseline, "x-baseline")
		})
	}
}
