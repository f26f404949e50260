package hcl

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/ext/typeexpr"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	hcljson "github.com/hashicorp/hcl/v2/json"
	"github.com/zclconf/go-cty/cty"
)

const environmentPrefix = "CAPSULE_VAR_"

// variable is a variable block.
type variable struct {
	*definition
	name      string
	block     *hclsyntax.Block
	kind      cty.Type
	defaults  *typeexpr.Defaults
	sensitive bool
	// given is the value from outside the declarations, and origin says whence.
	given  cty.Value
	origin string
}

func (l *loader) declareVariable(block *hclsyntax.Block) *variable {
	v := &variable{definition: &definition{value: cty.DynamicVal}, name: block.Labels[0], block: block, kind: cty.DynamicPseudoType}
	if !hclsyntax.ValidIdentifier(v.name) {
		l.errorf(block.LabelRanges[0], "Invalid variable name", "A name starts with a letter, and has letters, digits, underscores and dashes.")
	}
	attributes := block.Body.Attributes
	if attribute := attributes["type"]; attribute != nil {
		l.readType(v, attribute.Expr)
	}
	if attribute := attributes["default"]; attribute != nil {
		v.expr = attribute.Expr
	}
	if attribute := attributes["sensitive"]; attribute != nil {
		value, diags := l.evaluate(attribute.Expr, nil)
		if diags.HasErrors() || value.IsKnown() && (value.Type() != cty.Bool || value.IsNull()) {
			l.errorf(attribute.Expr.Range(), "Invalid sensitive", "Write true or false.")
		}
		v.sensitive = !value.RawEquals(cty.False)
		v.secret = v.sensitive
	}
	l.variables[v.name] = v.definition
	return v
}

func (l *loader) readType(v *variable, expr hclsyntax.Expression) {
	// Package typeexpr evaluates the defaults of optional attributes with no limit.
	before := l.count
	visit(expr, func(call *hclsyntax.FunctionCallExpr) {
		if call.Name == "optional" && len(call.Args) > 1 {
			_, _ = l.evaluate(call.Args[1], nil) // typeexpr reports the errors
		}
	})
	if l.count > before {
		return
	}
	kind, defaults, diags := typeexpr.TypeConstraintWithDefaults(expr)
	l.add(diags)
	if !diags.HasErrors() {
		v.kind, v.defaults = kind, defaults
	}
}

// gatherValues takes values from the environment, the var files and --var.
func (l *loader) gatherValues(variables map[string]*variable) {
	for _, name := range sortedKeys(variables) {
		if text, set := l.options.lookupEnv(environmentPrefix + name); set {
			l.giveText(variables[name], text, environmentPrefix+name)
		}
	}
	for _, path := range l.options.VarFiles {
		for name, attribute := range l.readVarFile(path) {
			v := variables[name]
			if v == nil {
				l.errorf(attribute.NameRange, "Undeclared variable", "This line sets a variable that is not declared. %s", suggest(name, sortedKeys(variables)))
				continue
			}
			v.given, v.origin, v.secret = l.constant(attribute.Expr), fmt.Sprintf("%s:%d", path, attribute.Range.Start.Line), true
		}
	}
	for i, pair := range l.options.Vars {
		name, text, paired := strings.Cut(pair, "=")
		switch v := variables[name]; {
		case !paired || !hclsyntax.ValidIdentifier(name):
			l.errorf(hcl.Range{}, "Invalid --var", "--var number %d is not of the form NAME=VALUE.", i+1)
		case v == nil:
			l.errorf(hcl.Range{}, "Undeclared variable", "--var sets %.80q, which is not declared. %s", name, suggest(name, sortedKeys(variables)))
		default:
			l.giveText(v, text, "--var "+name)
		}
	}
}

// giveText takes text as it stands for a string, and as HCL for any other type.
func (l *loader) giveText(v *variable, text, origin string) {
	v.given, v.origin = cty.DynamicVal, origin
	switch {
	case !utf8.ValidString(text):
		l.errorf(hcl.Range{Filename: origin}, "Invalid value", "The value is not UTF-8.")
	case v.kind == cty.String || v.kind == cty.DynamicPseudoType:
		v.given = cty.StringVal(text)
	default:
		if _, safe := l.open(origin, []byte(text)); !safe {
			return
		}
		expr, diags := hclsyntax.ParseExpression([]byte(text), origin, hcl.InitialPos)
		l.addSyntax(diags)
		if !diags.HasErrors() {
			v.given = l.constant(expr)
		}
	}
}

func (l *loader) readVarFile(path string) hcl.Attributes {
	text, ok := l.read(path)
	if !ok {
		return nil
	}
	var body hcl.Body
	if strings.HasSuffix(path, ".json") {
		if !l.metered(func(m *meter) { m.admit(sizeOfJSON(string(text)), hcl.Range{Filename: path}) }) {
			l.lostValues = true
			return nil
		}
		file, diags := hcljson.Parse(text, path)
		for _, d := range diags {
			l.errorf(subject(d), d.Summary, "A var file named *.json holds one JSON object.")
		}
		if !diags.HasErrors() {
			body = file.Body
		}
	} else if file := l.parse(path, text); file.body != nil {
		body = file.body
	}
	if body == nil {
		l.lostValues = true
		return nil
	}
	attributes, diags := body.JustAttributes()
	for _, d := range diags {
		l.errorf(subject(d), "Invalid var file", "A var file sets each variable once, as NAME = VALUE, and has no blocks.")
	}
	return attributes
}

// constant evaluates a value given from outside.
func (l *loader) constant(expr hcl.Expression) cty.Value {
	value, diags := l.evaluate(expr, nil)
	if diags.HasErrors() {
		l.errorf(subject(diags[0]), "Invalid value", "A variable's value is a constant, with no references or calls. Put text in quotes.")
	}
	return value
}

// settle gives a variable its final value.
func (l *loader) settle(v *variable) {
	value, origin := v.given, v.origin
	switch {
	case origin != "":
	case l.lostValues:
		return
	case v.expr == nil:
		l.errorf(v.block.DefRange(), "Variable without a value", "Set %[1]q with --var %[1]s=VALUE, a var file or %[2]s%[1]s, or give it a default.", v.name, environmentPrefix)
		return
	case len(v.expr.Variables()) > 0:
		l.errorf(v.expr.Range(), "Reference in a default", "A default cannot refer to anything. Put text in quotes, or use a local.")
		return
	default:
		value, origin = scope{loader: l}.eval(v.expr), "its default"
	}
	converted, err := l.conform(v, value)
	if err != nil {
		l.errorf(v.block.DefRange(), "Variable of the wrong type", "The value of %q from %s must be of type %s.", v.name, origin, typeexpr.TypeString(v.kind))
		return
	}
	if v.sensitive {
		converted = converted.Mark(sensitive{})
	}
	v.value = converted
}

// conform gives value the variable's type, with the defaults of its optional attributes.
func (l *loader) conform(v *variable, value cty.Value) (cty.Value, error) {
	where, filled := v.block.DefRange(), sizeOf(value)
	filled.addDefaults(value, v.kind, v.defaults)
	if !l.metered(func(m *meter) { m.keep(filled, where) }) {
		return cty.DynamicVal, nil
	}
	if v.defaults != nil && !value.IsNull() {
		if value = v.defaults.Apply(value); !filled.unknown && !value.IsWhollyKnown() {
			l.errorf(where, noResult, noResultDetail)
			return cty.DynamicVal, nil
		}
	}
	return l.convert(value, v.kind, where)
}

func (l *loader) validate(v *variable) {
	s := scope{loader: l}
	for _, block := range blocksOf(v.block.Body, "validation") {
		condition, message := block.Body.Attributes["condition"], block.Body.Attributes["error_message"]
		if condition == nil || message == nil {
			continue
		}
		if !v.secret && !s.dependsOnSecret(condition.Expr) {
			l.show(condition.Expr.Range())
		}
		holds, _ := s.eval(condition.Expr).Unmark()
		switch {
		case !holds.IsKnown() || holds.RawEquals(cty.True):
		case !holds.RawEquals(cty.False):
			l.errorf(condition.Expr.Range(), "Invalid condition", "A condition is true or false.")
		default:
			detail := "The error_message is hidden, since it may quote a secret."
			if text := s.eval(message.Expr); !s.dependsOnSecret(message.Expr) && !text.IsMarked() && text.IsKnown() && !text.IsNull() && text.Type() == cty.String {
				detail = text.AsString()
			}
			l.errorf(condition.Expr.Range(), fmt.Sprintf("Invalid value for the variable %q", v.name), "%s", detail)
		}
	}
}
