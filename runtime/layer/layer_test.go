package layer_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/layer/layertest"
	"capsule.example/capsule/runtime/wire"
)

type (
	none = struct{}
	item struct {
		N int `json:"n"`
	}
	// tally reads "xxx" as three items.
	tally  []item
	values struct {
		Text   string          `json:"text"`
		Amount layer.Number    `json:"amount" capsule:"optional"`
		Small  int8            `json:"small" capsule:"optional,sensitive"`
		Flag   bool            `json:"flag" capsule:"optional"`
		Bytes  []byte          `json:"bytes" capsule:"optional"`
		Items  []item          `json:"items" capsule:"optional"`
		Map    map[string]item `json:"map" capsule:"optional"`
		Tally  tally           `json:"tally" capsule:"optional"`
	}
)

func (t *tally) UnmarshalText(text []byte) error {
	if strings.Trim(string(text), "x") != "" {
		return fmt.Errorf("not a tally: %s", text)
	}
	*t = make(tally, len(text))
	return nil
}

func (v *values) Validate() error {
	switch v.Text = strings.TrimSpace(v.Text); v.Text {
	case "refuse":
		return errors.New("the text is refused")
	case "panic":
		panic("secret")
	}
	return nil
}

var mirror = layer.New("mirror",
	layer.Query("Args", func(_ *layer.Call, _ *values, in values) (values, error) { return in, nil }),
	layer.Query("Data", func(_ *layer.Call, data *values, _ none) (values, error) { return *data, nil }),
)

func TestManifest(t *testing.T) {
	method, _ := mirror.Manifest().Method("Args")
	var got []string
	for _, p := range method.Params {
		got = append(got, fmt.Sprint(p.Name, ":", p.Type, map[bool]string{true: "?"}[p.Optional], map[bool]string{true: "!"}[p.Sensitive]))
	}
	if want := "text:string amount:number? small:integer?! flag:boolean? bytes:bytes? items:list? map:object? tally:list?"; strings.Join(got, " ") != want {
		t.Errorf("got %v", got)
	}
}

func TestDecoding(t *testing.T) {
	c := layertest.New(t, mirror, `{"text": 41111111111111111111, "amount": 999999999999.000001, "flag": null}`)
	got, err := c.Call("Args", layertest.Args{"text": ` <"é"> `, "amount": "0.10", "small": "-128", "flag": "true", "bytes": "AAE=", "items": `[{"n": 1}]`, "tally": "x"})
	if want := `{"text":"<\"é\">","amount":0.1,"small":-128,"flag":true,"bytes":"AAE=","items":[{"n":1}],"map":null,"tally":[{"n":0}]}`; err != nil || got != want {
		t.Errorf("got %s, %v", got, err)
	}
	if got, err := c.Call("Data", nil); err != nil || !strings.HasPrefix(got, `{"text":"41111111111111111111","amount":999999999999.000001,`) {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestRefusalsNameTheFieldAndNoValue(t *testing.T) {
	c := layertest.New(t, mirror, `{"text": ""}`)
	for _, test := range [][3]string{
		{"amount", `"secret"`, "amount"}, {"amount", "0.7777777", "amount"}, {"small", "7777", "small"}, {"small", "7.777", "small"},
		{"flag", `"secret"`, "flag"}, {"bytes", `"secret!"`, "bytes"}, {"items", `[{"n": "secret"}]`, "entry n"},
		{"items", `[{"m": "secret"}]`, `entry "m"`}, {"map", `{"secret": {"n": "secret"}}`, "map"}, {"tally", `"secret"`, "tally"},
		{"other", `"secret"`, "other"},
	} {
		name, value, says := test[0], test[1], test[2]
		_, asArgument := c.Call("Args", layertest.Args{"text": "", name: value})
		for _, err := range []error{asArgument, mirror.Validate(fmt.Appendf(nil, `{"text": "", %q: %s}`, name, value))} {
			if text := fmt.Sprint(err); wire.CodeOf(err) != wire.Invalid || !strings.Contains(text, says) || strings.Contains(text, "secret") || strings.Contains(text, "777") {
				t.Errorf("%s=%s: %v", name, value, err)
			}
		}
	}
	for says, args := range map[string]layertest.Args{
		"needs the parameter text": {}, "the text is refused": {"text": "refuse"}, "panicked": {"text": "panic"},
		"small must": {"text": "", "small": "1 2"}, "flag must": {"text": "", "flag": "null"},
	} {
		if _, err := c.Call("Args", args); wire.CodeOf(err) != wire.Invalid || !strings.Contains(err.Error(), says) {
			t.Errorf("%v: %v", args, err)
		}
	}
}

func TestThePolicySeesWhatTheMethodGets(t *testing.T) {
	loaded, _ := program.Handle(mirror).Program().Load([]byte(`{"text": ""}`))
	bound, err := loaded.Bind["Args"](layertest.Args{"text": " tidied ", "amount": "1.50", "small": "7"})
	if err != nil {
		t.Fatal(err)
	}
	amount, _ := policies.ParseNumber("1.5")
	small, _ := policies.ParseNumber("7")
	for i, want := range []policies.Value{
		policies.StringValue("tidied"), policies.NumberValue(amount), policies.NumberValue(small).Sensitive(), policies.StringValue("false"), policies.OpaqueValue(),
	} {
		if bound.Values[i] != want {
			t.Errorf("value %d is %v, want %v", i, bound.Values[i], want)
		}
	}
}

func TestDefinitionsThatCannotWork(t *testing.T) {
	run := func(*layer.Call, *none, none) (none, error) { return none{}, nil }
	for name, define := range map[string]func(){
		"lower case":   func() { layer.New("l", layer.Query("get", run)) },
		"twice":        func() { layer.New("l", layer.Query("Get", run), layer.Update("Get", run)) },
		"a right":      func() { layer.New("l", layer.Query("Share", run)) },
		"signed query": func() { layer.Query("Get", run, layer.Signed) },
		"signed sensitive": func() {
			layer.Update("Put", func(*layer.Call, *none, values) (none, error) { return none{}, nil }, layer.Signed)
		},
		"no struct": func() { layer.New[string]("l") },
		"embedded":  func() { layer.New[struct{ item }]("l") },
	} {
		if _, err := program.Guard(func() (none, error) { define(); return none{}, nil }); err == nil {
			t.Errorf("%s is accepted", name)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add("items", `[{"n": 1}]`)
	f.Add("amount", "1.5")
	f.Add("map", `{"a": {"n": 1}}`)
	f.Add("text", `"secret"`)
	f.Fuzz(func(t *testing.T, name, value string) {
		answer, asArgument := layertest.New(t, mirror, `{"text": ""}`).Call("Args", layertest.Args{"text": "", name: value})
		if asArgument == nil && !json.Valid([]byte(answer)) {
			t.Errorf("the answer is %q", answer)
		}
		for _, err := range []error{asArgument, mirror.Validate([]byte(value)), mirror.Validate(fmt.Appendf(nil, `{"text": "", %q: %s}`, name, value))} {
			if err != nil && (wire.CodeOf(err) != wire.Invalid || strings.Contains(err.Error(), "panicked") && !strings.Contains(value, "panic")) {
				t.Errorf("%v", err)
			}
		}
	})
}
