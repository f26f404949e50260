// Package filter reads the expressions that choose part of a history, such as
//
//	category in ("Sports", "Travel") and time >= "2026-01-01"
package filter

import (
	"math"
	"slices"
	"strings"

	"capsule.example/capsule/runtime/layer"
)

const maxBytes = 4096

// Filter is conditions that must all hold.
type Filter struct {
	// Categories and Sites are in lower case. Nil stands for any.
	Categories, Sites []string
	// A timed filter takes the Unix seconds from first to last.
	timed       bool
	first, last int64
}

// Keeps reports whether an event passes. A time of 0 is unknown, and passes no
// condition on time.
func (f Filter) Keeps(time int64, category, site string) bool {
	return (!f.timed || time != 0 && f.first <= time && time <= f.last) &&
		(f.Categories == nil || slices.Contains(f.Categories, strings.ToLower(category))) &&
		(f.Sites == nil || slices.Contains(f.Sites, strings.ToLower(site)))
}

// Parse reads an expression. Its errors give a column, and quote nothing.
func Parse(expression string) (Filter, error) {
	if len(expression) > maxBytes {
		return Filter{}, layer.Limit("a filter takes at most %d bytes", maxBytes)
	}
	f := Filter{first: math.MinInt64, last: math.MaxInt64}
	for s := newScanner(expression); ; {
		if err := f.condition(s); err != nil {
			return Filter{}, err
		}
		if s.rest == "" {
			return f, nil
		}
		if s.take("and", "&&", ",") == "" {
			return Filter{}, s.expected(`"and", "&&" or a comma; put a value that has one of those in quotes, and write alternatives as category in (a, b)`)
		}
	}
}

func (f *Filter) condition(s *scanner) error {
	switch field := s.take("category", "site", "time", "date", "since", "until"); field {
	case "category":
		return names(s, &f.Categories)
	case "site":
		return names(s, &f.Sites)
	case "":
		return s.expected("category, site, time, since or until")
	default:
		return f.period(s, field)
	}
}

func names(s *scanner, into *[]string) error {
	if *into != nil {
		return s.expected("each of category and site once; write alternatives as category in (a, b)")
	}
	list := s.take("in") != ""
	if list && s.take("(", "[") == "" || !list && s.take("==", "=") == "" {
		return s.expected("=, == or in (a, b)")
	}
	for more := true; more; more = list && s.take(",") != "" {
		name, ok := s.value()
		if !ok {
			return s.expected("a name, with its quotes closed")
		}
		*into = append(*into, strings.ToLower(name))
	}
	if list && s.take(")", "]") == "" {
		return s.expected("a comma or a closing bracket")
	}
	return nil
}

func (f *Filter) period(s *scanner, field string) error {
	var operator string
	if implied := map[string]string{"since": ">=", "until": "<="}[field]; implied == "" {
		operator = s.take(">=", "<=", "==", ">", "<", "=")
	} else if s.take("==", "=") != "" {
		operator = implied
	}
	if operator == "" {
		return s.expected("= after since or until, or one of < <= > >= == after time")
	}
	before := *s
	text, _ := s.value()
	first, last, ok := Span(text)
	if !ok {
		return before.expected("a time such as 2026-01-31 or 2026-01-31T12:00:00Z")
	}
	switch operator {
	case ">":
		f.first = max(f.first, last+1)
	case ">=":
		f.first = max(f.first, first)
	case "<":
		f.last = min(f.last, first-1)
	case "<=":
		f.last = min(f.last, last)
	default:
		f.first, f.last = max(f.first, first), min(f.last, last)
	}
	f.timed = true
	return nil
}
