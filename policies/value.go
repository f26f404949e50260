package policies

import (
	"strconv"
	"strings"
)

type kind uint8

const (
	kindNone kind = iota // the zero Value; in a goal, an argument not yet known
	kindName
	kindKey
	kindNumber
	kindString
	kindOpaque
	kindVariable // only inside a statement
)

// Value is an argument of a fact: a name, a key, a number or a string.
type Value struct {
	text      string // a name, a string, a key's bytes or a variable's name
	number    int64  // millionths, or a variable's slot
	kind      kind
	sensitive bool
}

const (
	hiddenText = "<hidden>"
	opaqueText = "<opaque>"
)

// NameValue returns a method's name, or a principal's in an offline check.
func NameValue(name string) Value { return Value{kind: kindName, text: name} }

// KeyValue returns a principal or a machine.
func KeyValue(key Key) Value { return Value{kind: kindKey, text: string(key[:])} }

// NumberValue returns a number.
func NumberValue(n Number) Value { return Value{kind: kindNumber, number: n.micros} }

// StringValue returns a string.
func StringValue(text string) Value { return Value{kind: kindString, text: text} }

// OpaqueValue returns an argument that a policy cannot see, such as a list. It
// matches a variable, and no comparison with it holds, even under "not".
func OpaqueValue() Value { return Value{kind: kindOpaque} }

// Sensitive returns v marked so that it compares as before but is never printed.
func (v Value) Sensitive() Value {
	v.sensitive = true
	return v
}

// key returns the key that v holds, if it holds one.
func (v Value) key() (Key, bool) {
	if v.kind != kindKey {
		return Key{}, false
	}
	return Key([]byte(v.text)), true
}

// String returns v as policy text, or a placeholder if it is sensitive or opaque.
func (v Value) String() string {
	if v.sensitive {
		return hiddenText
	}
	switch v.kind {
	case kindName:
		if v.text == "" || nameLength(v.text) != len(v.text) {
			return Quote(v.text)
		}
		return v.text
	case kindKey:
		key, _ := v.key()
		return key.String()
	case kindNumber:
		return Number{v.number}.String()
	case kindString:
		return Quote(v.text)
	case kindVariable:
		return "$" + v.text
	case kindOpaque:
		return opaqueText
	default:
		return "_"
	}
}

// identical reports whether the evaluator can tell v and other apart.
func (v Value) identical(other Value) bool {
	return v.kind == other.kind && v.number == other.number && v.text == other.text
}

// equals reports whether v and other are known to be the same.
func (v Value) equals(other Value) bool { return v.kind != kindOpaque && v.identical(other) }

// Quote returns the string literal that stands for text.
func Quote(text string) string { return strconv.Quote(text) }

// Fact is a predicate with its arguments, such as CanHost(machine).
type Fact struct {
	Name string
	Args []Value
}

// The predicates that requests ask about. Their rules may leave out trailing
// arguments, and the request binds their variables.
const (
	canInvoke = "CanInvoke"
	canHost   = "CanHost"
)

func isRequest(predicate string) bool { return predicate == canInvoke || predicate == canHost }

// String returns f as policy text.
func (f Fact) String() string {
	args := make([]string, len(f.Args))
	for i, arg := range f.Args {
		args[i] = arg.String()
	}
	return f.Name + "(" + strings.Join(args, ", ") + ")"
}
