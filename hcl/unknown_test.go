package hcl

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/function"
)

func TestANullIsInNoListOfStrings(t *testing.T) {
	compile := func(name string) []Compiled {
		compiled, err := compileAt("testdata/null-in-"+name+".hcl", Options{})
		if err != nil || len(compiled) != 1 {
			t.Fatalf("%s: got %d capsules, %v", name, len(compiled), err)
		}
		return compiled
	}
	if data := string(compile("data")[0].Settings.Data); !strings.Contains(data, `"quantity":1,`) {
		t.Errorf("the data is %s", data)
	}
	if expires := compile("expires")[0].Settings.Declaration.Expires; expires != time.Date(2030, 1, 2, 0, 0, 0, 0, time.UTC).Unix() {
		t.Errorf("it expires at %d", expires)
	}
	if name := compile("for_each")[0].Name; name != "ann" {
		t.Errorf("for_each gave %s", name)
	}
	if rules := fmt.Sprint(compile("per")[0].Statements); !strings.Contains(rules, "spend 1 per month") {
		t.Errorf("the rules are %s", rules)
	}
	if rules := fmt.Sprint(compile("rule")[0].Statements); strings.Contains(rules, "Echo") {
		t.Errorf("a rule that cannot hold gave %s", rules)
	}
	if _, err := compileAt("testdata/null-in-owner.hcl", Options{}); !strings.Contains(fmt.Sprint(err), `Invalid value for the variable "tier"`) {
		t.Errorf("the validation gave %v", err)
	}
}

func TestFunctionsOfNull(t *testing.T) {
	for expr, want := range map[string]string{
		`contains(["a"], null)`: "false", `contains(["a", null], null)`: "true", `contains([1], null)`: "false",
		`contains([null], "a")`: "false", `contains(toset([]), null)`: "false", `contains([sensitive("a")], "a")`: "true",
		`distinct(["b", null, "a", null, "b"])`: `["b",null,"a"]`, `distinct([null, null])`: "[null]", `distinct([])`: "[]",
		`lookup({ a = 1 }, "b", null)`: "null", `lookup(tomap({ a = 1 }), "a", null)`: "1", `lookup(tomap({ a = 1 }), "b", null)`: "null",
		`lookup({ a = 1 }, "b", 2)`: "2", `try(merge(null, ["a"]), 2)`: "2",
	} {
		if got := string(mustCompile(t, inCapsule("data = { value = ["+expr+"] }")).Settings.Data); got != `{"value":[`+want+"]}" {
			t.Errorf("%s gave %s, want %s", expr, got, want)
		}
	}
	for expr, want := range map[string]string{
		`contains(null, "a")`: "must not be null", `merge(null, ["a"])`: "merge() has no result", `indent(-1, "a")`: "indent() has no result",
	} {
		if _, err := compileText(t, inCapsule("name = "+expr)); !strings.Contains(fmt.Sprint(err), want) || strings.Contains(err.Error(), "goroutine") {
			t.Errorf("%s gave %v, want %s", expr, err, want)
		}
	}
}

// places are all those where a declaration has an expression.
var places = func() (sources []string) {
	for _, name := range blockKinds["capsule"].public {
		if name != "image" && name != "owner" {
			sources = append(sources, inCapsule(name+" = X"))
		}
	}
	return append(sources,
		`capsule "c" {`+"\nimage = X\nowner = \"alice\"\n}", `capsule "c" {`+"\nimage = \"test\"\nowner = X\n}",
		inCapsule("for_each = X"), inCapsule("for_each = [X]"), inCapsule("for_each = { a = { b = X } }"),
		inCapsule("for_each = { for name in [\"a\"] : name => 1 if X }"),
		inCapsule("data = X"), inCapsule("data = { value = [{ a = X }] }"), inCapsule("data = { value = try(X, 1) }"),
		inCapsule("egress = [\"a:1\", X]"), inCapsule("expires = X ? \"2030-01-01\" : null"), inCapsule("policy = \"# ${X}\""),
		inCapsule("crowd {\nkey = X\nminimum = 2\n}"), inCapsule("crowd {\nkey = \"0123456789abcdef\"\nminimum = X\n}"),
		inCapsule("time_source {\nurl = \"https://a\"\nca = X\n}"), inCapsule(`allow "Do" { to = [X] }`),
		allowing("X"), allowing("urgent && X"), allowing("!(urgent || X)"), allowing("amount < X"), allowing("contains([X], path)"),
		allowing("startswith(path, X)"), allowing(`between(now, X, "2030-01-01")`),
		budgeted("Do", "limit = X\nspend = 1"), budgeted("Do", "limit = 1\nspend = X"), budgeted("Do", "limit = 1\nspend = 1\nper = X"),
		"locals { unused = { a = X } }", `variable "v" { default = [X] }`,
		"variable \"v\" {\ndefault = 1\nvalidation {\ncondition = X\nerror_message = \"No.\"\n}\n}",
		`principal "p" { key = X }`, `host "h" { address = X }`,
	)
}()

// No function is known to give an unknown value any more, so one is made to.
func TestAnUnknownValueIsAnErrorEverywhere(t *testing.T) {
	giving := func(value cty.Value) function.Function {
		return function.New(&function.Spec{
			Type: function.StaticReturnType(cty.DynamicPseudoType),
			Impl: func([]cty.Value, cty.Type) (cty.Value, error) { return value, nil },
		})
	}
	for _, place := range places {
		for _, throughAFunction := range []bool{true, false} {
			l := newLoader(".", Options{lookupEnv: environment()})
			l.functions["unknown"] = giving(cty.DynamicVal)
			file := l.parse("main.hcl", []byte(strings.Replace(place, "X", "(unknown())", 1)))
			if !throughAFunction {
				visit(file.body, func(e *hclsyntax.ParenthesesExpr) {
					if _, isCall := e.Expression.(*hclsyntax.FunctionCallExpr); isCall {
						e.Expression = &hclsyntax.LiteralValueExpr{Val: cty.DynamicVal, SrcRange: e.SrcRange}
					}
				})
			} else if strings.Contains(place, "try(") {
				continue // a call that fails is what try is for
			}
			config, _ := l.load([]*source{file})
			if _, err := config.Compile(testResolver()); err == nil || diagnosticsOf(t, err)[0].Summary != noResult {
				t.Errorf("%s\ngot %v", place, err)
			}
		}
	}
}

// The meter must also leave every result as HCL alone gives it.
func TestEveryFunctionAndOperatorTakesNullsWithAResultOrAnError(t *testing.T) {
	operands := []string{`null`, `tostring(null)`, `["a", null]`, `{ a = null }`, `[[], null]`, `toset([null])`, `sensitive(["a"])`, `"a"`, `1`}
	forms := []string{
		"A == B", "A < B", "A && B", "!A", "true ? A : B", "A[B]", "(A)[*][B]", "(A).*.a", "(A).a", "{ (A) = B, a = 1, null = 2 }",
		"[for x in A : x if x == B]", "{ for k, x in A : k => B... }", `"${A}"`, `"%{for x in A}a${B}%{endfor}"`, `"%{if A}${B}%{endif}"`,
		`replace("a", A, B)`, `lookup({ a = 1 }, A, B)`,
	}
	functions := newLoader(t.TempDir(), Options{lookupEnv: environment()}).functions
	for _, name := range sortedKeys(functions) {
		forms = append(forms, name+"(A)", name+"(A...)")
		if f := functions[name]; len(f.Params()) > 1 || f.VarParam() != nil {
			forms = append(forms, name+"(A, B)")
		}
	}
	context, tried := &hcl.EvalContext{Functions: functions}, map[string]bool{}
	for _, form := range forms {
		for i := range len(operands) * len(operands) {
			text := strings.NewReplacer("A", operands[i/len(operands)], "B", operands[i%len(operands)]).Replace(form)
			if tried[text] {
				continue
			}
			tried[text] = true
			expr, diags := hclsyntax.ParseExpression([]byte(text), "", hcl.InitialPos)
			if diags.HasErrors() {
				t.Fatal(diags)
			}
			want, wantDiags := expr.Value(context)
			got, diags := new(meter).evaluate(expr, context)
			if diags.HasErrors() != wantDiags.HasErrors() || !diags.HasErrors() && (!got.IsWhollyKnown() || !got.RawEquals(want)) {
				t.Errorf("%s gave %#v, %v; HCL gives %#v, %v", text, got, diags, want, wantDiags)
			}
		}
	}
}
