package clicks

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"capsule.example/capsule/images/internal/events"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/layer/layertest"
	"capsule.example/capsule/runtime/wire"
)

const header = "time,site,ad,category,clicked,count\n"

func member(t *testing.T, declared, added string) *layertest.Capsule {
	c := layertest.New(t, Layer, fmt.Sprintf(`{"clicks": %q}`, header+declared))
	layertest.Result[receipt](c, "AddClicks", layertest.Args{"clicks": header + added})
	return c
}

func released(t *testing.T, members ...*layertest.Capsule) (r release) {
	t.Helper()
	text, err := layertest.Release(members...)
	if err != nil || json.Unmarshal([]byte(text), &r) != nil {
		t.Fatalf("%q, %v", text, err)
	}
	return r
}

func TestAHundredMembers(t *testing.T) {
	var members []*layertest.Capsule
	for i := range 100 {
		members = append(members, member(t, fmt.Sprintf(",s,shoes,Sports,no,%d\n", i), fmt.Sprintf(",s,shoes,Sports,yes,2\n,s,ad%d,,%d,\n", i%2, i%2)))
	}
	want := release{Members: 100, Shown: 5250, Clicked: 250, Rows: []row{
		{Site: "s", Ad: "shoes", Category: "Sports", Shown: 5150, Clicked: 200, Members: 100},
		{Site: "s", Ad: "ad0", Shown: 50, Members: 50},
		{Site: "s", Ad: "ad1", Shown: 50, Clicked: 50, Members: 50},
	}}
	if got := released(t, members...); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
	members = append(members, layertest.New(t, Layer, `{"row_minimum": 51}`))
	if got := released(t, members...); !reflect.DeepEqual(got.Rows, want.Rows[:1]) || got.Shown != want.Shown {
		t.Errorf("with a row minimum: %+v", got)
	}
}

func TestBoundsHoldInAnyOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var members []*layertest.Capsule
	for range 40 {
		var lines strings.Builder
		for _, ad := range random.Perm(6000)[:150] {
			fmt.Fprintf(&lines, ",%0100d,%0100d,%0100d,yes,1000000\n", ad, ad, ad)
		}
		members = append(members, member(t, "", lines.String()))
	}
	first := released(t, members...)
	slices.Reverse(members)
	if len(first.Rows) != maxRows || first.Shown != 40*150*1_000_000 || !reflect.DeepEqual(first, released(t, members...)) {
		t.Errorf("%d rows and %d shown, or the order matters", len(first.Rows), first.Shown)
	}
	if size := len(wire.Encode(tally{Rows: first.Rows})); size > 700<<10 {
		t.Errorf("the total takes %d bytes", size)
	}
	if size := len(wire.Encode(tally{Rows: released(t, members[0]).Rows})); size >= 32<<10 || size < 24<<10 {
		t.Errorf("a member's part takes %d bytes", size)
	}
}

func TestAShareHoldsNothingOfTheRest(t *testing.T) {
	const wanted, other = "2026-01-02,s,shoes,Sports,yes,1\n", "2026-01-02,s,private,Health,yes,1\n2025-01-02,s,private,Sports,no,1\n"
	c := member(t, other+wanted+"2026-01-02,gone,private,Sports,yes,1\n", strings.Repeat(other+wanted, 100))
	layertest.Result[events.Redaction](c, "Redact", layertest.Args{"filter": "site=gone"})
	var stored [2][]byte
	for i, source := range []*layertest.Capsule{c, member(t, wanted, strings.Repeat(wanted, 100))} {
		share, err := source.Share("category=Sports, since=2026-01-01")
		if err != nil || released(t, share).Shown != 101 {
			t.Fatalf("share %d: %v", i, err)
		}
		stored[i] = share.Stored()
	}
	if !bytes.Equal(stored[0], stored[1]) || released(t, c).Shown != 303 {
		t.Error("the copy depends on what was left out, or the source changed")
	}
}

func TestRedaction(t *testing.T) {
	const declared = ",s,a,Health,yes,1\n,s,b,Sports,no,1\n"
	c := member(t, declared, ",s,private,Health,yes,1\n,s,c,Sports,no,1\n")
	args := layertest.Args{"filter": "category=Health"}
	c.Caller = policies.Key{1}
	if _, err := c.Call("Redact", args); wire.CodeOf(err) != wire.Denied {
		t.Errorf("another caller's redaction: %v", err)
	}
	c.Caller = policies.Key{}
	if got := layertest.Result[events.Redaction](c, "Redact", args); got != (events.Redaction{Removed: 1, Hidden: 1}) || bytes.Contains(c.Stored(), []byte("private")) {
		t.Errorf("got %+v, or the entry is still stored", got)
	}
	c.SetData(fmt.Sprintf(`{"clicks": %q}`, header+",s,d,Travel,no,1\n"+declared))
	layertest.Result[events.Redaction](c, "Redact", layertest.Args{"filter": "category=None"})
	if got := released(t, c); got.Shown != 3 || got.Clicked != 0 {
		t.Errorf("after new data: %+v", got)
	}
}

func TestRefusals(t *testing.T) {
	c := member(t, "", strings.Repeat(",s,a,,1,\n", events.MaxEvents-1))
	for clicks, code := range map[string]wire.Code{
		`[{"ad": "a"}]`: wire.Invalid, `[{"clicked": true}]`: wire.Invalid, "ad,clicked\na,1\nb,1": wire.Limit, "ad,clicked\na,1": "",
	} {
		if _, err := c.Call("AddClicks", layertest.Args{"clicks": clicks}); wire.CodeOf(err) != code {
			t.Errorf("%q: %v", clicks, err)
		}
	}
}
