package hcl

import (
	"fmt"
	"math/bits"

	"github.com/zclconf/go-cty/cty"
)

// The limits of evaluation, which docs/declarations.md states.
const (
	// maxElements and maxText bound one value. A file of maxFileSize fits in every form.
	maxElements = 1_000_000
	maxText     = 32 << 20
	// maxNumberDigits bounds a number on the way to a result, written in full.
	maxNumberDigits = 1000
	// maxSteps bounds the work of one expression.
	maxSteps = 20_000_000
	// maxTotal bounds the bytes of all values together, at elementBytes for an element.
	maxTotal     = 1 << 30
	elementBytes = 64
	// maxCapsules bounds what for_each makes, and maxListed the lists of a capsule.
	maxCapsules = 100_000
	maxListed   = 10_000
)

// A step is about the time that it takes to visit one element.
const (
	stepsPerExpression = 4
	stepsPerNumber     = 2
	// stepsPerNumeral is the cost of writing a number as text.
	stepsPerNumeral = 40
	bytesPerStep    = 64
	// A set is sorted at every visit, and its structured elements are hashed at every comparison.
	stepsPerHash = 8
)

// limit is the error for one of the limits. It holds nothing of the value, not even its size.
type limit struct{ summary, detail string }

var (
	tooManyElements = &limit{"Value too large", fmt.Sprintf(
		"A value has at most %d elements, counting nested ones each time that they appear.", maxElements)}
	tooMuchText = &limit{"Value too large", fmt.Sprintf(
		"A value has at most %d MiB of text, counting a string each time that it appears.", maxText>>20)}
	tooDeep       = &limit{"Value too deep", fmt.Sprintf("A value has at most %d levels.", maxNesting)}
	tooManyDigits = &limit{"Number too long", fmt.Sprintf(
		"A number has at most %d digits when it is written in full.", maxNumberDigits)}
	tooManySteps = &limit{"Expression too costly", fmt.Sprintf(
		"An expression takes at most %d steps. Use shorter lists, or move what a loop repeats into a local.", maxSteps)}
	tooMuchInAll = &limit{"Declarations too large", fmt.Sprintf(
		"All values together take at most %d GiB. Split the declarations into several folders.", maxTotal>>30)}
	tooManyCapsules = &limit{"Too many capsules", fmt.Sprintf(
		"Declarations have at most %d capsules. Split them into several folders.", maxCapsules)}
	tooManyLocals = &limit{"Chain of locals too long", fmt.Sprintf(
		"At most %d locals can each wait for the next. Use a for expression.", maxNesting)}
)

// size is that of values as if nothing in them were shared, since comparing,
// converting and encoding visit a shared part each time that it appears.
type size struct {
	elements, text int64
	// steps is what a visit costs beyond the elements and the text.
	steps int64
	// unknown says that some part is not known.
	unknown bool
	// misshapen is the limit that one part passes by itself, if any.
	misshapen *limit
}

// sizeOf stops at the first limit that is passed.
func sizeOf(value cty.Value) (s size) {
	s.addValue(value, 0)
	return s
}

func (s *size) passed() *limit {
	switch {
	case s.misshapen != nil:
		return s.misshapen
	case s.elements > maxElements:
		return tooManyElements
	case s.text > maxText:
		return tooMuchText
	}
	return nil
}

func (s *size) add(other size) {
	s.elements, s.text, s.steps = s.elements+other.elements, s.text+other.text, s.steps+other.steps
	s.unknown = s.unknown || other.unknown
	if s.misshapen == nil {
		s.misshapen = other.misshapen
	}
}

func (s *size) addValue(value cty.Value, depth int) {
	value, _ = value.Unmark()
	kind := value.Type()
	switch {
	case !value.IsKnown() || value.IsNull() || kind.IsCollectionType() && value.LengthInt() == 0:
		// Even these have a type, which can grow as a value can.
		s.unknown = s.unknown || !value.IsKnown()
		s.addType(kind, depth)
	case !s.enter(depth):
	case kind == cty.String:
		s.text += int64(len(value.AsString()))
	case kind == cty.Number:
		digits := digitsOf(value)
		if s.text, s.steps = s.text+digits, s.steps+stepsPerNumber; digits > maxNumberDigits {
			s.misshapen = tooManyDigits
		}
	case kind.IsObjectType():
		// Elements would sort the names.
		for name := range kind.AttributeTypes() {
			s.text += int64(len(name))
			if s.addValue(value.GetAttr(name), depth+1); s.passed() != nil {
				return
			}
		}
	case value.CanIterateElements():
		s.addElements(value, depth)
	}
}

func (s *size) addElements(value cty.Value, depth int) {
	kind, before := value.Type(), s.elements
	for key, element := range value.Elements() {
		if kind.IsMapType() {
			s.text += int64(len(key.AsString()))
		}
		if s.addValue(element, depth+1); s.passed() != nil {
			return
		}
	}
	if kind.IsSetType() {
		s.steps += stepsToSort(int64(value.LengthInt()), s.elements-before)
	}
}

// stepsToSort is the cost of visiting a set of count members, which hold elements in all.
func stepsToSort(count, elements int64) int64 {
	steps := elements * int64(bits.Len64(uint64(count)))
	if elements > count {
		return steps * stepsPerHash
	}
	return steps
}

func (s *size) addType(kind cty.Type, depth int) {
	if !s.enter(depth) {
		return
	}
	for _, part := range partsOf(kind) {
		if s.addType(part, depth+1); s.passed() != nil {
			return
		}
	}
}

// enter counts one element, and reports whether to look into it.
func (s *size) enter(depth int) bool {
	if s.elements++; depth > maxNesting {
		s.misshapen = tooDeep
	}
	return s.passed() == nil
}

// partsOf returns the types that a type is made of, an object's in the order of their names.
func partsOf(kind cty.Type) []cty.Type {
	switch {
	case kind.IsCollectionType():
		return []cty.Type{kind.ElementType()}
	case kind.IsTupleType():
		return kind.TupleElementTypes()
	case kind.IsObjectType():
		attributes := kind.AttributeTypes()
		parts := make([]cty.Type, 0, len(attributes))
		for _, name := range sortedKeys(attributes) {
			parts = append(parts, attributes[name])
		}
		return parts
	}
	return nil
}

// digitsOf returns about how far a number's first digit is from the point.
func digitsOf(number cty.Value) int64 {
	const digitsPerBit = 0.30103
	exponent := int64(number.AsBigFloat().MantExp(nil))
	return int64(float64(max(exponent, -exponent)) * digitsPerBit)
}

// isLongNumeral reports whether value is a string that would be too long a
// number. Reading it as one, or computing with that, could take gigabytes.
func isLongNumeral(value cty.Value) bool {
	value, _ = value.Unmark()
	if value.Type() != cty.String || !value.IsKnown() || value.IsNull() {
		return false
	}
	if len(value.AsString()) > maxNumberDigits {
		return true
	}
	number, err := cty.ParseNumberVal(value.AsString())
	return err == nil && digitsOf(number) > maxNumberDigits
}
