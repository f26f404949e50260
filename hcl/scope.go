package hcl

import (
	"errors"
	"fmt"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
)

// scope evaluates expressions. What fails is reported and becomes an unknown
// value, which causes no further problem where it is used.
type scope struct {
	*loader
	// forEach and each are set within a block that has for_each.
	forEach *definition
	each    cty.Value
}

type evaluation uint8

const (
	pending evaluation = iota
	underway
	done
)

func (s scope) table(root string) map[string]*definition {
	switch root {
	case "var":
		return s.variables
	case "local":
		return s.locals
	}
	return nil
}

// memberName returns the x of var.x or var["x"].
func memberName(reference hcl.Traversal) (string, bool) {
	if len(reference) > 1 {
		switch step := reference[1].(type) {
		case hcl.TraverseAttr:
			return step.Name, true
		case hcl.TraverseIndex:
			if step.Key.Type() == cty.String {
				return step.Key.AsString(), true
			}
		}
	}
	return "", false
}

// isRoot reports whether a reference may start with name.
func isRoot(name string) bool {
	return name == "var" || name == "local" || name == "each" || name == "path"
}

func (s scope) eval(expr hclsyntax.Expression) cty.Value {
	members := map[string]map[string]cty.Value{"var": {}, "local": {}}
	resolved := true
	for _, reference := range expr.Variables() {
		resolved = s.resolve(reference, members) && resolved
	}
	if !resolved {
		return cty.DynamicVal
	}
	context := &hcl.EvalContext{Functions: s.functions, Variables: map[string]cty.Value{
		"var":   cty.ObjectVal(members["var"]),
		"local": cty.ObjectVal(members["local"]),
		"path":  cty.ObjectVal(map[string]cty.Value{"module": cty.StringVal(".")}),
	}}
	if s.forEach != nil {
		context.Variables["each"] = s.each
	}
	value, diags := s.evaluate(expr, context)
	for _, d := range diags {
		s.addEvaluation(expr, d)
	}
	return value
}

// resolve checks a reference, and adds its value to members.
func (s scope) resolve(reference hcl.Traversal, members map[string]map[string]cty.Value) bool {
	root, span := reference.RootName(), reference.SourceRange()
	name, named := memberName(reference)
	d := s.table(root)[name]
	switch {
	case !isRoot(root):
		what := "This bare word"
		if s.shows(span) {
			what = fmt.Sprintf("%q", root)
		}
		s.errorf(span, "Unknown name", "%s means nothing here. Put text in quotes; a reference starts with var., local. or each.", what)
	case root == "each" && s.forEach == nil:
		s.errorf(span, "each without for_each", "each.key and each.value exist only within a capsule block that sets for_each.")
	case root == "each" || root == "path":
		return true
	case !named:
		s.errorf(span, "Incomplete reference", "Write %s.NAME.", root)
	case d == nil:
		noun := map[string]string{"var": "variable", "local": "local"}[root]
		if !s.shows(span) {
			s.errorf(span, "Undeclared "+noun, "This %s is not declared. %s", noun, suggest(name, sortedKeys(s.table(root))))
			break
		}
		s.errorf(span, "Undeclared "+noun, "No %s %q is declared. %s", noun, name, suggest(name, sortedKeys(s.table(root))))
	case root == "local":
		members[root][name] = s.local(name, span)
		return true
	default:
		members[root][name] = d.value
		return true
	}
	return false
}

// local evaluates a local when it is first used, so that order does not matter.
func (l *loader) local(name string, use hcl.Range) cty.Value {
	d := l.locals[name]
	switch d.state {
	case underway:
		start := len(l.chain) - 1
		for l.chain[start] != name {
			start--
		}
		l.errorf(use, "Cycle among locals", "local.%s -> local.%s", strings.Join(l.chain[start:], " -> local."), name)
		return cty.DynamicVal
	case pending:
		if len(l.chain) >= maxNesting {
			l.refuse(tooManyLocals, use)
			return cty.DynamicVal
		}
		d.state, l.chain = underway, append(l.chain, name)
		d.value = scope{loader: l}.eval(d.expr)
		d.state, l.chain = done, l.chain[:len(l.chain)-1]
	}
	return d.value
}

// addEvaluation reports a failure to evaluate expr. HCL's details quote values,
// so they are kept only where no secret is involved.
func (s scope) addEvaluation(expr hclsyntax.Expression, d *hcl.Diagnostic) {
	span, detail := subject(d), d.Detail
	call, isCall := hcl.DiagnosticExtra[hclsyntax.FunctionCallDiagExtra](d)
	if isCall {
		if missing, ok := errors.AsType[*inputError](call.FunctionCallError()); ok {
			s.addMissingInput(d, missing)
			return
		}
	}
	unknown, isUnknown := hcl.DiagnosticExtra[hclsyntax.FunctionCallUnknownDiagExtra](d)
	switch {
	case d.Summary == noResult, s.quotable(expr), isUnknown && s.shows(span):
	case isUnknown:
		detail = "There is no such function. " + suggest(unknown.CalledFunctionName(), sortedKeys(s.functions))
	case isCall:
		detail = fmt.Sprintf("The call of %s() failed. %s", call.CalledFunctionName(), hiddenDetails)
	default:
		detail = hiddenDetails
	}
	s.errorf(span, d.Summary, "%s", detail)
}

// addMissingInput names the variable or file, unless the name may itself be a
// secret that was passed by mistake.
func (s scope) addMissingInput(d *hcl.Diagnostic, missing *inputError) {
	name := hiddenText
	if call, ok := d.Expression.(*hclsyntax.FunctionCallExpr); ok && len(call.Args) > 0 && missing.plausible {
		if _, literal := literalString(call.Args[0]); literal || s.quotable(call.Args[0]) || s.usesOnlyEachKey(call.Args[0]) {
			name = missing.name
		}
	}
	s.errorf(subject(d), missing.summary, "%s %s %s", missing.noun, name, missing.cause)
}

// usesOnlyEachKey recognises the likes of "CARD_${upper(each.key)}".
func (s scope) usesOnlyEachKey(expr hclsyntax.Expression) bool {
	references := expr.Variables()
	for _, reference := range references {
		if name, _ := memberName(reference); reference.RootName() != "path" && (reference.RootName() != "each" || name != "key" || !s.keyIsName()) {
			return false
		}
	}
	return len(references) > 0 && !readsInput(expr)
}

// keyIsName reports whether each.key is public, as part of the capsule's name.
func (s scope) keyIsName() bool {
	return s.forEach != nil && s.instance != "" && strings.Contains(s.instance, s.each.GetAttr("key").AsString())
}

// literalString returns the value of a quoted string or of an object's bare key.
func literalString(expr hclsyntax.Expression) (string, bool) {
	if key, ok := expr.(*hclsyntax.ObjectConsKeyExpr); ok {
		if word := hcl.ExprAsKeyword(key.Wrapped); word != "" && !key.ForceNonLiteral {
			return word, true
		}
		expr = key.Wrapped
	}
	if template, ok := expr.(*hclsyntax.TemplateExpr); ok && template.IsStringLiteral() {
		if value, _ := template.Value(nil); value.IsKnown() && value.Type() == cty.String {
			return value.AsString(), true
		}
	}
	return "", false
}
