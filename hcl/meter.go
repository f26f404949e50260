package hcl

import (
	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
)

// maxFailures bounds the errors that one expression keeps, since a loop can repeat one without end.
const maxFailures = 20

// meter holds evaluation to its limits. HCL has none, so the meter steps in
// between each expression and its parts: an expression gets its parts only if
// what it would make of them fits.
//
// Once a limit is passed, every expression is unknown. Neither try nor can hides that.
type meter struct {
	// steps is the work of the expression under way, and total the bytes of all values so far.
	steps, total int64
	// passed is the first limit that was passed, at the place where.
	passed *limit
	where  hcl.Range
}

// refuse notes a limit that was passed, if any, and reports whether evaluation has ended.
func (m *meter) refuse(passed *limit, where hcl.Range) bool {
	if m.passed == nil && passed != nil {
		m.passed, m.where = passed, where
	}
	return m.passed != nil
}

func (m *meter) spend(steps int64, where hcl.Range) bool {
	if m.steps += steps; m.steps > maxSteps {
		m.refuse(tooManySteps, where)
	}
	return m.passed == nil
}

// hold counts bytes that may stay in memory.
func (m *meter) hold(bytes int64, where hcl.Range) bool {
	if m.total += bytes; m.total > maxTotal {
		m.refuse(tooMuchInAll, where)
	}
	return m.passed == nil
}

// admit reports whether a value of this size may be made or visited, and charges for that.
func (m *meter) admit(s size, where hcl.Range) bool {
	return !m.refuse(s.passed(), where) && m.spend(s.elements+s.text/bytesPerStep+s.steps, where)
}

// keep is admit for a value that outlasts its expression.
func (m *meter) keep(s size, where hcl.Range) bool {
	return m.admit(s, where) && m.hold(s.elements*elementBytes+s.text, where)
}

// group is the parts of one evaluation of an expression.
type group struct {
	*meter
	where hcl.Range
	// size is that of the members so far.
	size     size
	failures int
}

// use is what an expression does with a part.
type use uint8

const (
	// consulted parts are passed on or looked into, but not visited whole.
	consulted use = iota
	// members are put into the result, or visited.
	member
	// Numerals are members that are read as numbers, and interpolations are members that are written as text.
	numeral
	interpolation
)

// part is an expression that is evaluated under a meter.
type part struct {
	hclsyntax.Expression
	group *group
	use   use
}

func (g *group) part(expr hclsyntax.Expression, use use) hclsyntax.Expression {
	if expr == nil {
		return nil
	}
	return part{expr, g, use}
}

func (g *group) parts(exprs []hclsyntax.Expression, use use) []hclsyntax.Expression {
	parts := make([]hclsyntax.Expression, len(exprs))
	for i, expr := range exprs {
		parts[i] = g.part(expr, use)
	}
	return parts
}

func (p part) Value(context *hcl.EvalContext) (cty.Value, hcl.Diagnostics) {
	g := p.group
	if g.failures >= maxFailures || !g.spend(stepsPerExpression, g.where) {
		return cty.DynamicVal, nil
	}
	value, diags := g.evaluate(p.Expression, context)
	if g.failures += len(diags); p.use != consulted && g.passed == nil {
		g.addMember(value, p.use)
	}
	if g.passed != nil {
		return cty.DynamicVal, nil
	}
	return value, diags[:min(len(diags), maxFailures)]
}

func (g *group) addMember(value cty.Value, use use) {
	s := sizeOf(value)
	switch {
	case use == numeral && isLongNumeral(value):
		s.misshapen = tooManyDigits
	case use == interpolation && value.Type() == cty.Number:
		s.steps += stepsPerNumeral
	}
	if g.size.add(s); !g.refuse(g.size.passed(), g.where) && g.admit(s, g.where) && use == interpolation {
		g.hold(s.text, g.where)
	}
}

// evaluate has HCL evaluate a copy of expr whose parts are metered.
func (m *meter) evaluate(expr hclsyntax.Expression, context *hcl.EvalContext) (cty.Value, hcl.Diagnostics) {
	switch expr.(type) {
	case *hclsyntax.LiteralValueExpr, *hclsyntax.ScopeTraversalExpr, *hclsyntax.AnonSymbolExpr:
		return expr.Value(context)
	}
	g := &group{meter: m, where: expr.Range()}
	switch e := expr.(type) {
	case *hclsyntax.FunctionCallExpr:
		return g.call(e, context)
	case *hclsyntax.ConditionalExpr:
		return g.conditional(*e, context)
	}
	return g.withParts(expr).Value(context)
}

func (g *group) withParts(expr hclsyntax.Expression) hclsyntax.Expression {
	switch original := expr.(type) {
	case *hclsyntax.ParenthesesExpr:
		return g.part(original.Expression, consulted)
	case *hclsyntax.TemplateWrapExpr:
		return g.part(original.Wrapped, consulted)
	case *hclsyntax.RelativeTraversalExpr:
		e := *original
		e.Source = g.part(e.Source, consulted)
		return &e
	case *hclsyntax.IndexExpr:
		e := *original
		e.Collection, e.Key = g.part(e.Collection, consulted), g.part(e.Key, member)
		return &e
	case *hclsyntax.UnaryOpExpr:
		e := *original
		e.Val = g.part(e.Val, useOfOperands(e.Op))
		return &e
	case *hclsyntax.BinaryOpExpr:
		e := *original
		e.LHS, e.RHS = g.part(e.LHS, useOfOperands(e.Op)), g.apart().part(e.RHS, useOfOperands(e.Op))
		return &e
	case *hclsyntax.TupleConsExpr:
		e := *original
		e.Exprs = g.parts(e.Exprs, member)
		return &e
	case *hclsyntax.ObjectConsExpr:
		e := *original
		e.Items = make([]hclsyntax.ObjectConsItem, len(e.Items))
		for i, item := range original.Items {
			e.Items[i] = hclsyntax.ObjectConsItem{KeyExpr: g.part(item.KeyExpr, member), ValueExpr: g.part(item.ValueExpr, member)}
		}
		return &e
	case *hclsyntax.ObjectConsKeyExpr:
		e := *original
		// HCL tells a bare key by the type of its expression.
		if _, bare := e.Wrapped.(*hclsyntax.ScopeTraversalExpr); !bare && hcl.ExprAsKeyword(e.Wrapped) == "" {
			e.Wrapped = g.part(e.Wrapped, consulted)
		}
		return &e
	case *hclsyntax.ForExpr:
		e := *original
		e.CollExpr, e.CondExpr = collection{g.part(e.CollExpr, consulted), g}, g.part(e.CondExpr, consulted)
		e.KeyExpr, e.ValExpr = g.part(e.KeyExpr, member), g.part(e.ValExpr, member)
		return &e
	case *hclsyntax.SplatExpr:
		e := *original
		e.Source, e.Each = g.apart().part(e.Source, member), g.part(e.Each, member)
		return &e
	case *hclsyntax.TemplateExpr:
		e := *original
		e.Parts = g.parts(e.Parts, interpolation)
		return &e
	case *hclsyntax.TemplateJoinExpr:
		return &hclsyntax.TemplateJoinExpr{Tuple: g.part(original.Tuple, interpolation)}
	}
	return expr
}

// apart returns a group for a part that does not end up beside the others.
func (g *group) apart() *group { return &group{meter: g.meter, where: g.where} }

func useOfOperands(op *hclsyntax.Operation) use {
	if op.Impl.Params()[0].Type == cty.Number {
		return numeral
	}
	return member
}

// collection is what a for expression loops over. Each turn pays for itself,
// but a set is first sorted.
type collection struct {
	hclsyntax.Expression
	group *group
}

func (c collection) Value(context *hcl.EvalContext) (cty.Value, hcl.Diagnostics) {
	value, diags := c.Expression.Value(context)
	if value.Type().IsSetType() && !c.group.admit(sizeOf(value), c.group.where) {
		return cty.DynamicVal, nil
	}
	return value, diags
}

// evaluated is an expression whose value is at hand.
type evaluated struct {
	hclsyntax.Expression
	value cty.Value
	diags hcl.Diagnostics
}

func (e evaluated) Value(*hcl.EvalContext) (cty.Value, hcl.Diagnostics) { return e.value, e.diags }

func (g *group) evaluated(expr hclsyntax.Expression, use use, context *hcl.EvalContext) evaluated {
	value, diags := g.part(expr, use).Value(context)
	return evaluated{expr, value, diags}
}

// conditional pays for finding one type for both results. HCL evaluates both in any case.
func (g *group) conditional(e hclsyntax.ConditionalExpr, context *hcl.EvalContext) (cty.Value, hcl.Diagnostics) {
	yes, no := g.apart().evaluated(e.TrueResult, member, context), g.apart().evaluated(e.FalseResult, member, context)
	if !g.spend(stepsToUnify([]cty.Type{yes.value.Type(), no.value.Type()}), g.where) {
		return cty.DynamicVal, nil
	}
	e.Condition, e.TrueResult, e.FalseResult = g.part(e.Condition, consulted), yes, no
	return e.Value(context)
}
