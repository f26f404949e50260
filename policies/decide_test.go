package policies_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	. "capsule.example/capsule/policies"
)

func paper() string { return string(must(os.ReadFile("../examples/paper.policy"))) }

func TestPaperHosting(t *testing.T) {
	vouched := []string{
		"amazon says TrustedService(shop).", "amazon says CanHost(m).",
		"shop says OwnsMachine(shop, m).", "ca says HasSecureCoprocessor(m).",
	}
	for _, support := range [][]string{{"amazon says OwnsMachine(amazon, m).", "ca says HasTPM(m)."}, vouched} {
		all := strings.Join(support, "\n")
		play(t, compile(t, paper()+all), "CanHost(m)", "allowed", `CanHost(m, "filter")`, "allowed", "CanHost(other)", noRule)
		for _, needed := range support {
			play(t, compile(t, paper()+strings.Replace(all, needed, "", 1)), "CanHost(m)", noRule)
			_, claim, _ := strings.Cut(needed, " ")
			play(t, compile(t, paper()+strings.Replace(all, needed, "mallory "+claim, 1)), "CanHost(m)", noRule)
		}
	}
}

func TestPaperInvocation(t *testing.T) {
	play(t, compile(t, paper()+`amazon says CanInvoke(Charge, one). amazon says CanInvoke(Charge, two, $a, "own").`),
		"CanInvoke(Charge, amazon, 99.999999)", "allowed",
		`CanInvoke(Charge, amazon, 5, "merchant", "key")`, "allowed",
		"CanInvoke(Charge, amazon, 100)", "the condition $a < 100 does not hold",
		"CanInvoke(Charge, amazon)", noRule,
		"CanInvoke(Refund, amazon, 1)", noRule,
		"CanInvoke(Charge, doubleclick, 30)", "allowed january=30",
		"CanInvoke(Charge, doubleclick, 20.01)", "budget january has 20 left",
		"CanInvoke(Charge, doubleclick, -30)", "budget january can only be charged a number that is 0 or more",
		`CanInvoke(Charge, doubleclick, "1")`, "budget january can only be charged a number that is 0 or more",
		"CanInvoke(Charge, doubleclick, 20)", "allowed january=20",
		"CanInvoke(Charge, doubleclick, 0)", "allowed",
		"CanInvoke(Charge, one, 100)", "allowed partners=100",
		`CanInvoke(Charge, two, 1, "other")`, noRule,
		`CanInvoke(Charge, two, 51, "own")`, "budget partners has 50 left",
		`CanInvoke(Charge, two, 50, "own")`, "allowed partners=50",
		"CanInvoke(Charge, three, 1)", noRule,
	)
}

func TestDelegationHasDepthZero(t *testing.T) {
	const trust = "alice says bob can say Good($x). carol says Good(m). carol says Fine(m).\n"
	play(t, compile(t, trust+"bob says Good($x) if Fine($x). bob says Fine(m)."), "Good(m)", "allowed")
	play(t, compile(t, trust+"bob says carol can say Good($x)."), "Good(m)", noRule)
	play(t, compile(t, trust+"bob says Good($x) if Fine($x). bob says carol can say Fine($x)."), "Good(m)", noRule)
	play(t, compile(t, trust+"bob says Good($x) if Fine($x). alice says Fine(m)."), "Good(m)", noRule)
}

func TestBudgetsInProofs(t *testing.T) {
	t.Run("in the order written", func(t *testing.T) {
		for _, padding := range []string{"", strings.Repeat("alice says CanInvoke(M, other).\n", 20)} {
			play(t, compile(t, padding+`
				alice says CanInvoke(M, $c) state a = 1 spend 1.
				alice says CanInvoke(M, bob) state b = 1 spend 1.
				alice says CanInvoke($m, $c) state c = 1 spend 1.`),
				"CanInvoke(M, bob)", "allowed a=1", "CanInvoke(M, bob)", "allowed b=1",
				"CanInvoke(M, bob)", "allowed c=1", "CanInvoke(M, bob)", "budget a has 0 left")
		}
	})
	t.Run("all or none", func(t *testing.T) {
		play(t, compile(t, `alice says CanInvoke(M, bob, $a) state sum = 10 spend $a state calls = 2 spend 1.`),
			"CanInvoke(M, bob, 11)", "budget sum has 10 left", "CanInvoke(M, bob, 1)", "allowed calls=1 sum=1",
			"CanInvoke(M, bob, 1)", "allowed calls=1 sum=1", "CanInvoke(M, bob, 1)", "budget calls has 0 left")
	})
	t.Run("twice adds up, and another proof of a premise is tried", func(t *testing.T) {
		play(t, compile(t, `
			alice says Go(x) if Ok(x) state a = 5 spend 2.
			alice says Ok(x) state a = 5 spend 1.
			alice says Ok(x) state b = 1 spend 1.`),
			"Go(x)", "allowed a=3", "Go(x)", "allowed a=2 b=1", "Go(x)", "budget a has 0 left")
	})
	t.Run("a sum that overflows fails", func(t *testing.T) {
		play(t, compile(t, "alice says CanHost($a)"+strings.Repeat(" state a = 999999999999 spend $a", 16)+"."),
			"CanHost(999999999999)", "budget a has 999999999999 left", "CanHost(1)", "allowed a=16")
	})
}

func TestComparisonsFailClosed(t *testing.T) {
	five, text := NumberValue(number("5")), StringValue("five")
	for _, c := range []struct {
		constraint string
		arg        Value
		want       bool
	}{
		{"$a == 5.0 and not $a != 5", five, true},
		{"$a == 5 or $a == 6 and $a == 7", five, true},
		{`$a != "x"`, five, false},
		{`not $a == "x"`, five, false},
		{`$a == "x" or $a == 5`, five, true},
		{"not $a > 100", text, false},
		{`$a < "z"`, text, false},
		{"$a != five", text, false},
		{`HasPrefix($a, "fi")`, text, true},
		{`HasPrefix($a, "ve")`, text, false},
		{`not HasPrefix($a, "x")`, five, false},
		{`HasPrefix($a, "fi")`, NameValue("five"), false},
		{`$a == "five"`, text.Sensitive(), true},
		{"1 == 1", OpaqueValue(), true},
		{"$a == $a", OpaqueValue(), false},
		{"$a != $a", OpaqueValue(), false},
		{"not $a == $a", OpaqueValue(), false},
		{"not ($a > 5 or 1 == 2)", OpaqueValue(), false},
		{"Known($a)", OpaqueValue(), false},
		{"Known($a)", Value{}, false},
	} {
		policy := compile(t, "alice says Known(5). alice says CanInvoke(M, bob, $a) if "+c.constraint+".")
		if d := must(policy.Decide(call("M", "bob", c.arg))); d.Allowed != c.want {
			t.Errorf("%s with %s: allowed is %v", c.constraint, c.arg, d.Allowed)
		}
	}
	twice := compile(t, "alice says CanInvoke(M, bob, $a, $a).")
	if must(twice.Decide(call("M", "bob", OpaqueValue(), OpaqueValue()))).Allowed {
		t.Error("two opaque arguments were taken to be equal")
	}
}

func TestBetween(t *testing.T) {
	policy := compile(t, `
		alice says Day(x) if Between(now, "2010-01-01", "2010-01-31").
		alice says Exact(x) if Between(now, "2010-01-01T10:00:00+02:00", "2010-01-01T09:00:00Z").
		alice says Outside(x) if not Between(now, "2010-01-01", "2010-01-31").
		alice says Always(x) state daily = 1 spend 1 per day.`)
	for _, c := range []struct {
		fact string
		now  time.Time
		want bool
	}{
		{"Day", at("2009-12-31T23:59:59.999999999Z"), false},
		{"Day", at("2010-01-01T00:00:00Z"), true},
		{"Day", at("2010-01-31T23:59:59.999999999Z"), true},
		{"Day", at("2010-01-31T19:00:00-05:00"), false},
		{"Exact", at("2010-01-01T07:59:59Z"), false},
		{"Exact", at("2010-01-01T09:00:00Z"), true},
		{"Exact", at("2010-01-01T09:00:01Z"), false},
		{"Outside", at("2011-01-01"), true},
		{"Outside", time.Time{}, false},
		{"Always", at("2011-01-01"), true},
	} {
		request := query("alice says " + c.fact + "(x)")
		request.Now = c.now
		if d := must(policy.Decide(request)); d.Allowed != c.want || d.UsedTime != (c.fact != "Always") {
			t.Errorf("%s at %s: %+v", c.fact, c.now, d)
		}
	}
}

func TestReasonKeepsOthersRules(t *testing.T) {
	play(t, compile(t, `
		alice says CanInvoke(A, $c, $a) if $a < 7 and $c == bob.
		alice says CanInvoke(B, $c, $a) if $a < 7, Member($c).
		alice says CanInvoke(C, $c) if Paid(fee), Member($c).
		alice says CanInvoke(D, $c, $a) if $c == bob or $a < 7.
		alice says CanInvoke(E, $c, $who) if $who == $c, $who == bob.
		alice says CanInvoke(F, $c) if $c == bob, Between(now, "2020-01-01", "2020-01-01").
		alice says Paid(fee) state fees = 0 spend 1.
		alice says Member(bob).`),
		"CanInvoke(A, bob, 9)", "the condition $a < 7 does not hold", "CanInvoke(A, eve, 9)", noRule,
		"CanInvoke(B, bob, 9)", "the condition $a < 7 does not hold", "CanInvoke(B, eve, 9)", noRule,
		"CanInvoke(C, bob)", "budget fees has 0 left", "CanInvoke(C, eve)", noRule,
		"CanInvoke(D, eve, 9)", noRule, "CanInvoke(E, eve, eve)", noRule, "CanInvoke(F, eve)", noRule,
		"CanInvoke(F, bob)", `the condition Between(now, "2020-01-01", "2020-01-01") does not hold`)
}

func TestSensitiveValuesAreNeverPrinted(t *testing.T) {
	for _, rule := range []string{
		`alice says CanInvoke(M, bob, $k) if $k == "hunter2".`,
		`alice says CanInvoke(M, bob, "hunter2").`,
		`alice says CanInvoke(M, bob, $k) if HasPrefix($k, "hunter").`,
		`alice says CanInvoke(M, bob, $k) if Password($k). alice says Password("hunter2").`,
		`alice says CanInvoke(M, bob, $k, $copy) if $k == $copy, $copy == "hunter2".`,
		`alice says bob can say CanInvoke(M, bob). bob says CanInvoke(M, bob, $k) if $k == "hunter2".`,
	} {
		for guess, want := range map[string]bool{"hunter2": true, "guessed": false} {
			request := call("M", "bob", StringValue(guess).Sensitive(), StringValue(guess))
			request.Explain = true
			d := must(compile(t, rule).Decide(request))
			printed := string(must(json.Marshal(d))) + d.Proof.String() + fmt.Sprint(request.Fact.Args[2])
			if d.Allowed != want || strings.Contains(printed, "hunter") || strings.Contains(printed, guess) {
				t.Errorf("%s with %s: %s", rule, guess, printed)
			}
		}
	}
}

func repeat(count int, format string) string {
	var text strings.Builder
	for i := range count {
		fmt.Fprintf(&text, format+"\n", i, i+1)
	}
	return text.String()
}

func TestRecursionEnds(t *testing.T) {
	ring := repeat(100, "alice says Edge(%d, %d).") + "alice says Edge(100, 0). alice says Path($a, $b) if Edge($a, $b).\n"
	for _, rule := range []string{"Path($a, $b), Edge($b, $c)", "Edge($a, $b), Path($b, $c)"} {
		play(t, compile(t, ring+"alice says Path($a, $c) if "+rule+"."), "Path(1, 0)", "allowed", "Path(1, 101)", noRule)
	}
	play(t, compile(t, "alice says P(x) if P(x) state a = 999999 spend 0.000001."), "P(x)", noRule)
}

func TestProofsShareRepeatedParts(t *testing.T) {
	request := query("alice says P60(x)")
	request.Explain = true
	d := must(compile(t, "alice says P0(x).\n"+repeat(60, "alice says P%[2]d(x) if P%[1]d(x), P%[1]d(x).")).Decide(request))
	if lines := strings.Count(d.Proof.String(), "\n") + 1; lines != 121 {
		t.Errorf("the proof has %d lines", lines)
	}
}

func TestEvaluationLimits(t *testing.T) {
	numbers := repeat(200, "alice says N(%d). # %d")
	for limit, text := range map[string]string{
		"steps":        numbers + "alice says Go(x) if N($a), N($b), N($c), N($d), $a < 0.",
		"memory":       numbers + "alice says Go(x) if T($a, $b, $c), $a < 0. alice says T($a, $b, $c) if N($a), N($b), N($c).",
		"open at once": repeat(3000, "alice says P%d(x) if P%d(x).") + "alice says Go(x) if P0(x).",
		"levels": repeat(2000, "alice says Edge(%d, %d).") +
			"alice says At(0). alice says At($b) if At($a), Edge($a, $b). alice says Go(x) if At($a), $a == 2000.",
	} {
		d, err := compile(t, text).Decide(query("alice says Go(x)"))
		if !errors.Is(err, ErrLimit) || !strings.Contains(err.Error(), limit) || d.Allowed || d.Reason != "" {
			t.Errorf("%s: got %+v, %v", limit, d, err)
		}
	}
	wordy := query(`alice says P900("` + strings.Repeat("x", 256) + `")`)
	wordy.Explain = true
	chain := repeat(900, "alice says P%[2]d($s) if P%[1]d($s)"+strings.Repeat(", $s == $s", 12)+".")
	if _, err := compile(t, chain+"alice says P0("+wordy.Fact.Args[0].String()+").").Decide(wordy); !errors.Is(err, ErrLimit) {
		t.Errorf("an oversized proof gave %v", err)
	}
	for _, request := range []Request{{Presented: make([]*Presented, MaxPresented+1)}, call("M", "bob", make([]Value, 31)...)} {
		if _, err := compile(t, "").Decide(request); !errors.Is(err, ErrLimit) {
			t.Errorf("an oversized request gave %v", err)
		}
	}
}

func TestAlwaysSpends(t *testing.T) {
	const paid = "alice says CanInvoke(M, bob) state a = 5 spend 1. alice says CanInvoke(Other, bob). bob says CanInvoke(M, eve).\n"
	for extra, want := range map[string]bool{
		"": true,
		"alice says bob can say CanInvoke($m) state a = 5 spend 0.1.": true,
		"alice says bob can say CanInvoke(M, $c).":                    false,
		"alice says CanInvoke($m, eve).":                              false,
		"alice says CanInvoke(M, eve) state a = 5 spend 0.":           false,
		"alice says CanInvoke(M, $c, $a) state a = 5 spend $a.":       false,
	} {
		if compile(t, paid+extra).AlwaysSpends("M") != want {
			t.Errorf("with %q, want %v", extra, want)
		}
	}
}

func TestConcurrentDecisions(t *testing.T) {
	policy := compile(t, paper()+"amazon says CanInvoke(Charge, $anyone).")
	var group sync.WaitGroup
	for i := range int64(8) {
		group.Go(func() {
			amount := must(Int(i + 1))
			for range 200 {
				if got := outcome(must(policy.Decide(call("Charge", "bob", NumberValue(amount))))); got != "allowed partners="+amount.String() {
					t.Errorf("for %s: %s", amount, got)
				}
			}
		})
	}
	group.Wait()
}
