package policies_test

import (
	"encoding/json"
	"math"
	"math/big"
	"testing"

	"github.com/fxamacker/cbor/v2"

	. "capsule.example/capsule/policies"
)

// numberForms maps text to its canonical form, or to "" if it is refused.
var numberForms = map[string]string{
	"0": "0", "-0.0": "0", "007": "7", "1.50": "1.5", "-0.000001": "-0.000001", "0.1000000000": "0.1",
	"999999999999.999999": "999999999999.999999", "1e2": "100", "1.5E+3": "1500", "120e-7": "0.000012",
	"0e99999999999999999999": "0", "1e99999999999999999999": "", "1e-99999999999999999999": "",
	"1000000000000": "", "1e12": "", "0.0000001": "", "": "", "-": "", "+1": "", "1.": "", ".5": "", "1e": "",
	"--1": "", "1 ": "", "0x10": "", "1_0": "", "NaN": "", "1.2.3": "", "١": "",
}

func TestParseNumber(t *testing.T) {
	for text, want := range numberForms {
		if n, err := ParseNumber(text); (err != nil) != (want == "") || err == nil && n.String() != want {
			t.Errorf("%q: got %s, %v", text, n, err)
		}
	}
}

func TestArithmetic(t *testing.T) {
	if must(number("0.1").Add(number("0.2"))) != number("0.3") || must(number("1").Sub(number("2.25"))) != number("-1.25") {
		t.Error("inexact")
	}
	if n := number("-1.25"); n.Places() != 2 || n.Sign() != -1 || n.Cmp(Number{}) != -1 || n.Micros() != -1_250_000 {
		t.Error("wrong parts")
	}
	_, over := number("999999999999.999999").Add(number("0.000001"))
	_, under := number("-999999999999").Sub(number("1"))
	_, whole := Int(math.MinInt64)
	var n Number
	for i, err := range []error{
		over, under, whole, cbor.Unmarshal(must(cbor.Marshal(int64(math.MaxInt64))), &n),
		json.Unmarshal([]byte("null"), &n), json.Unmarshal([]byte(`"x"`), &n),
	} {
		if err == nil {
			t.Errorf("case %d gave no error", i)
		}
	}
}

func FuzzParseNumber(f *testing.F) {
	for text := range numberForms {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		n, err := ParseNumber(text)
		if err != nil || n.Sign() == 0 {
			return
		}
		if exact, ok := new(big.Rat).SetString(text); !ok || exact.Cmp(big.NewRat(n.Micros(), 1e6)) != 0 {
			t.Fatalf("%q was read as %s", text, n)
		}
		var copies [3]Number
		_ = json.Unmarshal(must(json.Marshal(n)), &copies[0])
		_ = json.Unmarshal(must(json.Marshal(text)), &copies[1])
		_ = cbor.Unmarshal(must(cbor.Marshal(n)), &copies[2])
		if copies != [3]Number{n, n, n} {
			t.Fatalf("%s came back as %v", n, copies)
		}
	})
}
