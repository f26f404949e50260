package hcl

import (
	"math/big"
	"regexp"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/runtime/wire"
)

var validHostName = regexp.MustCompile(`^\w[\w.-]{0,252}$`)

// checkName judges the name of a capsule, a principal or a host.
func (r *report) checkName(name string, span hcl.Range) bool {
	err := home.CheckName("", name)
	if err != nil {
		r.errorf(span, "Invalid name", "%s", sentence(wire.AsError(err).Hint))
	}
	return err == nil
}

// text is a string, with the expression that gave it.
type text struct {
	value string
	expr  hclsyntax.Expression
}

func (t text) quoted(s scope) string { return s.quote(t.expr, t.value) }

// public evaluates an expression whose value plan will show.
func (s scope) public(expr hclsyntax.Expression) (cty.Value, bool) {
	value := s.eval(expr)
	if value.ContainsMarked() {
		s.errorf(expr.Range(), "Sensitive value in a public place",
			"Plans and hosts see this value. Only data and a crowd's key are kept secret; if this one is no secret, wrap it in nonsensitive().")
		return cty.DynamicVal, false
	}
	return value, value.IsWhollyKnown()
}

// attribute returns a public attribute as the wanted type. It returns false if
// the attribute is absent, null or wrong.
func (s scope) attribute(body *hclsyntax.Body, name string, want cty.Type) (cty.Value, hclsyntax.Expression, bool) {
	attribute := body.Attributes[name]
	if attribute == nil {
		return cty.NilVal, nil, false
	}
	value, ok := s.public(attribute.Expr)
	if !ok {
		return cty.NilVal, attribute.Expr, false
	}
	if value.IsNull() {
		if isRequiredAnywhere(name) {
			s.errorf(attribute.Expr.Range(), "Invalid "+name, "%s cannot be null.", name)
		}
		return cty.NilVal, attribute.Expr, false
	}
	value, err := s.convert(value, want, attribute.Expr.Range())
	if err == nil && !value.IsKnown() {
		return cty.NilVal, attribute.Expr, false
	}
	if err != nil || hasNull(value) {
		s.errorf(attribute.Expr.Range(), "Invalid "+name, "%s must be a %s.", name, want.FriendlyName())
		return cty.NilVal, attribute.Expr, false
	}
	return value, attribute.Expr, true
}

func hasNull(value cty.Value) bool {
	for _, part := range cty.DeepValues(value) {
		if part.IsNull() {
			return true
		}
	}
	return false
}

func (s scope) text(body *hclsyntax.Body, name string) (text, bool) {
	value, expr, ok := s.attribute(body, name, cty.String)
	if !ok {
		return text{expr: expr}, false
	}
	return text{value.AsString(), expr}, true
}

// texts reads a list of strings. Each points at its own element if it can.
func (s scope) texts(body *hclsyntax.Body, name string) []text {
	value, expr, ok := s.attribute(body, name, cty.List(cty.String))
	if !ok {
		return nil
	}
	var list []text
	seen := map[string]bool{}
	for i, element := range value.AsValueSlice() {
		t := text{element.AsString(), expr}
		if tuple, ok := expr.(*hclsyntax.TupleConsExpr); ok {
			t.expr = tuple.Exprs[i]
		}
		if !seen[t.value] {
			seen[t.value], list = true, append(list, t)
		}
	}
	if len(list) > maxListed {
		s.errorf(expr.Range(), "Invalid "+name, "%s lists at most %d entries.", name, maxListed)
		return nil
	}
	return list
}

// decimal writes a number in full, with no exponent. HCL computes in binary
// with 154 digits; rounding to fewer makes 0.1 + 0.2 exactly 0.3.
func decimal(value cty.Value) (string, bool) {
	const maxBinaryExponent = 4 * maxDigits
	number := value.AsBigFloat()
	if exponent := number.MantExp(nil); number.IsInf() || max(exponent, -exponent) > maxBinaryExponent {
		return "", false
	}
	exact, _ := new(big.Rat).SetString(number.Text('e', maxDigits+maxDigits/4))
	places, _ := exact.FloatPrec()
	written := exact.FloatString(places)
	return written, len(written) <= maxDigits+len("-0.")
}
