package hcl

import (
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/convert"
)

// Throughout this package an unknown value stands for a problem that has been
// reported, and is passed over. So every value comes through this file, which
// lets none be unknown for another reason.

const noResultDetail = "This has no value. Look for a null in it, and give that a type, as in tostring(null), or put a value in its place."

// evaluate returns the value of expr within the limits. It reports a limit
// itself, and leaves other errors to the caller.
func (l *loader) evaluate(expr hcl.Expression, context *hcl.EvalContext) (value cty.Value, diags hcl.Diagnostics) {
	var result size
	within := l.metered(func(m *meter) {
		if native, ok := expr.(hclsyntax.Expression); ok {
			value, diags = m.evaluate(native, context)
		} else {
			value, diags = expr.Value(context) // JSON, which has only literals
		}
		if m.passed == nil {
			result = sizeOf(value)
			m.keep(result, expr.Range())
		}
	})
	switch {
	case !within:
		return cty.DynamicVal, nil
	case diags.HasErrors():
		return cty.DynamicVal, diags[:min(len(diags), maxFailures)]
	case result.unknown && !holdsUnknown(context):
		l.errorf(expr.Range(), noResult, noResultDetail)
		return cty.DynamicVal, nil
	}
	return value, nil
}

func holdsUnknown(context *hcl.EvalContext) bool {
	return context != nil && slices.ContainsFunc(sortedKeys(context.Variables), func(root string) bool { return !context.Variables[root].IsWhollyKnown() })
}

// convert gives value the type want, within the limits. After a problem that it
// reports itself, the value is unknown and the error nil.
func (l *loader) convert(value cty.Value, want cty.Type, where hcl.Range) (cty.Value, error) {
	if !l.metered(func(m *meter) { m.admit(costToConvert(value, want), where) }) {
		return cty.DynamicVal, nil
	}
	converted, err := convert.Convert(value, want)
	if err == nil && !converted.IsWhollyKnown() && value.IsWhollyKnown() {
		l.errorf(where, noResult, noResultDetail)
		return cty.DynamicVal, nil
	}
	return converted, err
}

// metered runs work with the steps of one expression, and reports whether it
// stayed within the limits. After the first that does not, no work is run.
func (l *loader) metered(work func(*meter)) bool {
	m := &l.meter
	if m.passed != nil {
		l.count++ // callers tell by the count that they have failed
		return false
	}
	m.steps = 0
	if work(m); m.passed != nil {
		l.errorf(m.where, m.passed.summary, "%s", m.passed.detail)
	}
	return m.passed == nil
}

// refuse reports a limit, and ends all evaluation.
func (l *loader) refuse(passed *limit, where hcl.Range) {
	l.metered(func(m *meter) { m.refuse(passed, where) })
}
