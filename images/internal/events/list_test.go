package events

import (
	"encoding/json"
	"reflect"
	"strings"
	"testing"
	"unicode/utf8"
)

var sameVisit = []string{
	"time,site,title\n2026-01-05T07:30:00Z,run.example,\"Run, run far\"\n",
	"\ufeffMy history\r\n\r\n Visit Time ; URL ;Title;Notes\r\n2026-01-05 08:30:00 +01:00; https://me@RUN.example/a?b ;Run far;x\r\n;;;\r\n",
	"sep=;\nDate;Time;Domain;Keywords;\n2026/1/5;7:30 AM;run.example;run,far;\n",
	"timestamp\turl\tcategory\ttitle\r1767598200000\trun.example/x\t\trun far",
	`[{"time": "2026-01-05T07:30:00.25Z", "site": "run.example", "keywords": ["run", "far"], "category": null, "count": 1.0e0}]`,
	`{"Browser History": [{"time_usec": 1767598200000000, "url": "http://run.example", "title": "Run far", "client": {}}]}`,
	`{"lastVisitTime": 1767598200000.125, "url": "http://run.example#top", "title": "Run far"}` + "\n",
}

func TestFormsOfAHistory(t *testing.T) {
	want := List{{Time: 1767598200, Site: "run.example", Words: "run far", Count: 1}}
	for _, text := range sameVisit {
		var direct, quoted List
		encoded, _ := json.Marshal(text)
		if err := direct.UnmarshalText([]byte(text)); err != nil || json.Unmarshal(encoded, &quoted) != nil ||
			!reflect.DeepEqual(direct, want) || !reflect.DeepEqual(quoted, want) {
			t.Errorf("%q: %+v, %v", text, direct, err)
		}
	}
}

func TestRefusalsNameThePlaceAndNoValue(t *testing.T) {
	for text, says := range map[string]string{
		"secret,secret\n":                              "header",
		"Title\n\ntime,site\n01/02/2026,secret\n":      "line 4: the time",
		"time,site\n46027,secret\n":                    "line 2: the time",
		"time,site\n13412345678901234,secret\n":        "line 2: the time",
		"site,count\nsecret,1.234\n":                   "line 2: the count",
		"site,count\nsecret,1.000\n":                   "line 2: the count",
		" \n":                                          "empty",
		"site,count\nsecret,-1\n":                      "line 2: the count",
		"site,title\na,secret,secret\n":                "line 2: it has more values",
		"site,title\na,\"secret\nb,c\n":                "line 2: a quote",
		"site,domain\nsecret,secret\n":                 "two columns",
		"ad,clicked\nsecret,secret\n":                  "line 2: clicked",
		`[{"site": "a"}, {"secret": 1}]`:               "entry 2",
		`[{"category": ["secret"]}]`:                   "single value",
		`["secret"]`:                                   "entry 1",
		`[{"site": "secret"}`:                          "JSON",
		`{"site": "secret"}]`:                          "JSON",
		"site\n" + strings.Repeat("a\n", 20_001):       "at most 20000",
		"site\n" + strings.Repeat("secret", 20) + "\n": "at most 100 bytes",
	} {
		if err := new(List).UnmarshalText([]byte(text)); err == nil || !strings.Contains(err.Error(), says) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%.60q: %v, want %q", text, err, says)
		}
	}
}

// A filtered copy gets its data by this round trip.
func FuzzList(f *testing.F) {
	for _, text := range sameVisit {
		f.Add(text)
	}
	f.Add("ad,clicked,count\ntime|site|url|date|category|title|ad|count,no,0\n")
	f.Fuzz(func(t *testing.T, text string) {
		var first, second List
		if !utf8.ValidString(text) || first.UnmarshalText([]byte(text)) != nil {
			return
		}
		encoded, _ := json.Marshal(first)
		if err := json.Unmarshal(encoded, &second); err != nil || !reflect.DeepEqual(first, second) {
			t.Errorf("%+v came back as %+v, %v", first, second, err)
		}
	})
}
