package policies_test

import (
	"errors"
	"reflect"
	"strings"
	"testing"

	. "capsule.example/capsule/policies"
)

func TestSyntaxErrors(t *testing.T) {
	// The error is expected at the ^.
	for marked, expected := range map[string]string{
		`alice ^say P(x).`:                                                  `"says"`,
		`^$x says P(x).`:                                                    "principal",
		`alice says P(x)^`:                                                  `"if", "state" or "."`,
		`alice says P(^).`:                                                  "$variable",
		`alice says P("é" ^y).`:                                             `"," or ")"`,
		`alice says P(^"open).`:                                             "between quotes",
		`alice says P(^"\q").`:                                              "escapes",
		`alice says P(^1234567890123).`:                                     "12 digits",
		`alice says P(^0.1234567).`:                                         "6 after",
		`alice says P(^10x).`:                                               "12 digits",
		`alice says P(^ed25519:short).`:                                     "43 characters",
		`alice says P(^$x).`:                                                "$x in a condition fact",
		`alice says P(^$x) if $x < 1.`:                                      "$x in a condition fact",
		`alice says CanHost($m) if ^$n < 1.`:                                "or in the head",
		`alice says bob can say P($x) if not ^$y == 1.`:                     "or in the head",
		`alice says CanHost($m) state a = 1 spend ^$n.`:                     "or in the head",
		`alice says bob can say ^carol can say P(x).`:                       "a fact",
		`alice says CanInvoke(^"M", bob).`:                                  "method",
		`alice says ^Between(a, b, c).`:                                     "a fact",
		`alice says P(x) if not ^Q(x).`:                                     "a comparison",
		`alice says P(x) if Q(x) ^and R(x).`:                                `","`,
		`alice says P(x) if 1 ^= 1.`:                                        "==",
		`alice says P(x) if ^now < 5.`:                                      "Between",
		`alice says P(x) if Between(now, ^"2010-02-30", "2011-01-01").`:     "RFC 3339",
		`alice says P(x) if Between(now, "2011-01-01", ^"2010-01-01").`:     "earlier",
		`alice says P(x) state a = ^-1 spend 1.`:                            "0 or more",
		`alice says P(x) state a = 1 spend 1 per ^lifetime.`:                "hour, day",
		`bob says P(x) ^state a = 1 spend 1.`:                               "a statement by alice",
		`alice says P(x) state a = 1 spend 1 ^state a = 2 spend 1.`:         "1 with no period",
		`alice says P(x) state a = 1 spend 1 per day ^state a = 1 spend 1.`: "1 per day",
	} {
		before, after, _ := strings.Cut(marked, "^")
		for _, prefix := range []string{"# one\n\n", "\ufeff# one\r\n\r\n"} {
			statements, err := Parse("f.policy", []byte(prefix+before+after))
			if err == nil {
				_, err = Compile(alice, statements)
			}
			got, ok := errors.AsType[*SyntaxError](err)
			if !ok || got.File != "f.policy" || got.Line != 3 || got.Column != len([]rune(before))+1 ||
				!strings.Contains(got.Expected, expected) || !strings.Contains(got.Error(), got.Expected) {
				t.Errorf("%s: got %v", marked, err)
			}
		}
	}
}

func TestCanonicalForm(t *testing.T) {
	got := Format(parse(t, `a says $d can say P( $d,1.50,"\u00e9\x1b" )if((1<2)and(2<3 or not not 3>4)),Q(-0)
		state b=1e2 spend 1 per week.a-1 says P(5).`))
	want := `a says $d can say P($d, 1.5, "é\x1b") if 1 < 2 and (2 < 3 or not (not (3 > 4))), Q(0) state b = 100 spend 1 per week.
a-1 says P(5).
`
	if got != want {
		t.Errorf("got %s", got)
	}
}

func TestInputLimits(t *testing.T) {
	for limit, text := range map[string]string{
		"bytes":         strings.Repeat(" ", MaxSourceBytes+1),
		"statements":    strings.Repeat("a says P(x).", MaxStatements+1),
		"in a policy":   strings.Repeat("a says P(x"+strings.Repeat(",x", 30)+").", 2000),
		"and operators": "a says P(x) if 1<2" + strings.Repeat(" or 1<2", 400) + ".",
		"nesting":       "a says P(x) if " + strings.Repeat("(", 500_000),
		"levels":        "a says P(x) if " + strings.Repeat("not ", 200_000),
		"arguments":     "a says P(x" + strings.Repeat(",x", 32) + ").",
		"conditions":    "a says P(x) if P(x)" + strings.Repeat(",P(x)", 64) + ".",
		"variables":     "a says P(x) if " + repeat(40, "P($a%d, $b%d),") + "P(x).",
		"state clauses": "a says P(x)" + strings.Repeat(" state a = 1 spend 1", 17) + ".",
		"name":          strings.Repeat("a", 129),
	} {
		if _, err := Parse("f", []byte(text)); !errors.Is(err, ErrLimit) || !strings.Contains(err.Error(), limit) {
			t.Errorf("%s: got %v", limit, err)
		}
	}
	half := parse(t, strings.Repeat("a says P(x).", MaxStatements/2+1))
	if _, err := Compile(alice, append(half, half...)); !errors.Is(err, ErrLimit) {
		t.Errorf("Compile gave %v", err)
	}
}

func TestResolve(t *testing.T) {
	const text = "alice says bob can say CanInvoke($m, bob) if $m != Delete, CanInvoke(Get, bob), P($c), not ($c == bob).\n"
	statements := parse(t, text)
	want := strings.NewReplacer("alice", principal("alice").String(), "bob", principal("bob").String()).Replace(text)
	if got := Format(must(Resolve(statements, anyName))); got != want || Format(parse(t, got)) != got {
		t.Errorf("got %s", got)
	}
	if Format(statements) != text {
		t.Error("Resolve changed its input")
	}
	_, err := Resolve(statements, func(name string) (Key, bool) { return Key{}, name == "alice" })
	if err == nil || !strings.HasPrefix(err.Error(), "test.policy:1:38: unknown principal bob") {
		t.Errorf("got %v", err)
	}
}

func TestInvocation(t *testing.T) {
	statements := parse(t, `alice says bob can say CanInvoke(Charge, $c, $a, $b, "x", $d, $c) if $d < 1 state m = 1 spend $a.
		alice says CanHost(m).`)
	got, _ := statements[0].Invocation()
	want := Invocation{
		Position: Position{File: "test.policy", Line: 1, Column: 34}, Method: "Charge",
		Arguments: 5, Used: []bool{true, false, true, true, true}, Budgets: []string{"m"},
	}
	if _, isCall := statements[1].Invocation(); isCall || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestParseQueryRefuses(t *testing.T) {
	for _, text := range []string{"", "alice", "alice says P($x)", "alice says P(x) if Q(x)", "alice says bob can say P(x)"} {
		if _, _, err := ParseQuery(text); err == nil {
			t.Errorf("accepted %q", text)
		}
	}
}

// FuzzParse also evaluates whatever parses.
func FuzzParse(f *testing.F) {
	f.Add(paper()+"amazon says CanInvoke(Charge, bob).", "alice says CanInvoke(Charge, bob, 5)")
	f.Add(`a says P($x) if P($x), Q($x, $y), not ($y < 1 or HasPrefix($x, "\n")). a says Q("", 1).`, `a says P("")`)
	f.Add("a says P(x) if "+strings.Repeat("not ", 32)+"1 < 2 state b = 1 spend 1 per day.", "a says P(x).")
	f.Fuzz(func(t *testing.T, source, question string) {
		speaker, fact, queryErr := ParseQuery(question)
		statements, err := Parse("f", []byte(source))
		if err != nil {
			if syntax, ok := errors.AsType[*SyntaxError](err); ok == errors.Is(err, ErrLimit) || ok && syntax.Line < 1 {
				t.Fatalf("unexpected error %v", err)
			}
			return
		}
		if canonical := Format(statements); Format(parse(t, canonical)) != canonical {
			t.Fatalf("not canonical: %s", canonical)
		}
		policy, err := Compile(speaker, statements)
		if err != nil || queryErr != nil {
			return
		}
		d, err := policy.Decide(Request{Fact: fact, Now: at("2010-01-15"), Explain: true})
		if err == nil && (d.Allowed != (d.Proof != nil) || d.Allowed != (d.Reason == "") || d.Allowed != (d.Missing == nil)) {
			t.Fatalf("inconsistent: %+v", d)
		}
	})
}

func FuzzQuote(f *testing.F) {
	f.Add("\"). alice says CanHost($m). #\r\n\\\xff\u202e")
	f.Fuzz(func(t *testing.T, text string) {
		_, fact, err := ParseQuery("a says P(" + Quote(text) + ")")
		if err != nil || len(fact.Args) != 1 || fact.Args[0] != StringValue(text) {
			t.Fatalf("got %v, %v", fact, err)
		}
	})
}
