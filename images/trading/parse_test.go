package trading

import (
	"math/big"
	"regexp"
	"strings"
	"testing"
)

func sample() *market {
	return &market{lp: big.NewRat(10, 1), ma: big.NewRat(1, 3), pos: new(big.Rat), posav: big.NewRat(7, 1)}
}

func TestConditions(t *testing.T) {
	for source, want := range map[string]truth{
		"LP>MA":                             yes,
		"and(lp = 10,\n posav == 7, POS<1)": yes,
		"0.1 + 0.2 = 0.3":                   yes,
		"MA * 3 = 1":                        yes,
		"MA = 0.333333":                     no,
		"2 + 3 * 4 = 14":                    yes,
		"(2 + 3) * 4 <> 20":                 no,
		"LP - 4 - 3 = 3":                    yes,
		"LP / 5 / 2 != 1":                   no,
		"LP>=--10":                          yes,
		"-LP*2<=-20":                        yes,
		"NOT((LP < 10))":                    yes,
		"OR(LP > 10, LP < 10)":              no,
		"999999999999.999999 * 999999999999.999999 + 0.000001 > 999999999999.999999 * 999999999999.999999": yes,
		"LP / POS > 1":                  undefined,
		"0 * (1 / 0) = 0":               undefined,
		"NOT(LP / POS > 1)":             undefined,
		"OR(LP / POS > 1, LP = 10)":     yes,
		"OR(LP / POS > 1, LP = 9)":      undefined,
		"NOT(AND(LP / 0 > 1, POS > 0))": yes,
		strings.Repeat("NOT(", maxDepth) + "LP > 0" + strings.Repeat(")", maxDepth): yes,
	} {
		holds, err := parse(source)
		if err != nil {
			t.Errorf("%s: %v", source, err)
		} else if got := holds(sample()); got != want {
			t.Errorf("%s is %d, want %d", source, got, want)
		}
	}
}

func TestErrorsGiveThePosition(t *testing.T) {
	for source, want := range map[string]string{
		"":                           "line 1, column 1: expected a number",
		"LP":                         "line 1, column 1: expected a condition",
		"LP > HUSH":                  "line 1, column 6: expected a number",
		"LP > 1 > 4242":              "line 1, column 8: expected an operator",
		"LP > 1 AND MA > 1":          "line 1, column 8: expected an operator",
		"OR(AND(>0,LP<=POSAV-1))":    "line 1, column 8: expected a number",
		"OR(LP > 1,\n  MA + 4242)":   "line 2, column 3: expected a condition",
		"NOT(LP > 1, MA > 1)":        "line 1, column 11: expected )",
		"AND(LP > 1":                 "line 1, column 11: expected )",
		"AND LP":                     "line 1, column 5: expected (",
		"1 + (LP > 1) > 0":           "line 1, column 5: expected a number, not",
		"LP > 4242.1234567":          "line 1, column 6: expected a decimal",
		"LP > 4242.4.2":              "line 1, column 6: expected a decimal",
		"LP ≥ 1":                     "line 1, column 4: expected an operator",
		strings.Repeat("(", 2000):    "line 1, column 34: nested",
		strings.Repeat("-", 2000):    "line 1, column 34: nested",
		strings.Repeat("1+", 100000): "a condition takes at most",
	} {
		_, err := parse(source)
		if err == nil || !strings.HasPrefix(err.Error(), want) || strings.Contains(err.Error(), "HUSH") || strings.Contains(err.Error(), "4242") {
			t.Errorf("%.40q gave %v, want %s", source, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("OR(AND(POS > 0, LP <= POSAV - 1), NOT(-LP / (MA * 2.5) = 1))")
	positioned := regexp.MustCompile(`^(line \d+, column \d+: (expected|nested)|a condition takes)`)
	f.Fuzz(func(t *testing.T, source string) {
		holds, err := parse(source)
		if err != nil {
			if !positioned.MatchString(err.Error()) {
				t.Errorf("%q gave %v", source, err)
			}
			return
		}
		value := holds(sample())
		if negated, err := parse("NOT(" + source + ")"); err == nil && negated(sample()) != -value {
			t.Errorf("%q and its negation disagree", source)
		}
	})
}
