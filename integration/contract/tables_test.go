package contract

import (
	"bytes"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"

	"capsule.example/capsule/images"
	"capsule.example/capsule/runtime/layer/layertest"
)

type call struct {
	method string
	args   layertest.Args
}

// scripts fill every table of the built-in layers that have any.
var scripts = map[string]struct {
	data  string
	calls []call
}{
	"ads": {`{"categories": ["Sports", "Travel"], "visits": "site,category,count\na.example,Sports,2\nb.example,Travel,3"}`, []call{
		{"AddVisits", layertest.Args{"visits": "time,site,category,title,count\n2026-01-02T03:04:05Z,c.example,Travel,rail,4"}},
		{"Redact", layertest.Args{"filter": `site=a.example`}},
	}},
	"clicks": {`{}`, []call{{"AddClicks", layertest.Args{"clicks": "ad,clicked\nshoes,true"}}}},
	"document": {`{}`, []call{
		{"Insert", layertest.Args{"position": "0", "text": strings.Repeat("é and ", 200)}},
	}},
	"trading": {`{"entry": "LP > MA", "exit": "LP < POSAV", "quantity": 10, "window": 2}`, []call{
		{"TickerEvent", layertest.Args{"symbol": "ACME", "price": "1.5"}},
		{"TickerEvent", layertest.Args{"symbol": "ACME", "price": "2.25"}},
	}},
	"watch": {`{"keywords": ["insulin"], "capacity": 2, "item_bytes": 20}`, []call{{"Match", layertest.Args{"item": "new insulin"}}}},
}

// rowsAfter returns a layer's tables after its script, in CBOR's diagnostic notation.
func rowsAfter(t *testing.T, name string) string {
	script := scripts[name]
	c := layertest.New(t, images.Builtin[name], script.data)
	c.Now = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
	for _, call := range script.calls {
		if _, err := c.Call(call.method, call.args); err != nil {
			t.Fatalf("%s of %s: %v", call.method, name, err)
		}
	}
	return must(cbor.Diagnose(bytes.TrimPrefix(c.Stored(), []byte(script.data)))) + "\n"
}

// An upgrade and an export hand these rows to a later image. Other rows need
// another table name, and a layer that still reads this one.
func TestBuiltinLayersStoreTheRowsOfVersion1(t *testing.T) {
	for name := range scripts {
		if got := rowsAfter(t, name); got != string(must(os.ReadFile("testdata/tables-v1/"+name+".txt"))) {
			t.Errorf("%s now stores %s", name, got)
		}
	}
}
