package ads

import (
	"bytes"
	"crypto/hpke"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"capsule.example/capsule/images/internal/events"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/layer/layertest"
	"capsule.example/capsule/runtime/wire"
)

const (
	topics = `"categories": ["Sports", "Travel", "Health"], "keywords": {"marathon": {"Sports": 0.75, "Travel": 0.25}, "hotel": {"Travel": 1}}`
	offers = `[{"id": "s", "category": "sports"}, {"id": "a long \"<name>\" é", "categories": {"Travel": 1}}, {"id": "h", "category": "Health"}]`
)

var service = policies.Key{1}

func dataWith(visits, more string) string {
	return fmt.Sprintf(`{%s, "visits": %q %s}`, topics, "time,category,title,count\n"+visits, more)
}

func add(c *layertest.Capsule, visits string) receipt {
	return layertest.Result[receipt](c, "AddVisits", layertest.Args{"visits": "time,category,title,count\n" + visits})
}

// Each trial is checked against the paper's formula in floating point.
func TestAlgorithmOne(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	words := []string{"marathon", "hotel", "health", "other"}
	weights := [][3]float64{{0.75, 0.25, 0}, {0, 1, 0}, {0, 0, 1}, {}}
	for range 200 {
		var interest [3]float64
		var visits [2]string
		for i := range 6 {
			count, chosen, title := 1+random.IntN(50), random.Perm(4)[:1+random.IntN(4)], ""
			for _, k := range chosen {
				title += " " + words[k]
				for c := range interest {
					interest[c] += float64(count) * weights[k][c] / float64(len(chosen))
				}
			}
			visits[i%2] += fmt.Sprintf(",,%s,%d\n", title, count)
		}
		var ads []string
		scores, best := map[string]float64{}, 0.0
		for i := range 5 {
			id, w := fmt.Sprint(i), [3]int{random.IntN(9), random.IntN(9), random.IntN(9)}
			ads = append(ads, fmt.Sprintf(`{"id": %q, "categories": {"Sports": 0.%d, "Travel": 0.%d, "Health": 0.%d}}`, id, w[0], w[1], w[2]))
			scores[id] = float64(w[0])*interest[0] + float64(w[1])*interest[1] + float64(w[2])*interest[2]
			best = max(best, scores[id])
		}
		c := layertest.New(t, Layer, dataWith(visits[0], `, "plain_choice": true, "min_visits": 1`))
		add(c, visits[1])
		if got := layertest.Result[choice](c, "ChooseAd", layertest.Args{"ads": "[" + strings.Join(ads, ",") + "]"}); scores[got.Ad] < best-0.01 {
			t.Fatalf("chose %q of %v", got.Ad, scores)
		}
	}
}

func TestTheChoiceIsSealedAndPadded(t *testing.T) {
	key, err := hpke.MLKEM768X25519().GenerateKey()
	if err != nil {
		t.Fatal(err)
	}
	sizes := map[int]bool{}
	for visits, want := range map[string]string{"": "s", ",Health,,500\n": "h", ",,hotel,1\n": `a long "<name>" é`} {
		c := layertest.New(t, Layer, dataWith(visits, ""))
		c.Caller, c.Inbox, c.Budgeted = service, key.PublicKey().Bytes(), true
		got := layertest.Result[choice](c, "ChooseAd", layertest.Args{"ads": offers})
		message, err := hpke.Open(key, hpke.HKDFSHA256(), hpke.AES256GCM(), []byte(wire.InboxInfo), got.Sealed)
		var opened choice
		if err != nil || json.Unmarshal(message, &opened) != nil || opened.Ad != want || got.Ad != "" {
			t.Errorf("%q sealed and %q plain, want %q; %v", message, got.Ad, want, err)
		}
		sizes[len(got.Sealed)] = true
	}
	if len(sizes) != 1 {
		t.Errorf("the sizes tell the choices apart: %v", sizes)
	}
}

func TestWhatAServiceIsRefused(t *testing.T) {
	args := map[string]layertest.Args{"ChooseAd": {"ads": offers}, "AddVisits": {"visits": "[]"}, "Redact": {"filter": "site=a"}}
	for _, test := range []struct {
		method   string
		visits   int
		budgeted bool
		want     wire.Code
	}{
		{"ChooseAd", 100, true, ""}, {"ChooseAd", 100, false, wire.Denied}, {"ChooseAd", 99, true, wire.Denied},
		{"GetInterestVector", 100, true, ""}, {"GetInterestVector", 100, false, wire.Denied}, {"GetInterestVector", 99, true, wire.Denied},
		{"AddVisits", 100, true, wire.Denied}, {"Redact", 100, true, wire.Denied},
	} {
		c := layertest.New(t, Layer, dataWith(fmt.Sprintf(",Health,,%d", test.visits), `, "plain_choice": true`))
		c.Caller, c.Budgeted = service, test.budgeted
		if _, err := c.Call(test.method, args[test.method]); wire.CodeOf(err) != test.want || err != nil && strings.ContainsAny(err.Error(), "0123456789") {
			t.Errorf("%+v: %v", test, err)
		}
	}
}

func TestErrorsDoNotDependOnTheHistory(t *testing.T) {
	for _, ads := range []string{`[]`, `[{"id": "a"}]`, `[{"id": "a", "category": "Other"}]`, `[{"id": "a", "categories": {"Health": 999999999999}}]`} {
		outcomes := map[string]bool{}
		for _, visits := range []string{"", ",Sports,,1", strings.Repeat(",Health,,1000000\n", 1000)} {
			_, err := layertest.New(t, Layer, dataWith(visits, "")).Call("ChooseAd", layertest.Args{"ads": ads})
			outcomes[fmt.Sprint(err)] = true
		}
		if len(outcomes) != 1 {
			t.Errorf("%s: %v", ads, outcomes)
		}
	}
}

// With two categories of n visits each, the difference of the shares is that of
// two noises over about 2n, whose variance is 4 scale². This uses crypto/rand; the
// bounds are more than 8 standard errors away, and a scale of 1/ε is outside them.
func TestTheVectorHasNoiseOfScaleTwoOverEpsilon(t *testing.T) {
	const trials, visits, scale = 4000, 100_000, 2 / 0.5
	c := layertest.New(t, Layer, `{"categories": ["a", "b"], "epsilon": 0.5, "visits": "category,count\na,100000\nb,100000"}`)
	squares := 0.0
	for range trials {
		got := layertest.Result[vector](c, "GetInterestVector", nil).Interests
		difference := (got["a"] - got["b"]) * 2 * visits
		squares += difference * difference
	}
	if measured := math.Sqrt(squares / trials / 4); measured < 0.85*scale || measured > 1.15*scale {
		t.Errorf("the scale is %.2f visits, want %v", measured, scale)
	}
}

func TestAShareHoldsNothingOfTheRest(t *testing.T) {
	const wanted, other = "2026-01-02,Sports,,2\n2026-01-02,,marathon,1\n", "2026-01-02,,hotel marathon,1\n2025-01-02,Sports,,7\n,Sports,,1\n"
	var stored [2][]byte
	for i, visits := range []string{other + wanted, wanted} {
		c := layertest.New(t, Layer, dataWith(visits, `, "epsilon": 0.25`))
		add(c, strings.Repeat(visits, 50))
		share, err := c.Share(`category == "Sports" and time >= "2026-01-01"`)
		if err != nil || add(share, "").Visits != 153 || layertest.Result[vector](share, "GetInterestVector", nil).Epsilon.String() != "0.25" {
			t.Fatalf("share %d: %v", i, err)
		}
		stored[i] = share.Stored()
		if _, err := c.Share("category=Sprots"); wire.CodeOf(err) != wire.Invalid {
			t.Errorf("a misspelt category: %v", err)
		}
	}
	if !bytes.Equal(stored[0], stored[1]) {
		t.Error("the copy depends on what was left out")
	}
}

func TestChangesLoseNothing(t *testing.T) {
	c := layertest.New(t, Layer, dataWith(",Health,,50\n", ""))
	add(c, ",Health,,20\n,Travel,,3\n")
	if got := layertest.Result[events.Redaction](c, "Redact", layertest.Args{"filter": "category=health"}); got.Removed != 1 || got.Hidden != 1 {
		t.Errorf("got %+v", got)
	}
	c.SetData(`{"categories": ["Other"]}`)
	c.SetData(dataWith(",Health,,50\n,Sports,,2\n", `, "plain_choice": true, "min_visits": 5`))
	if got := layertest.Result[choice](c, "ChooseAd", layertest.Args{"ads": offers}); !strings.HasPrefix(got.Ad, "a long") || add(c, "").Visits != 5 {
		t.Errorf("chose %q", got.Ad)
	}
}

func TestBadData(t *testing.T) {
	for _, more := range []string{
		`"epsilon": 0`, `"epsilon": 11`, `"min_visits": 0`, `"visits": [{"category": "secret"}]`, `"visits": "secret"`,
		`"keywords": {"secret": {"a": 0.6, "b": 0.6}}`, `"keywords": {"secret": {"a": 2, "b": -1}}`,
		`"keywords": {"secret": {"c": 1}}`, `"keywords": {"secret word": {"a": 1}}`,
	} {
		if err := Layer.Validate([]byte(`{"categories": "a\nb\n", ` + more + "}")); wire.CodeOf(err) != wire.Invalid || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: %v", more, err)
		}
	}
}

func TestTheIABTaxonomy(t *testing.T) {
	taxonomy, err := os.ReadFile(filepath.Join(os.Getenv("CAPSULE_TEST_DATA"), "iab-content-taxonomy-3.1.tsv"))
	if errors.Is(err, fs.ErrNotExist) {
		t.Skip("the IAB taxonomy is not in the folder CAPSULE_TEST_DATA")
	}
	c := layertest.New(t, Layer, fmt.Sprintf(`{"categories": %q, "epsilon": 1, "visits": [{"category": 179, "count": 100000}]}`, taxonomy))
	got, total := layertest.Result[vector](c, "GetInterestVector", nil).Interests, 0.0
	for _, share := range got {
		total += share
	}
	if len(got) != 704 || got["Bars & Restaurants"] < 0.9 || math.Abs(total-1) > 1e-9 {
		t.Errorf("%d categories that add up to %v, with %v for the visited one", len(got), total, got["Bars & Restaurants"])
	}
}

// The sensitivity rests on no visit weighing more than a unit.
func FuzzData(f *testing.F) {
	f.Add("Title\t\r\nUnique ID\tName\r\n1\ta\r\n2\tb\r\n", `{"x": {"a": 0.5, "2": 0.5}, "y": {"b": 1}}`, "x y a")
	f.Fuzz(func(t *testing.T, text, keywords, title string) {
		d := data{Categories: readCategories(text)}
		if json.Unmarshal([]byte(keywords), &d.Keywords) != nil || d.Validate() != nil {
			return
		}
		total := int64(0)
		for _, part := range d.spread(events.Event{Words: events.Words(title)}) {
			if total += part; part < 0 || total > unit {
				t.Fatalf("a visit weighs %d", total)
			}
		}
	})
}
