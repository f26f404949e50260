package hcl

import (
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/function"
)

// noResult is the summary for a value that cty leaves unknown. It does so
// where a null, having no type, keeps it from finding the result's.
const noResult = "No result"

// call runs a function only if its arguments and its forecast fit the limits.
func (g *group) call(original *hclsyntax.FunctionCallExpr, context *hcl.EvalContext) (cty.Value, hcl.Diagnostics) {
	e := *original
	e.Args = make([]hclsyntax.Expression, len(e.Args))
	if e.Name == "try" || e.Name == "can" {
		// These evaluate their arguments themselves, and only as far as they must.
		for i, arg := range original.Args {
			e.Args[i] = attempt{arg, g}
		}
		return e.Value(context)
	}

	var args []cty.Value
	failed := false
	for i, arg := range original.Args {
		done := g.evaluated(arg, member, context)
		e.Args[i], failed = done, failed || done.diags.HasErrors()
		if value, _ := done.value.Unmark(); e.ExpandFinal && i == len(e.Args)-1 && isSequence(value) {
			args = append(args, value.AsValueSlice()...)
		} else {
			args = append(args, value)
		}
	}
	if f, found := findFunction(e.Name, context); found && g.passed == nil && g.admit(costOfArguments(f, args), g.where) && !failed {
		g.admit(forecast(e.Name, f, args), g.where)
	}
	if g.passed != nil {
		return cty.DynamicVal, nil
	}

	value, diags := e.Value(context)
	result := sizeOf(value)
	if g.admit(result, g.where) && value.Type() == cty.String {
		g.hold(result.text, g.where)
	}
	for _, d := range diags {
		if d.Expression == &e {
			d.Expression = original
		}
	}
	if len(diags) == 0 && result.unknown && !g.size.unknown || slices.ContainsFunc(diags, hasPanicked) {
		return cty.DynamicVal, hcl.Diagnostics{{
			Severity: hcl.DiagError, Summary: noResult, Subject: &g.where,
			Detail: fmt.Sprintf("%s() has no result for these arguments. Look for a null or a negative number among them.", e.Name),
		}}
	}
	return value, diags
}

// hasPanicked recognises an error whose detail is a stack trace.
func hasPanicked(d *hcl.Diagnostic) bool {
	call, isCall := hcl.DiagnosticExtra[hclsyntax.FunctionCallDiagExtra](d)
	return isCall && errors.As(call.FunctionCallError(), &function.PanicError{})
}

// attempt is an argument of try or can, which may be evaluated more than once.
type attempt struct {
	hclsyntax.Expression
	group *group
}

func (a attempt) Value(context *hcl.EvalContext) (cty.Value, hcl.Diagnostics) {
	return a.group.apart().part(a.Expression, member).Value(context)
}

func findFunction(name string, context *hcl.EvalContext) (function.Function, bool) {
	for ; context != nil; context = context.Parent() {
		if f, found := context.Functions[name]; found {
			return f, true
		}
	}
	return function.Function{}, false
}

// parameterType returns the type to which HCL converts an argument.
func parameterType(f function.Function, i int) cty.Type {
	if params := f.Params(); i < len(params) {
		return params[i].Type
	} else if rest := f.VarParam(); rest != nil {
		return rest.Type
	}
	return cty.DynamicPseudoType
}

func costOfArguments(f function.Function, args []cty.Value) (cost size) {
	for i, arg := range args {
		cost.add(costToConvert(arg, parameterType(f, i)))
	}
	return cost
}

// isSequence reports whether an unmarked value is a list, a set or a tuple with elements to visit.
func isSequence(value cty.Value) bool {
	kind := value.Type()
	return value.IsKnown() && !value.IsNull() && (kind.IsListType() || kind.IsSetType() || kind.IsTupleType())
}
