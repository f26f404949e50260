package ads

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"capsule.example/capsule/images/internal/events"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/layer"
)

const (
	// unit is the weight of one visit, and a layer.Number's 1.
	unit             = 1_000_000
	defaultEpsilon   = unit / 10
	maxEpsilon       = 10 * unit
	defaultMinVisits = 100
	maxCategories    = 2000
)

type data struct {
	Categories  categories                         `json:"categories"`
	Keywords    map[string]map[string]layer.Number `json:"keywords" capsule:"optional"`
	Visits      events.List                        `json:"visits" capsule:"optional"`
	MinVisits   *int64                             `json:"min_visits" capsule:"optional"`
	Epsilon     *layer.Number                      `json:"epsilon" capsule:"optional"`
	PlainChoice bool                               `json:"plain_choice" capsule:"optional"`

	// index finds a category by its folded name or id.
	index map[string]int
	// weights is the paper's DB: by keyword and category, a part of a unit.
	weights map[string]map[int]int64
}

func fold(name string) string { return strings.ToLower(strings.TrimSpace(name)) }

func number(micros int64) layer.Number {
	n, _ := policies.FromMicros(micros) // Callers pass constants within range.
	return n
}

func (d *data) Validate() error {
	if d.MinVisits == nil {
		d.MinVisits = new(int64(defaultMinVisits))
	}
	if d.Epsilon == nil {
		d.Epsilon = new(number(defaultEpsilon))
	}
	switch {
	case *d.MinVisits < 1:
		return errors.New("min_visits must be at least 1")
	case d.Epsilon.Sign() <= 0 || d.Epsilon.Micros() > maxEpsilon:
		return fmt.Errorf("epsilon must be more than 0 and at most %d", maxEpsilon/unit)
	case len(d.Categories) == 0 || len(d.Categories) > maxCategories:
		return fmt.Errorf("there must be 1 to %d categories", maxCategories)
	}
	d.index = map[string]int{}
	for i, c := range d.Categories {
		if _, taken := d.index[fold(c.Name)]; taken || fold(c.Name) == "" || len(c.Name) > events.MaxName {
			return fmt.Errorf("category %d needs a name of its own, of 1 to %d bytes", i+1, events.MaxName)
		}
		d.index[fold(c.Name)] = i
	}
	for i, c := range d.Categories {
		if _, taken := d.index[fold(c.ID)]; !taken && fold(c.ID) != "" {
			d.index[fold(c.ID)] = i
		}
	}
	if err := d.readKeywords(); err != nil {
		return err
	}
	return d.tidy(d.Visits)
}

// readKeywords holds each keyword to one unit, on which the sensitivity rests.
func (d *data) readKeywords() error {
	d.weights = map[string]map[int]int64{}
	for keyword, weights := range d.Keywords {
		word, total := fold(keyword), int64(0)
		if word == "" || events.Words(word) != word || strings.Contains(word, " ") || d.weights[word] != nil {
			return errors.New("each keyword must be one word of letters and digits, and be given once")
		}
		d.weights[word] = map[int]int64{}
		for name, weight := range weights {
			category, known := d.index[fold(name)]
			if total += weight.Micros(); !known || weight.Sign() < 0 || total > unit {
				return errors.New("a keyword's weights must be for known categories, not negative, and add up to at most 1")
			}
			d.weights[word][category] += weight.Micros()
		}
	}
	for i, c := range d.Categories {
		if d.weights[fold(c.Name)] == nil {
			d.weights[fold(c.Name)] = map[int]int64{i: unit}
		}
	}
	return nil
}

// tidy gives each visit's category its proper name, and drops what is not used.
func (d *data) tidy(visits events.List) error {
	for i := range visits {
		visit := &visits[i]
		if visit.Ad, visit.Clicked = "", nil; visit.Category == "" {
			continue
		}
		category, known := d.index[fold(visit.Category)]
		if !known {
			return layer.Invalid("visit %d has a category that is not among the categories; correct it or leave it empty", i+1)
		}
		visit.Category, visit.Words = d.Categories[category].Name, ""
	}
	return nil
}

type category struct {
	Name string `json:"name"`
	ID   string `json:"id,omitempty"`
}

// categories is a list of names or of objects, or text: a name on each line, or
// a table with tabs and a column Name, as the IAB's taxonomies are.
type categories []category

func (list *categories) UnmarshalJSON(value []byte) error {
	var text string
	var names []string
	switch {
	case json.Unmarshal(value, &text) == nil:
		*list = readCategories(text)
	case json.Unmarshal(value, &names) == nil:
		for _, name := range names {
			*list = append(*list, category{Name: name})
		}
	case json.Unmarshal(value, (*[]category)(list)) != nil:
		return layer.Invalid("give a list of names, or the text of a file of categories")
	}
	return nil
}

func readCategories(text string) (list categories) {
	name, id := 0, -1
	for line := range strings.Lines(strings.TrimPrefix(text, "\ufeff")) {
		cells := strings.Split(line, "\t")
		find := func(headings ...string) int {
			return slices.IndexFunc(cells, func(cell string) bool { return slices.Contains(headings, fold(cell)) })
		}
		cell := func(i int) string {
			if i < 0 || i >= len(cells) {
				return ""
			}
			return strings.Clone(strings.Trim(cells[i], "\" \r\n"))
		}
		if at := find("name"); at >= 0 && len(cells) > 1 {
			// What stood above the header was a title.
			list, name, id = nil, at, find("unique id", "id")
		} else if strings.TrimSpace(line) != "" {
			list = append(list, category{Name: cell(name), ID: cell(id)})
		}
	}
	return list
}
