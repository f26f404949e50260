package hcl

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"capsule.example/capsule/runtime/wire"
)

func (s scope) readData(body *hclsyntax.Body) cty.Value {
	attribute := body.Attributes["data"]
	if attribute == nil {
		if len(blocksOf(body, "data")) > 0 {
			return cty.DynamicVal // reported as a block where an attribute belongs
		}
		return cty.NullVal(cty.EmptyObject)
	}
	data, _ := s.eval(attribute.Expr).UnmarkDeep()
	if !data.IsKnown() {
		return outline(attribute.Expr)
	}
	if kind := data.Type(); !data.IsNull() && !kind.IsObjectType() && !kind.IsMapType() {
		s.errorf(attribute.NameRange, "Invalid data", "data is an object: data = { name = value }.")
		return cty.DynamicVal
	}
	for _, part := range cty.DeepValues(data) {
		if part.IsKnown() && !part.IsNull() && part.Type() == cty.Number {
			if _, exact := decimal(part); !exact {
				s.errorf(attribute.NameRange, "Inexact number in data", "A number must be a decimal of at most %d digits. Round it, or put it in quotes.", maxDigits)
				return cty.DynamicVal
			}
		}
	}
	return data
}

// outline returns the fields of an object that failed to evaluate, with unknown
// values, so that their names are still checked.
func outline(expr hclsyntax.Expression) cty.Value {
	object, ok := expr.(*hclsyntax.ObjectConsExpr)
	if !ok {
		return cty.DynamicVal
	}
	fields := map[string]cty.Value{}
	for _, item := range object.Items {
		name, literal := literalString(item.KeyExpr)
		if !literal {
			return cty.DynamicVal
		}
		fields[name] = cty.DynamicVal
	}
	return cty.ObjectVal(fields)
}

// compileData returns the data as JSON, checked against the image.
func (c *compiler) compileData() []byte {
	if !c.data.IsKnown() || c.data.IsNull() && !c.unset(c.block.Body, "from_export") {
		return nil
	}
	data := c.data
	if data.IsNull() {
		data = cty.EmptyObjectVal
	}
	if c.manifest == nil || !c.checkFields(data.AsValueMap()) || !data.IsWhollyKnown() {
		return nil
	}
	encoded := appendJSON(nil, data)
	if c.resolver.CheckData != nil && len(encoded) <= wire.MaxData {
		if err := c.resolver.CheckData(c.Capsule, encoded); err != nil {
			c.refused(c.span("data"), "Invalid data", err, func(message string) string { return scrub(message, data) })
		}
	}
	return encoded
}

func (c *compiler) checkFields(fields map[string]cty.Value) bool {
	before, names := c.count, paramNames(c.manifest.Data)
	var misspelt []string
	for _, name := range sortedKeys(fields) {
		if slices.Contains(names, name) {
			continue
		}
		// A name that resembles no field may be a secret in the wrong place.
		what := "such field"
		if meant, ok := nearest(name, names); ok {
			what, misspelt = fmt.Sprintf("field %q", name), append(misspelt, meant)
		}
		c.errorf(c.fieldSpan(name), "Unknown data field", "The data of %s has no %s. %s", c.manifest.Layer, what, suggest(name, names))
	}
	for _, field := range c.manifest.Data {
		switch value, given := fields[field.Name]; {
		case given && !value.IsNull():
			// The layer reads a whole number as its digits; 12.30 would lose one.
			if field.Type == wire.TypeString && value.IsKnown() && value.Type() == cty.Number && !value.AsBigFloat().IsInt() {
				c.errorf(c.fieldSpan(field.Name), "Invalid data", "The field %s is a string. Put it in quotes.", field.Name)
			}
		case !field.Optional && !slices.Contains(misspelt, field.Name):
			c.errorf(c.span("data"), "Missing data field", "The data of %s needs the field %s (%s).", c.manifest.Layer, field.Name, field.Type)
		}
	}
	return c.count == before
}

func (c *declared) fieldSpan(name string) hcl.Range {
	if object, ok := c.block.Body.Attributes["data"].Expr.(*hclsyntax.ObjectConsExpr); ok {
		for _, item := range object.Items {
			if key, ok := literalString(item.KeyExpr); ok && key == name {
				return item.KeyExpr.Range()
			}
		}
	}
	return c.span("data")
}

func paramNames(params []wire.Param) []string {
	names := make([]string, len(params))
	for i, param := range params {
		names[i] = param.Name
	}
	return names
}

// appendJSON writes a known value with sorted keys, exact numbers and no spaces.
func appendJSON(out []byte, value cty.Value) []byte {
	switch kind := value.Type(); {
	case value.IsNull():
		return append(out, "null"...)
	case kind == cty.Bool:
		return fmt.Append(out, value.True())
	case kind == cty.Number:
		number, _ := decimal(value)
		return append(out, number...)
	case kind == cty.String:
		buffer := bytes.NewBuffer(out)
		encoder := json.NewEncoder(buffer)
		encoder.SetEscapeHTML(false)
		_ = encoder.Encode(value.AsString()) // a string always encodes
		return bytes.TrimSuffix(buffer.Bytes(), []byte("\n"))
	}
	keyed, brackets := value.Type().IsObjectType() || value.Type().IsMapType(), "[]"
	if keyed {
		brackets = "{}"
	}
	out, separator := append(out, brackets[0]), ""
	for key, element := range value.Elements() {
		out, separator = append(out, separator...), ","
		if keyed {
			out = append(appendJSON(out, key), ':')
		}
		out = appendJSON(out, element)
	}
	return append(out, brackets[1])
}
