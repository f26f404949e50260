package hcl

import (
	"fmt"
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// typeHost is the type of a right's machine, which is a key.
const typeHost wire.Type = "host"

// operand is a parameter or a constant.
type operand struct {
	// text is policy text, and raw the value of a constant string.
	text, raw string
	kind      wire.Type
	param     bool
	expr      hclsyntax.Expression
}

func (g *grant) operand(expr hclsyntax.Expression) (operand, bool) {
	expr = unbracket(expr)
	if !usesParameter(expr) {
		value, ok := g.public(expr)
		if !ok {
			return operand{}, false
		}
		return g.constantOperand(value, expr)
	}
	reference, ok := expr.(*hclsyntax.ScopeTraversalExpr)
	if !ok {
		g.untranslatable(expr.Range())
		return operand{}, false
	}
	name, names := reference.Traversal.RootName(), paramNames(g.method.Params)
	i := slices.Index(names, name)
	switch {
	case i < 0 && name == "now":
		g.errorf(expr.Range(), "Misplaced now", `Write between(now, "from", "to").`)
	case i < 0:
		g.errorf(expr.Range(), "Unknown parameter", "%s has no parameter %q. %s", g.method.Name, name, suggest(name, names))
	case isOpaque(g.method.Params[i]):
		g.errorf(expr.Range(), opaqueSummary, "%s", opaqueDetail(g.method.Params[i]))
	case len(reference.Traversal) > 1:
		g.errorf(expr.Range(), "Type mismatch", "The parameter %s is a %s, which has no parts.", name, g.method.Params[i].Type)
	default:
		g.arguments = max(g.arguments, i+1)
		return operand{text: g.variable(i), kind: g.kindOf(g.method.Params[i]), param: true, expr: expr}, true
	}
	return operand{}, false
}

func (g *grant) kindOf(param wire.Param) wire.Type {
	isRight := slices.ContainsFunc(wire.Rights(), func(right wire.Method) bool { return right.Name == g.method.Name })
	switch {
	case param.Type == wire.TypeInteger:
		return wire.TypeNumber
	case isRight && param.Name == "machine":
		return typeHost
	}
	return param.Type
}

const opaqueSummary = "A policy cannot look into this parameter"

func isOpaque(param wire.Param) bool {
	return !slices.Contains([]wire.Type{wire.TypeString, wire.TypeNumber, wire.TypeInteger, wire.TypeBoolean}, param.Type)
}

func opaqueDetail(param wire.Param) string {
	return fmt.Sprintf("%s has the type %s, and a policy sees only strings, numbers and booleans.", param.Name, param.Type)
}

func (g *grant) constantOperand(value cty.Value, expr hclsyntax.Expression) (operand, bool) {
	switch {
	case value.IsNull():
	case value.Type() == cty.String:
		return operand{text: policies.Quote(value.AsString()), raw: value.AsString(), kind: wire.TypeString, expr: expr}, true
	case value.Type() == cty.Bool:
		// A policy sees a boolean as the string "true" or "false".
		return operand{text: policies.Quote(fmt.Sprint(value.True())), kind: wire.TypeBoolean, expr: expr}, true
	case value.Type() == cty.Number:
		number, ok := g.number(value, expr.Range())
		return operand{text: number.String(), kind: wire.TypeNumber, expr: expr}, ok
	}
	g.errorf(expr.Range(), "Type mismatch", "A constant in a rule is a string, a number or a boolean.")
	return operand{}, false
}

// coerce reads a constant string as a host's name or, unless it was written in
// quotes here, as a number: env() and untyped variables give only strings.
func (g *grant) coerce(o *operand, want wire.Type) bool {
	if o.param || o.kind != wire.TypeString {
		return true
	}
	_, literal := literalString(o.expr)
	if number, err := policies.ParseNumber(o.raw); want == wire.TypeNumber && !literal && err == nil {
		o.text, o.kind = number.String(), want
	} else if want == typeHost {
		o.text, o.kind = g.party(text{o.raw, o.expr}, machine), want
	}
	return o.text != unknownParty
}

// usesParameter reports whether expr is more than a constant. A parameter may
// share its name with a root, as path does, since a root never stands alone.
func usesParameter(expr hclsyntax.Expression) bool {
	return slices.ContainsFunc(expr.Variables(), func(reference hcl.Traversal) bool {
		return len(reference) == 1 || !isRoot(reference.RootName())
	})
}

func unbracket(expr hclsyntax.Expression) hclsyntax.Expression {
	for {
		inner, ok := expr.(*hclsyntax.ParenthesesExpr)
		if !ok {
			return expr
		}
		expr = inner.Expression
	}
}
