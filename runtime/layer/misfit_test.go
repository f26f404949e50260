package layer_test

import (
	"fmt"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/layer"
)

type (
	endpoint struct {
		item
		URL     string            `json:"url"`
		Headers map[string]string `json:"headers"`
		Next    *endpoint         `json:"next"`
	}
	nested struct {
		Sites  map[string]endpoint `json:"sites" capsule:"optional"`
		Counts map[int][]int8      `json:"counts" capsule:"optional"`
		Origin *endpoint           `json:"origin" capsule:"optional"`
	}
)

// The whole text is fixed, so that no version of Go can add to it.
func TestRefusalsHoldNoKeyOfTheData(t *testing.T) {
	const takes = "; it takes n, url, headers, next"
	checked := layer.New[nested]("nested")
	for data, want := range map[string]string{
		`"sites": {"fine": {}, "secret": {"url": 7}}`:     "sites has an entry url that must be a valid string",
		`"sites": {"secret": {"headers": {"secret": 7}}}`: "sites has an entry headers that must be a valid string",
		`"sites": {"secret": {"next": {"N": "secret"}}}`:  "sites has an entry next.n that must be a whole number within range",
		`"sites": {"secret": ["secret"]}`:                 "sites has an entry that must be a JSON object",
		`"sites": {"secret": {"secret": 7}}`:              "sites has an entry that has an unknown entry" + takes,
		`"sites": ["secret"]`:                             "sites must be a JSON object",
		`"counts": {"secret": [7]}`:                       "counts has a key of the wrong kind",
		`"counts": {"7777": [null, 7, 7777]}`:             "counts has an entry that must be a whole number within range",
		`"origin": {"secret": "url"}`:                     "origin has an unknown entry" + takes,
		`"origin": {"url-secret": ""}`:                    "origin has an unknown entry" + takes,
		`"origin": {"ulr": "secret"}`:                     `origin has no entry "ulr"` + takes,
		`"origin": {"url": null, "next": {"header": {}}}`: `origin has an entry next that has no entry "header"` + takes,
	} {
		if err := checked.Validate([]byte("{" + data + "}")); fmt.Sprint(err) != "the field "+want {
			t.Errorf("%s:\n got %v\nwant the field %s", data, err, want)
		}
	}

	const depth = 1000
	deep := `{"origin": ` + strings.Repeat(`{"next": `, depth) + `"secret"` + strings.Repeat("}", depth+1)
	if err := checked.Validate([]byte(deep)); err == nil || len(err.Error()) > 200 || strings.Contains(err.Error(), "secret") {
		t.Errorf("got %v", err)
	}
}
