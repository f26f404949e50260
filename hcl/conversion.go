package hcl

import (
	"maps"
	"slices"
	"strconv"

	"github.com/hashicorp/hcl/v2/ext/typeexpr"
	"github.com/zclconf/go-cty/cty"
)

// To make a list of a tuple, cty compares the type of each element with that
// of every other. A pair that differs is stored, and costs a whole step.
const pairsPerStep = 64

// costToConvert returns what it takes to give value the type want.
func costToConvert(value cty.Value, want cty.Type) (cost size) {
	value, _ = value.Unmark()
	kind := value.Type()
	switch {
	case !value.IsKnown() || value.IsNull() || want == cty.DynamicPseudoType || kind.Equals(want):
	case want == cty.Number && isLongNumeral(value):
		cost.misshapen = tooManyDigits
	case want == cty.String && kind == cty.Number:
		cost.steps = stepsPerNumeral
	case value.CanIterateElements():
		if want.IsCollectionType() && !kind.IsCollectionType() {
			cost.steps = stepsToGather(kind, want)
		}
		for key, element := range value.Elements() {
			cost.add(costToConvert(element, partType(want, key)))
		}
	}
	return cost
}

// stepsToGather is the cost of making the collection want of a tuple or an object.
func stepsToGather(kind, want cty.Type) int64 {
	parts, element := partsOf(kind), want.ElementType()
	switch {
	case element.HasDynamicTypes():
		return stepsToUnify(parts)
	case want.IsSetType(), want.IsMapType() && element.IsPrimitiveType():
		return 0
	}
	// Each element is converted first, so they are all alike.
	var columns size
	columns.addType(element, 0)
	return columns.elements * pairs(len(parts)) / pairsPerStep
}

func pairs(count int) int64 { return int64(count) * int64(count) / 2 }

// partType returns the type that the part of a value under key has in want.
func partType(want cty.Type, key cty.Value) cty.Type {
	name := keyName(key)
	index, err := strconv.Atoi(name)
	switch {
	case want.IsCollectionType():
		return want.ElementType()
	case want.IsObjectType() && want.HasAttribute(name):
		return want.AttributeType(name)
	case want.IsTupleType() && err == nil && 0 <= index && index < want.Length():
		return want.TupleElementType(index)
	}
	return cty.DynamicPseudoType
}

// keyName spells the key of an element as package typeexpr does.
func keyName(key cty.Value) string {
	switch key, _ = key.Unmark(); {
	case !key.IsKnown() || key.IsNull():
	case key.Type() == cty.String:
		return key.AsString()
	case key.Type() == cty.Number:
		index, _ := key.AsBigFloat().Int64()
		return strconv.FormatInt(index, 10)
	}
	return ""
}

// stepsToUnify follows cty's search for one type that suits all of kinds.
func stepsToUnify(kinds []cty.Type) (steps int64) {
	if len(kinds) < 2 {
		return 0
	}
	if !slices.ContainsFunc(kinds, func(kind cty.Type) bool { return !sameShape(kind, kinds[0]) }) {
		columns := make([][]cty.Type, len(partsOf(kinds[0])))
		for _, kind := range kinds {
			for i, part := range partsOf(kind) {
				columns[i] = append(columns[i], part)
			}
		}
		for _, column := range columns {
			steps += stepsToUnify(column)
		}
		return steps
	}

	var nested []cty.Type
	plain, count := map[cty.Type]int{}, 0
	for _, kind := range kinds {
		if kind.IsPrimitiveType() || kind == cty.DynamicPseudoType {
			plain[kind]++
			count++
		}
		nested = append(nested, partsOf(kind)...)
	}
	if steps = stepsToUnify(nested); count == 0 {
		return steps
	}
	differing := pairs(len(kinds)) - pairs(len(kinds)-count)
	for _, alike := range plain {
		differing -= pairs(alike)
	}
	return steps + pairs(len(kinds))/pairsPerStep + differing
}

// sameShape reports whether cty unifies two types part by part.
func sameShape(a, b cty.Type) bool {
	switch {
	case a.IsTupleType() && b.IsTupleType():
		return a.Length() == b.Length()
	case a.IsObjectType() && b.IsObjectType():
		return maps.EqualFunc(a.AttributeTypes(), b.AttributeTypes(), func(cty.Type, cty.Type) bool { return true })
	}
	return false
}

// addDefaults counts what the optional attributes of a variable's type add to value.
func (s *size) addDefaults(value cty.Value, want cty.Type, defaults *typeexpr.Defaults) {
	value, _ = value.Unmark()
	if !value.IsKnown() || value.IsNull() || !value.CanIterateElements() || want == cty.DynamicPseudoType {
		return
	}
	if defaults == nil {
		defaults = &typeexpr.Defaults{}
	}
	given := map[string]bool{}
	for key, element := range value.Elements() {
		name := keyName(key)
		if given[name] = !element.IsNull(); want.IsCollectionType() {
			name = ""
		}
		if s.addDefaults(element, partType(want, key), defaults.Children[name]); s.passed() != nil {
			return
		}
	}
	if !want.IsObjectType() {
		return
	}
	for name, kind := range want.AttributeTypes() {
		if fallback, has := defaults.DefaultValues[name]; has && !given[name] {
			s.addValue(fallback, 0)
			s.addDefaults(fallback, kind, defaults.Children[name])
		} else if !given[name] {
			s.addType(kind, 0)
		}
		if s.passed() != nil {
			return
		}
	}
}
