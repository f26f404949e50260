package hcl

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
)

// decider compiles a condition and asks the capsule's own evaluator.
func decider(t *testing.T, when string) func(now time.Time, amount, count int64, path string, urgent bool) bool {
	t.Helper()
	compiled, err := compileBytes([]byte(allowing(when)))
	if err != nil {
		t.Fatal(err)
	}
	policy, err := hosting.Compile(keyOf("alice"), compiled[0].Settings.Declaration.Policy)
	if err != nil {
		t.Fatal(err)
	}
	shop := keyOf("shop")
	return func(now time.Time, amount, count int64, path string, urgent bool) bool {
		a, _ := policies.Int(amount)
		n, _ := policies.Int(count)
		decision, err := policy.Decide(policies.Request{Now: now, Fact: policies.Fact{Name: "CanInvoke", Args: []policies.Value{
			policies.NameValue("Do"), policies.KeyValue(shop), policies.NumberValue(a), policies.NumberValue(n),
			policies.StringValue(path), policies.StringValue(fmt.Sprint(urgent)), policies.OpaqueValue(),
		}}})
		if err != nil {
			t.Fatal(err)
		}
		return decision.Allowed
	}
}

func randomCondition(r *rand.Rand, depth int) string {
	pick := func(choices ...string) string { return choices[r.IntN(len(choices))] }
	number := func() string { return pick("amount", "count", "1", "-1", "0.5", "(1 + 1)") }
	if depth == 0 {
		comparison := number() + pick(" < ", " <= ", " > ", " >= ", " == ", " != ") + number()
		return pick(comparison, comparison, comparison, "urgent", "!urgent", "urgent == false", "true", "false", `path != "a"`,
			`startswith(path, "a")`, `contains(["b", "ab"], path)`, "contains([], count)", "contains([0, 2], count)")
	}
	left, right := randomCondition(r, r.IntN(depth)), randomCondition(r, depth-1)
	return pick(left+" && "+right, left+" || "+right, "("+left+" || "+right+")", "!("+right+")")
}

func TestWhenMeansWhatHCLMeans(t *testing.T) {
	r, functions := rand.New(rand.NewPCG(1, 2)), newLoader(".", Options{}).functions
	for range 400 {
		when := randomCondition(r, 4)
		allows := decider(t, when)
		expr, _ := hclsyntax.ParseExpression([]byte(when), "", hcl.InitialPos)
		for range 12 {
			amount, count, path, urgent := r.Int64N(4)-1, r.Int64N(4)-1, []string{"a", "ab", "b"}[r.IntN(3)], r.IntN(2) == 0
			want, diags := expr.Value(&hcl.EvalContext{Functions: functions, Variables: map[string]cty.Value{
				"amount": cty.NumberIntVal(amount), "count": cty.NumberIntVal(count), "path": cty.StringVal(path), "urgent": cty.BoolVal(urgent),
			}})
			if diags.HasErrors() || allows(time.Now(), amount, count, path, urgent) != want.True() {
				t.Fatalf("%s differs for %d, %d, %q, %v: %v", when, amount, count, path, urgent, diags)
			}
		}
	}
}

func TestStringsStayStrings(t *testing.T) {
	for _, text := range []string{`x" or 1 == 1 or "" == "`, "x\".\nalice says CanInvoke(Do, shop).#", `\`, "$path", "shop", "é\u202e\x1b"} {
		allows := decider(t, "path == "+strings.ReplaceAll(fmt.Sprintf("%+q", text), `\x1b`, `\u001b`))
		if !allows(time.Now(), 0, 0, text, false) || allows(time.Now(), 0, 0, "x", false) {
			t.Errorf("%q did not stay a string", text)
		}
	}
}

func TestBetweenIncludesTheLastDay(t *testing.T) {
	allows := decider(t, `between(now, "2030-01-01", "2030-01-31") && amount < env("UNSET", "5")`)
	end := time.Date(2030, 2, 1, 0, 0, 0, 0, time.UTC)
	if !allows(end.Add(-time.Second), 4, 0, "", false) || allows(end, 4, 0, "", false) || allows(end.Add(-time.Second), 5, 0, "", false) {
		t.Error("wrong decision")
	}
}
