package filter

import (
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"capsule.example/capsule/runtime/layer"
)

// scanner's rest never starts with white space.
type scanner struct{ text, rest string }

func newScanner(text string) *scanner {
	s := &scanner{text, text}
	s.skip(0)
	return s
}

func (s *scanner) skip(n int) { s.rest = strings.TrimLeftFunc(s.rest[n:], unicode.IsSpace) }

func (s *scanner) expected(what string) error {
	column := utf8.RuneCountInString(s.text[:len(s.text)-len(s.rest)]) + 1
	return layer.Invalid("column %d of the filter: expected %s", column, what)
}

// word is the unquoted word that comes next, if any. A lone & is part of names.
func (s *scanner) word() string {
	for i, r := range s.rest {
		if unicode.IsSpace(r) || strings.ContainsRune(`=<>!(),[]"|;`, r) || strings.HasPrefix(s.rest[i:], "&&") {
			return s.rest[:i]
		}
	}
	return s.rest
}

// take consumes and returns the first of tokens that comes next, or "".
func (s *scanner) take(tokens ...string) string {
	word := s.word()
	for _, token := range tokens {
		if word == "" && strings.HasPrefix(s.rest, token) || len(word) == len(token) && strings.EqualFold(word, token) {
			s.skip(len(token))
			return token
		}
	}
	return ""
}

// value reads text in quotes, or words up to the end of the condition.
func (s *scanner) value() (text string, ok bool) {
	if strings.HasPrefix(s.rest, `"`) || strings.HasPrefix(s.rest, "'") {
		text, _, closed := strings.Cut(s.rest[1:], s.rest[:1])
		if closed {
			s.skip(len(text) + len(`""`))
		}
		return text, closed && text != ""
	}
	var words []string
	for word := s.word(); word != "" && !strings.EqualFold(word, "and") && !strings.EqualFold(word, "or"); word = s.word() {
		words = append(words, word)
		s.skip(len(word))
	}
	return strings.Join(words, " "), words != nil
}

// Span reads a date or a time that starts with its year, in UTC unless it says
// otherwise. It returns the first and last Unix second: a date is its whole day.
func Span(text string) (first, last int64, ok bool) {
	text = strings.TrimSuffix(strings.ToUpper(strings.ReplaceAll(text, "/", "-")), " UTC")
	date, clock, timed := strings.Cut(strings.Replace(text, "T", " ", 1), " ")
	if !timed {
		day, err := time.Parse("2006-1-2", date)
		return day.Unix(), day.AddDate(0, 0, 1).Unix() - 1, err == nil
	}
	text = date + " " + strings.ReplaceAll(clock, " ", "")
	for _, layout := range []string{"15:04:05Z07:00", "15:04:05", "15:04", "15:04Z07:00", "15:04:05Z0700", "15:04:05Z07", "3:04:05PM", "3:04PM"} {
		if at, err := time.Parse("2006-1-2 "+layout, text); err == nil {
			return at.Unix(), at.Unix(), true
		}
	}
	return 0, 0, false
}
