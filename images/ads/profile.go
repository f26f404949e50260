package ads

import (
	"strings"

	"capsule.example/capsule/images/internal/events"
	"capsule.example/capsule/images/internal/filter"
	"capsule.example/capsule/runtime/layer"
)

// profile sums up the history, so that a query's work does not depend on it.
type profile struct {
	Visits int64
	// Interest is by category, in units.
	Interest []int64
}

var profiles = layer.Table[profile]("profile.v1")

func loadProfile(c *layer.Call) profile {
	p, _ := profiles.Get(c, "")
	return p
}

// spread divides at most one unit among the categories of a visit: all to the
// one that it names, or else by the mean of the weights of its words.
func (d *data) spread(visit events.Event) map[int]int64 {
	if category, known := d.index[fold(visit.Category)]; known {
		return map[int]int64{category: unit}
	}
	words, parts := strings.Fields(visit.Words), map[int]int64{}
	for _, word := range words {
		for category, weight := range d.weights[word] {
			parts[category] += weight
		}
	}
	for category := range parts {
		parts[category] /= int64(len(words))
	}
	return parts
}

func (p *profile) add(d *data, visit events.Event) {
	p.Visits += visit.Count
	for category, part := range d.spread(visit) {
		p.Interest[category] += visit.Count * part
	}
}

func recount(c *layer.Call, d *data) error {
	p := profile{Interest: make([]int64, len(d.Categories))}
	for visit := range events.All(c, d.Visits) {
		p.add(d, visit)
	}
	profiles.Put(c, "", p)
	return nil
}

type addition struct {
	Visits events.List `json:"visits" capsule:"sensitive"`
}

type receipt struct {
	Added int `json:"added"`
	// Visits is the number in the whole history.
	Visits int64 `json:"visits"`
}

func addVisits(c *layer.Call, d *data, in addition) (receipt, error) {
	if err := d.tidy(in.Visits); err != nil {
		return receipt{}, err
	}
	p := loadProfile(c)
	for _, visit := range in.Visits {
		p.add(d, visit)
	}
	profiles.Put(c, "", p)
	return receipt{Added: len(in.Visits), Visits: p.Visits}, events.Add(c, in.Visits)
}

// chooser takes a visit to be in the category that has most of its weight.
func (d *data) chooser(expression string) (func(events.Event) bool, error) {
	f, err := filter.Parse(expression)
	for i, name := range f.Categories {
		category, known := d.index[fold(name)]
		if !known {
			return nil, layer.Invalid("category %d of the filter is not among the capsule's", i+1)
		}
		f.Categories[i] = strings.ToLower(d.Categories[category].Name)
	}
	return func(visit events.Event) bool {
		name, best, most := "", 0, int64(0)
		for category, part := range d.spread(visit) {
			if part > most || part == most && category < best {
				name, best, most = d.Categories[category].Name, category, part
			}
		}
		return f.Keeps(visit.Time, name, visit.Site)
	}, err
}

type selection struct {
	Filter string `json:"filter" capsule:"sensitive"`
}

func redact(c *layer.Call, d *data, in selection) (events.Redaction, error) {
	chosen, err := d.chooser(in.Filter)
	if err != nil {
		return events.Redaction{}, err
	}
	done := events.Redact(c, d.Visits, chosen)
	return done, recount(c, d)
}

func narrow(c *layer.Call, d *data, expression string) (data, error) {
	chosen, err := d.chooser(expression)
	if err != nil {
		return data{}, err
	}
	part := *d
	part.Visits = events.Narrow(c, d.Visits, chosen)
	return part, recount(c, &part)
}
