package layer

import (
	"cmp"
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// field is one exported field of a struct of data, arguments or results.
type field struct {
	wire.Param
	index int
}

type fields []field

func fieldsOf(t reflect.Type) fields {
	if t.Kind() != reflect.Struct {
		panic(fmt.Sprintf("layer: data, arguments and results are structs, and %v is not", t))
	}
	var list fields
	for i := range t.NumField() {
		f := t.Field(i)
		name, _, _ := strings.Cut(f.Tag.Get("json"), ",")
		if f.Anonymous {
			panic(fmt.Sprintf("layer: %v embeds %v; give the field a name", t, f.Type))
		}
		if !f.IsExported() || name == "-" {
			continue
		}
		param := wire.Param{Name: cmp.Or(name, f.Name), Type: typeOf(f.Type)}
		for mark := range strings.SplitSeq(f.Tag.Get("capsule"), ",") {
			switch mark {
			case "optional":
				param.Optional = true
			case "sensitive":
				param.Sensitive = true
			case "":
			default:
				panic(fmt.Sprintf("layer: %v.%s has the tag %q; the tags are optional and sensitive", t, f.Name, mark))
			}
		}
		list = append(list, field{param, i})
	}
	return list
}

func typeOf(t reflect.Type) wire.Type {
	switch pointer := reflect.PointerTo(t); {
	case t == reflect.TypeFor[Number]():
		return wire.TypeNumber
	case pointer.Implements(reflect.TypeFor[encoding.TextUnmarshaler]()):
		if t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Struct {
			return wire.TypeList
		}
		return wire.TypeString
	case pointer.Implements(reflect.TypeFor[json.Unmarshaler]()):
		return wire.TypeJSON
	}
	switch t.Kind() {
	case reflect.Pointer:
		return typeOf(t.Elem())
	case reflect.String:
		return wire.TypeString
	case reflect.Bool:
		return wire.TypeBoolean
	case reflect.Int, reflect.Int8, reflect.Int16, reflect.Int32, reflect.Int64,
		reflect.Uint, reflect.Uint8, reflect.Uint16, reflect.Uint32, reflect.Uint64:
		return wire.TypeInteger
	case reflect.Slice, reflect.Array:
		if t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Uint8 {
			return wire.TypeBytes
		}
		return wire.TypeList
	case reflect.Struct, reflect.Map:
		return wire.TypeObject
	}
	return wire.TypeJSON
}

func (list fields) params() []wire.Param {
	params := make([]wire.Param, len(list))
	for i, f := range list {
		params[i] = f.Param
	}
	return params
}

func (list fields) has(name string) bool {
	return slices.ContainsFunc(list, func(f field) bool { return f.Name == name })
}

func (list fields) String() string {
	names := make([]string, len(list))
	for i, f := range list {
		names[i] = f.Name
	}
	return cmp.Or(strings.Join(names, ", "), "nothing")
}

// policyValues reads the decoded struct and not the request, so that the policy
// judges exactly what the method will get.
func (list fields) policyValues(args reflect.Value) []policies.Value {
	values := make([]policies.Value, len(list))
	for i, f := range list {
		values[i] = policyValue(reflect.Indirect(args.Field(f.index)))
		if f.Sensitive {
			values[i] = values[i].Sensitive()
		}
	}
	return values
}

func policyValue(v reflect.Value) policies.Value {
	var digits string
	switch {
	case !v.IsValid():
		return policies.OpaqueValue()
	case v.Type() == reflect.TypeFor[Number]():
		return policies.NumberValue(v.Interface().(Number))
	case v.Type() == reflect.TypeFor[policies.Key]():
		return policies.KeyValue(v.Interface().(policies.Key))
	case v.Kind() == reflect.String:
		return policies.StringValue(v.String())
	case v.Kind() == reflect.Bool:
		return policies.StringValue(strconv.FormatBool(v.Bool()))
	case v.CanInt():
		digits = strconv.FormatInt(v.Int(), 10)
	case v.CanUint():
		digits = strconv.FormatUint(v.Uint(), 10)
	}
	if number, err := policies.ParseNumber(digits); err == nil {
		return policies.NumberValue(number)
	}
	return policies.OpaqueValue()
}
