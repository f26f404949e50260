package watch

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/layer/layertest"
	"capsule.example/capsule/runtime/wire"
)

func offerAll(c *layertest.Capsule, items ...string) {
	for _, item := range items {
		layertest.Result[struct{}](c, "Match", layertest.Args{"item": item})
	}
}

func expect(t *testing.T, c *layertest.Capsule, dropped uint64, matches ...string) {
	t.Helper()
	if got := layertest.Result[delivery](c, "RetrieveMatches", nil); !slices.Equal(got.Matches, matches) || got.Dropped != dropped {
		t.Errorf("got %q and %d dropped, want %q and %d", got.Matches, got.Dropped, matches, dropped)
	}
}

func TestMatchesAndOverflow(t *testing.T) {
	c := layertest.New(t, Layer, `{"keywords": ["insulin", "ΟΔΟΣ"], "capacity": 2}`)
	offerAll(c, "rain", "New INSULIN", "", "η οδος", "insulin 3", "sun", "insulin 4")
	expect(t, c, 2, "New INSULIN", "η οδος")
	expect(t, c, 0)
	offerAll(c, "insulin")
	c.Caller = policies.Key{1}
	if _, err := c.Call("RetrieveMatches", nil); wire.CodeOf(err) != wire.Denied {
		t.Errorf("another caller's retrieval: %v", err)
	}
	c.Caller = policies.Key{}
	expect(t, c, 0, "insulin")
}

// The counts pass 24 and 256, where CBOR's numbers grow, and the buffer fills.
func TestNothingTellsOfAMatch(t *testing.T) {
	observe := func(keyword string) (seen []string) {
		c := layertest.New(t, Layer, fmt.Sprintf(`{"keywords": [%q], "capacity": 300, "item_bytes": 60}`, keyword))
		size := len(c.Stored())
		for i := range 1000 {
			method, args := "Match", layertest.Args{"item": fmt.Sprintf("all %d \"é\u2028\x01<\n%s", i, strings.Repeat("odd", i%2))}
			if i == 1 || i == 40 || i == 999 {
				method, args = "RetrieveMatches", nil
			}
			answer, err := c.Call(method, args)
			rows, bytes := c.Written()
			if err != nil || len(c.Stored()) != size || method == "Match" && answer != "{}" {
				t.Fatalf("call %d: %q, %v, and the state went from %d bytes to %d", i, answer, err, size, len(c.Stored()))
			}
			seen = append(seen, fmt.Sprint(len(answer), rows, bytes))
		}
		return seen
	}
	never := observe("nil")
	for _, keyword := range []string{"all", "odd"} {
		for i, seen := range observe(keyword) {
			if seen != never[i] {
				t.Fatalf("call %d shows %s with %q, and %s with no match", i, seen, keyword, never[i])
			}
		}
	}
}

func TestAFullAnswerCanBeRepeated(t *testing.T) {
	c := layertest.New(t, Layer, `{"keywords": ["\""], "capacity": 2000}`)
	for range 2001 {
		offerAll(c, strings.Repeat(`"`, 61))
	}
	if answer, err := c.Call("RetrieveMatches", nil); err != nil || len(answer) < maxBuffer || len(answer) >= 256<<10 {
		t.Errorf("%d bytes, %v", len(answer), err)
	}
	if _, err := c.Call("Match", layertest.Args{"item": strings.Repeat(`"`, 62)}); wire.CodeOf(err) != wire.Limit {
		t.Errorf("a long item: %v", err)
	}
}

func TestNewDataKeepsMatches(t *testing.T) {
	c := layertest.New(t, Layer, `{"keywords": ["a"], "capacity": 2}`)
	offerAll(c, "a1", "a2", "a3")
	c.SetData(`{"keywords": ["b"], "capacity": 3, "item_bytes": 2}`)
	offerAll(c, "a4", "b1")
	expect(t, c, 1, "a1", "a2", "b1")
}

func TestBadData(t *testing.T) {
	for _, data := range []string{
		`{}`, `{"keywords": []}`, `{"keywords": [" "]}`, `{"keywords": ["a"], "capacity": 0}`,
		`{"keywords": ["a"], "item_bytes": 3000}`, `{"keywords": ["a"], "item_bytes": 9223372036854775807}`,
	} {
		if err := Layer.Validate([]byte(data)); wire.CodeOf(err) != wire.Invalid {
			t.Errorf("%s: %v", data, err)
		}
	}
}
