// Package events is a history of visits or ads seen: read from the files that
// people have, added to, redacted and narrowed. No error quotes a value.
package events

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"capsule.example/capsule/images/internal/filter"
)

const (
	// MaxName bounds a site, a category and an ad.
	MaxName = 100
	// MaxEvents bounds the declared events, and the added ones.
	MaxEvents = 20_000
	maxCount  = 1_000_000
	maxWords  = 256
)

// Event is Count visits to a page, or showings of an ad.
type Event struct {
	// Time is in Unix seconds, and 0 if unknown.
	Time     int64  `cbor:"1,keyasint,omitempty"`
	Site     string `cbor:"2,keyasint,omitempty"`
	Category string `cbor:"3,keyasint,omitempty"`
	// Words are those of the title and keywords, with spaces between.
	Words   string `cbor:"4,keyasint,omitempty"`
	Ad      string `cbor:"5,keyasint,omitempty"`
	Clicked *bool  `cbor:"6,keyasint,omitempty"`
	Count   int64  `cbor:"7,keyasint"`
}

// columns gives the column that a tidied heading stands for.
var columns = map[string]string{
	"time": "time", "timestamp": "time", "datetime": "time", "visittime": "time", "visitedat": "time", "lastvisittime": "time", "timeusec": "time",
	"date": "date", "site": "site", "domain": "site", "host": "site", "url": "url", "category": "category",
	"title": "title", "keywords": "keywords", "ad": "ad", "adid": "ad", "clicked": "clicked",
	"count": "count", "visits": "count", "visitcount": "count",
}

func columnOf(heading string) string {
	return columns[strings.Join(strings.FieldsFunc(strings.ToLower(heading), isBreak), "")]
}

func isBreak(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsNumber(r) && !unicode.IsMark(r) }

// record is one event's values by column.
type record map[string]string

func (r record) set(column, value string) error {
	if value = strings.TrimSpace(value); column == "" || value == "" {
		return nil
	}
	if r[column] != "" {
		return fmt.Errorf("two columns give the %s; remove one", column)
	}
	r[column] = value
	return nil
}

func (r record) event() (e Event, err error) {
	e = Event{
		Site: strings.Clone(host(cmp.Or(r["site"], r["url"]))), Category: strings.Clone(r["category"]), Ad: strings.Clone(r["ad"]),
		Words: Words(r["keywords"] + " " + r["title"]),
	}
	if max(len(e.Site), len(e.Category), len(e.Ad)) > MaxName || strings.ContainsFunc(e.Site+e.Category+e.Ad, unicode.IsControl) {
		return e, fmt.Errorf("a site, a category and an ad take at most %d bytes each, on one line", MaxName)
	}
	// A spreadsheet may write 60 as 6.0E+01, but 1.000 could be one or a thousand.
	count, err := strconv.ParseFloat(cmp.Or(r["count"], "1"), 64)
	if e.Count = int64(count); err != nil || float64(e.Count) != count || count < 0 || count > maxCount || strings.HasSuffix(r["count"], ".000") {
		return e, fmt.Errorf("the count must be a whole number from 0 to %d, in digits alone", maxCount)
	}
	switch strings.ToLower(r["clicked"]) {
	case "1", "1.0", "true", "yes", "y":
		e.Clicked = new(true)
	case "0", "0.0", "false", "no", "n":
		e.Clicked = new(false)
	case "":
	default:
		return e, errors.New("clicked must be true or false, yes or no, or 1 or 0")
	}
	if r["date"]+r["time"] == "" {
		return e, nil
	}
	for _, text := range []string{strings.TrimSpace(r["date"] + " " + r["time"]), r["time"]} {
		if e.Time = seconds(text); e.Time != 0 {
			return e, nil
		}
	}
	return e, errors.New("the time must start with its year, as in 2026-01-31 or 2026-01-31T12:00:00Z, or be Unix time, and be from 1990 to 2199")
}

// seconds reads a time, or Unix time in seconds, milliseconds or microseconds.
// It returns 0 for what is not a likely time, such as a count from another epoch.
func seconds(text string) int64 {
	likely := func(at int64) bool { year := time.Unix(at, 0).UTC().Year(); return 1990 <= year && year < 2200 }
	if at, _, ok := filter.Span(text); ok && likely(at) {
		return at
	}
	whole, fraction, _ := strings.Cut(text, ".")
	if count, err := strconv.ParseInt(whole, 10, 64); err == nil && strings.Trim(fraction, "0123456789") == "" {
		for _, at := range []int64{count, count / 1e3, count / 1e6} {
			if likely(at) {
				return at
			}
		}
	}
	return 0
}

// host keeps of an address only its host.
func host(address string) string {
	if scheme, rest, found := strings.Cut(address, "://"); found && !strings.ContainsAny(scheme, "/?#") {
		address = rest
	}
	if end := strings.IndexAny(address, "/?#"); end >= 0 {
		address = address[:end]
	}
	return strings.ToLower(strings.TrimSpace(address[strings.LastIndexByte(address, '@')+1:]))
}

// Words returns the first distinct words of text in lower case, with spaces between.
func Words(text string) string {
	var words []string
	size := 0
	for word := range strings.FieldsFuncSeq(strings.ToLower(text), isBreak) {
		if slices.Contains(words, word) {
			continue
		}
		if size += len(word) + 1; size > maxWords {
			break
		}
		words = append(words, word)
	}
	return strings.Clone(strings.Join(words, " "))
}

// headings are those of the columns of cells.
var headings = []string{"time", "site", "category", "keywords", "ad", "clicked", "count"}

func (e Event) cells() []string {
	var at, clicked string
	if e.Time != 0 {
		at = strconv.FormatInt(e.Time, 10)
	}
	if e.Clicked != nil {
		clicked = map[bool]string{false: "0", true: "1"}[*e.Clicked]
	}
	return []string{at, e.Site, e.Category, e.Words, e.Ad, clicked, strconv.FormatInt(e.Count, 10)}
}
