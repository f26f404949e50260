// Package clicks holds which ads an owner saw and clicked, and gives them up
// only as part of a crowd's totals.
package clicks

import (
	"fmt"

	"capsule.example/capsule/images/internal/events"
	"capsule.example/capsule/images/internal/filter"
	"capsule.example/capsule/runtime/layer"
)

// Layer answers AddClicks(clicks), Redact(filter) for the owner, and in an
// aggregate Release().
var Layer = layer.New("clicks",
	layer.Update("AddClicks", addClicks),
	layer.Update("Redact", redact, layer.OwnerOnly),
	layer.Filter(narrow),
	layer.Crowd(contribute, combine, "Release", publish),
)

type history struct {
	Clicks events.List `json:"clicks" capsule:"optional"`
	// RowMinimum is how many members must have a row for it to be released.
	RowMinimum uint32 `json:"row_minimum" capsule:"optional"`
}

func (h *history) Validate() error { return tidy(h.Clicks) }

type addition struct {
	Clicks events.List `json:"clicks" capsule:"sensitive"`
}

func (a *addition) Validate() error { return tidy(a.Clicks) }

func tidy(list events.List) error {
	for i, e := range list {
		if e.Ad == "" || e.Clicked == nil {
			return fmt.Errorf("entry %d of the clicks needs both ad and clicked", i+1)
		}
		list[i].Words = ""
	}
	return nil
}

type receipt struct {
	Added int `json:"added"`
}

func addClicks(c *layer.Call, _ *history, in addition) (receipt, error) {
	return receipt{len(in.Clicks)}, events.Add(c, in.Clicks)
}

type selection struct {
	Filter string `json:"filter" capsule:"sensitive"`
}

func chooser(expression string) (func(events.Event) bool, error) {
	f, err := filter.Parse(expression)
	return func(e events.Event) bool { return f.Keeps(e.Time, e.Category, e.Site) }, err
}

func redact(c *layer.Call, h *history, in selection) (events.Redaction, error) {
	chosen, err := chooser(in.Filter)
	if err != nil {
		return events.Redaction{}, err
	}
	return events.Redact(c, h.Clicks, chosen), nil
}

func narrow(c *layer.Call, h *history, expression string) (history, error) {
	chosen, err := chooser(expression)
	if err != nil {
		return history{}, err
	}
	return history{Clicks: events.Narrow(c, h.Clicks, chosen), RowMinimum: h.RowMinimum}, nil
}
