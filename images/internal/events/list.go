package events

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"capsule.example/capsule/runtime/layer"
)

// List is events given as a JSON list, or as the text of a CSV or JSON file.
type List []Event

var errTooMany = fmt.Errorf("a history takes at most %d entries; join repeated ones with a count", MaxEvents)

// UnmarshalJSON implements json.Unmarshaler.
func (l *List) UnmarshalJSON(value []byte) error {
	var text string
	if bytes.HasPrefix(value, []byte(`"`)) && json.Unmarshal(value, &text) == nil {
		value = []byte(text)
	}
	return l.UnmarshalText(value)
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *List) UnmarshalText(text []byte) error {
	*l, text = nil, bytes.TrimPrefix(text, []byte("\ufeff"))
	switch start := bytes.TrimSpace(text); {
	case len(start) == 0:
		return layer.Invalid("it is empty; for no entries, give []")
	case start[0] == '[' || start[0] == '{':
		return l.readJSON(start)
	}
	return l.readCSV(text)
}

// MarshalJSON writes CSV in a string, which is half the size of a list.
func (l List) MarshalJSON() ([]byte, error) {
	var text strings.Builder
	writer := csv.NewWriter(&text)
	_ = writer.Write(headings) // A Builder does not fail.
	for _, e := range l {
		_ = writer.Write(e.cells())
	}
	writer.Flush()
	return json.Marshal(text.String())
}

func (l *List) add(r record) error {
	if len(*l) == MaxEvents {
		return errTooMany
	}
	e, err := r.event()
	*l = append(*l, e)
	return err
}

func (l *List) readJSON(text []byte) error {
	// An export may wrap its list in an object.
	var wrapper map[string]json.RawMessage
	if text[0] == '{' && json.Unmarshal(text, &wrapper) == nil && len(wrapper) == 1 {
		for _, inner := range wrapper {
			if inner[0] == '[' && bytes.IndexByte(inner, '{') > 0 {
				text = inner
			}
		}
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	if text[0] == '[' {
		if !json.Valid(text) {
			return layer.Invalid("it is not valid JSON")
		}
		_, _ = decoder.Token() // The bracket.
	}
	for n := 1; decoder.More(); n++ {
		var members map[string]any
		if decoder.Decode(&members) != nil {
			return layer.Invalid("entry %d is not a valid JSON object", n)
		}
		if err := l.addObject(members); err != nil {
			return layer.Invalid("entry %d: %v", n, err)
		}
	}
	if text[0] == '{' && len(bytes.TrimSpace(text[decoder.InputOffset():])) > 0 {
		return layer.Invalid("it is not valid JSON")
	}
	return nil
}

const knownColumns = "time, site or url, category, title, keywords, count, ad and clicked"

func (l *List) addObject(members map[string]any) error {
	r := record{}
	for name, value := range members {
		column := columnOf(name)
		_, nested := value.(map[string]any)
		if _, list := value.([]any); column != "" && (nested || list && column != "keywords") {
			return fmt.Errorf("the %s must be a single value", column)
		}
		if value != nil {
			if err := r.set(column, fmt.Sprint(value)); err != nil {
				return err
			}
		}
	}
	if len(r) == 0 {
		return errors.New("it has none of " + knownColumns)
	}
	return l.add(r)
}

// header finds the first line that names two columns, or else one, and its
// separator. A spreadsheet may put a title or a hint above it.
func header(text []byte) (line int, rest []byte, separator rune) {
	const linesSearched = 10
	best := 0
	for n := 0; n < linesSearched && best < 2 && len(text) > 0; n++ {
		first, others, _ := bytes.Cut(text, []byte("\n"))
		for _, candidate := range ",;\t|" {
			var found []string
			for heading := range strings.SplitSeq(string(first), string(candidate)) {
				if column := columnOf(heading); column != "" && !slices.Contains(found, column) {
					found = append(found, column)
				}
			}
			if len(found) > best {
				best, line, rest, separator = len(found), n, text, candidate
			}
		}
		text = others
	}
	return line, rest, separator
}

func (l *List) readCSV(text []byte) error {
	if !bytes.Contains(text, []byte("\n")) {
		text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	}
	skipped, text, separator := header(text)
	if text == nil {
		return layer.Invalid("it is neither JSON nor CSV with a header; the columns are %s", knownColumns)
	}
	reader := csv.NewReader(bytes.NewReader(text))
	reader.Comma, reader.FieldsPerRecord, reader.TrimLeadingSpace = separator, -1, separator != '\t'
	var names []string
	for {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if malformed, failed := errors.AsType[*csv.ParseError](err); failed {
			return layer.Invalid("line %d: a quote is out of place; put the value in quotes, and double those in it", skipped+malformed.StartLine)
		}
		if names == nil {
			for _, heading := range cells {
				names = append(names, columnOf(heading))
			}
		} else if err := l.addRow(names, cells); err != nil {
			line, _ := reader.FieldPos(0)
			return layer.Invalid("line %d: %v", skipped+line, err)
		}
	}
}

func (l *List) addRow(names, cells []string) error {
	r := record{}
	for i, cell := range cells {
		if i < len(names) {
			if err := r.set(names[i], cell); err != nil {
				return err
			}
		} else if strings.TrimSpace(cell) != "" {
			return errors.New("it has more values than the header; put quotes around one that holds the separator")
		}
	}
	if len(r) == 0 {
		return nil
	}
	return l.add(r)
}
