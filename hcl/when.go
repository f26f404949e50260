package hcl

import (
	"fmt"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"capsule.example/capsule/runtime/wire"
)

// constraint is policy text, or one of the two constants that it cannot spell.
type constraint string

const (
	always constraint = "always"
	never  constraint = "never"
)

var comparisons = map[*hclsyntax.Operation]string{
	hclsyntax.OpLessThan: "<", hclsyntax.OpLessThanOrEqual: "<=", hclsyntax.OpGreaterThan: ">",
	hclsyntax.OpGreaterThanOrEqual: ">=", hclsyntax.OpEqual: "==", hclsyntax.OpNotEqual: "!=",
}

// when translates a condition. It returns never if any part has a problem.
func (g *grant) when(expr hclsyntax.Expression) constraint {
	before := g.count
	if translated := g.constraint(expr); g.count == before {
		return translated
	}
	return never
}

func (g *grant) constraint(expr hclsyntax.Expression) constraint {
	expr = unbracket(expr)
	if !usesParameter(expr) {
		return g.constantConstraint(expr)
	}
	switch e := expr.(type) {
	case *hclsyntax.BinaryOpExpr:
		if e.Op == hclsyntax.OpLogicalAnd || e.Op == hclsyntax.OpLogicalOr {
			return g.junction(e)
		} else if symbol, ok := comparisons[e.Op]; ok {
			return g.comparison(e, symbol)
		}
	case *hclsyntax.UnaryOpExpr:
		if e.Op == hclsyntax.OpLogicalNot {
			return negate(g.constraint(e.Val))
		}
	case *hclsyntax.FunctionCallExpr:
		return g.call(e)
	case *hclsyntax.ScopeTraversalExpr:
		flag, ok := g.operand(e)
		if ok && flag.kind != wire.TypeBoolean {
			g.errorf(e.Range(), "Type mismatch", "This parameter is a %s, not a boolean. Compare it with something.", flag.kind)
		}
		return constraint(flag.text + ` == "true"`)
	}
	return g.untranslatable(expr.Range())
}

func (g *grant) constantConstraint(expr hclsyntax.Expression) constraint {
	switch value, ok := g.public(expr); {
	case value.RawEquals(cty.True):
		return always
	case ok && !value.RawEquals(cty.False):
		g.errorf(expr.Range(), "Type mismatch", "A condition is true or false. Write it without quotes, as in amount < 100.")
	}
	return never
}

func (g *grant) untranslatable(span hcl.Range) constraint {
	g.errorf(span, "Cannot be translated to a policy", "A rule can compare parameters and constants, join comparisons with &&, || and !, and call "+
		"startswith, contains and between. It cannot compute with a parameter.")
	return never
}

func (g *grant) junction(e *hclsyntax.BinaryOpExpr) constraint {
	var parts []constraint
	var flatten func(hclsyntax.Expression)
	flatten = func(expr hclsyntax.Expression) {
		if inner, ok := unbracket(expr).(*hclsyntax.BinaryOpExpr); ok && inner.Op == e.Op {
			flatten(inner.LHS)
			flatten(inner.RHS)
		} else {
			parts = append(parts, g.constraint(expr))
		}
	}
	flatten(e)
	if e.Op == hclsyntax.OpLogicalAnd {
		return join(parts, " and ", always, never)
	}
	return join(parts, " or ", never, always)
}

func join(parts []constraint, word string, neutral, decisive constraint) constraint {
	var texts []string
	for _, part := range parts {
		if part == decisive {
			return decisive
		} else if part != neutral {
			texts = append(texts, string(part))
		}
	}
	switch len(texts) {
	case 0:
		return neutral
	case 1:
		return constraint(texts[0])
	}
	return constraint("(" + strings.Join(texts, word) + ")")
}

func negate(c constraint) constraint {
	switch c {
	case always:
		return never
	case never:
		return always
	}
	return "not " + c
}

func (g *grant) comparison(e *hclsyntax.BinaryOpExpr, symbol string) constraint {
	left, leftOK := g.operand(e.LHS)
	right, rightOK := g.operand(e.RHS)
	if !leftOK || !rightOK {
		return never
	}
	return g.compare(left, symbol, right, e.Range())
}

func (g *grant) compare(left operand, symbol string, right operand, span hcl.Range) constraint {
	switch {
	case !g.coerce(&left, right.kind) || !g.coerce(&right, left.kind):
	case left.kind != right.kind:
		g.errorf(span, "Type mismatch", "This compares a %s with a %s. Strings take quotes; numbers and booleans do not.", left.kind, right.kind)
	case left.kind != wire.TypeNumber && symbol != "==" && symbol != "!=":
		g.errorf(span, "Type mismatch", "Only numbers have an order. A %s can be compared with == and !=.", left.kind)
	default:
		return constraint(left.text + " " + symbol + " " + right.text)
	}
	return never
}

func (g *grant) call(e *hclsyntax.FunctionCallExpr) constraint {
	forms := map[string]struct {
		arity int
		usage string
	}{
		"startswith": {2, `startswith(parameter, "prefix")`},
		"contains":   {2, `contains(["a", "b"], parameter)`},
		"between":    {3, `between(now, "from", "to")`},
	}
	switch form, known := forms[e.Name]; {
	case !known:
		if meant, ok := nearest(e.Name, sortedKeys(forms)); ok {
			g.errorf(e.NameRange, "Cannot be translated to a policy", "Did you mean %q?", meant)
			return never
		}
		return g.untranslatable(e.Range())
	case e.ExpandFinal || len(e.Args) != form.arity,
		e.Name == "between" && hcl.ExprAsKeyword(e.Args[0]) != "now":
		g.errorf(e.Range(), "Wrong arguments", "Write %s.", form.usage)
		return never
	case e.Name == "startswith":
		return constraint(fmt.Sprintf("HasPrefix(%s, %s)", g.stringOperand(e.Args[0]).text, g.stringOperand(e.Args[1]).text))
	case e.Name == "contains":
		return g.contains(e)
	}
	return g.between(e)
}

func (g *grant) stringOperand(expr hclsyntax.Expression) operand {
	o, ok := g.operand(expr)
	if ok && o.kind != wire.TypeString {
		g.errorf(expr.Range(), "Type mismatch", "A string is needed here, and this is a %s.", o.kind)
	}
	return o
}

func (g *grant) contains(e *hclsyntax.FunctionCallExpr) constraint {
	const summary, detail = "Wrong arguments", `contains takes a list of constants and then a parameter: contains(["a", "b"], parameter).`
	if usesParameter(e.Args[0]) {
		if _, ok := g.operand(e.Args[0]); ok {
			g.errorf(e.Args[0].Range(), summary, detail)
		}
		return never
	}
	list, listOK := g.public(e.Args[0])
	subject, subjectOK := g.operand(e.Args[1])
	if !listOK || !subjectOK {
		return never
	}
	if kind := list.Type(); list.IsNull() || !kind.IsTupleType() && !kind.IsListType() && !kind.IsSetType() {
		g.errorf(e.Args[0].Range(), summary, detail)
		return never
	}
	var choices []constraint
	for i, value := range list.AsValueSlice() {
		source := e.Args[0]
		if tuple, ok := source.(*hclsyntax.TupleConsExpr); ok {
			source = tuple.Exprs[i]
		}
		if choice, ok := g.constantOperand(value, source); ok {
			choices = append(choices, g.compare(subject, "==", choice, source.Range()))
		}
	}
	return join(choices, " or ", never, always)
}

func (g *grant) between(e *hclsyntax.FunctionCallExpr) constraint {
	before := g.count
	from, to := g.stringOperand(e.Args[1]), g.stringOperand(e.Args[2])
	start, startOK := ParseTime(from.raw, false)
	end, endOK := ParseTime(to.raw, true)
	switch {
	case g.count > before || from.expr == nil || to.expr == nil:
	case !startOK:
		g.errorf(e.Args[1].Range(), "Invalid date", dateRule)
	case !endOK:
		g.errorf(e.Args[2].Range(), "Invalid date", dateRule)
	case !end.After(start):
		g.errorf(e.Range(), "Invalid dates", "The span must end after it starts.")
	default:
		return constraint(fmt.Sprintf("Between(now, %s, %s)", from.text, to.text))
	}
	return never
}
