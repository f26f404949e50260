package filter

import (
	"strings"
	"testing"
	"time"

	"capsule.example/capsule/runtime/wire"
)

var newYear = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC).Unix()

var samples = []struct {
	name           string
	time           int64
	category, site string
}{
	{"a", newYear - 1, "Sports", "x.example"},
	{"b", newYear, "Sports", "y.example"},
	{"c", newYear + 86399, "Food & Drink", "x.example"},
	{"d", newYear + 86400, "Ear, Nose and Throat", ""},
	{"e", 0, "Women's Health", ""},
}

var kept = map[string]string{
	`category == "Sports" and time >= "2026-01-01"`:  "b",
	`category in ("sports", 'Ear, Nose and Throat')`: "abd",
	`category in [Food & Drink,Women's Health]`:      "ce",
	`category=Sports`: "ab",
	` CATEGORY = food & drink AND site=X.example `: "c",
	`since=2026-01-01`:                                   "bcd",
	`until=2026-01-01`:                                   "abc",
	`since=2026-01-01,until=2026/1/1`:                    "bc",
	`category=Sports&&until=2025-12-31`:                  "a",
	`time > 2026-01-01`:                                  "d",
	`time < 2026-01-01`:                                  "a",
	`date == 2026-01-01`:                                 "bc",
	`time<=2026-01-01T01:00:00+01:00`:                    "ab",
	`time > 2026-01-01 00:00 and time < "2026-01-02"`:    "c",
	`since=2026-01-02, since=2020-01-01, category=Other`: "",
}

func TestKeeps(t *testing.T) {
	for expression, want := range kept {
		f, err := Parse(expression)
		got := ""
		for _, e := range samples {
			if f.Keeps(e.time, e.category, e.site) {
				got += e.name
			}
		}
		if err != nil || got != want {
			t.Errorf("%s keeps %q, want %q (%v)", expression, got, want, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	for expression, column := range map[string]string{
		``: "1", `secret=1`: "1", `category`: "9", `category=`: "10", `category=""`: "12", `category="secret`: "10",
		`category != secret`: "10", `category=secret or other`: "17", `category=secret,other`: "17", `category=a, category=b`: "21",
		`category in ()`: "14", `category in (a`: "15", `since=01/02/2026`: "7", `since>2026-01-01`: "6", `until=2026-02-30`: "7",
		`category=é and`: "15", `category=a || site=b`: "12",
	} {
		_, err := Parse(expression)
		if wire.CodeOf(err) != wire.Invalid || !strings.HasPrefix(err.Error(), "column "+column+" ") || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: %v, want column %s", expression, err, column)
		}
	}
	if _, err := Parse(strings.Repeat(" ", maxBytes+1)); wire.CodeOf(err) != wire.Limit {
		t.Errorf("a long filter: %v", err)
	}
}

func FuzzParse(f *testing.F) {
	for expression := range kept {
		f.Add(expression)
	}
	f.Fuzz(func(t *testing.T, expression string) {
		// Every filter has a condition, and an event of which nothing is known meets none.
		if parsed, err := Parse(expression); err == nil && parsed.Keeps(0, "", "") {
			t.Errorf("%q keeps everything", expression)
		}
	})
}
