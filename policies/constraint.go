package policies

import (
	"strings"
	"time"
)

type operator uint8

const (
	opLess operator = iota
	opLessOrEqual
	opGreater
	opGreaterOrEqual
	opEqual
	opNotEqual
	opHasPrefix
	opBetween
	opNot
	opAnd
	opOr
)

var operatorText = [...]string{"<", "<=", ">", ">=", "==", "!=", "HasPrefix", "Between", "not", "and", "or"}

type constraint struct {
	op          operator
	left, right term
	operands    []*constraint // of not, and, or
	span        *span         // of Between
}

// A span of time includes both its ends.
type span struct{ from, to time.Time }

// truth is Kleene's three-valued logic, ordered so that "and" is min and "or"
// is max. A comparison that makes no sense is unknown, and so is its negation.
type truth int8

const (
	no truth = iota - 1
	unknown
	yes
)

func truthOf(holds bool) truth {
	if holds {
		return yes
	}
	return no
}

// walk visits c and all that is in it. A nil c is empty.
func (c *constraint) walk(visit func(*constraint)) {
	if c == nil {
		return
	}
	visit(c)
	for _, operand := range c.operands {
		operand.walk(visit)
	}
}

func (c *constraint) variables() (set uint64) {
	c.walk(func(c *constraint) { set |= c.left.variables() | c.right.variables() })
	return set
}

func (e *evaluator) test(c *constraint, env bindings) truth {
	e.steps++
	switch c.op {
	case opNot:
		return -e.test(c.operands[0], env)
	case opAnd:
		result := yes
		for i := 0; i < len(c.operands) && result != no; i++ {
			result = min(result, e.test(c.operands[i], env))
		}
		return result
	case opOr:
		result := no
		for i := 0; i < len(c.operands) && result != yes; i++ {
			result = max(result, e.test(c.operands[i], env))
		}
		return result
	case opBetween:
		e.usedTime = true
		if e.now.IsZero() {
			return unknown
		}
		return truthOf(!e.now.Before(c.span.from) && !e.now.After(c.span.to))
	default:
		left, right := env.value(c.left), env.value(c.right)
		e.steps += min(len(left.text), len(right.text)) / bytesPerStep
		return compare(c.op, left, right)
	}
}

func compare(op operator, left, right Value) truth {
	switch {
	case left.kind != right.kind || left.kind == kindOpaque || left.kind == kindNone:
		return unknown
	case op == opEqual:
		return truthOf(left.equals(right))
	case op == opNotEqual:
		return truthOf(!left.equals(right))
	case op == opHasPrefix && left.kind == kindString:
		return truthOf(strings.HasPrefix(left.text, right.text))
	case op == opHasPrefix || left.kind != kindNumber:
		return unknown
	case op == opLess:
		return truthOf(left.number < right.number)
	case op == opLessOrEqual:
		return truthOf(left.number <= right.number)
	case op == opGreater:
		return truthOf(left.number > right.number)
	default:
		return truthOf(left.number >= right.number)
	}
}

func (c *constraint) String() string {
	return c.format(func(left, right term) (string, string) { return left.String(), right.String() })
}

// format writes c, leaving the two sides of each comparison to show.
func (c *constraint) format(show func(left, right term) (string, string)) string {
	name := operatorText[c.op]
	switch c.op {
	case opNot:
		return "not (" + c.operands[0].format(show) + ")"
	case opAnd, opOr:
		parts := make([]string, len(c.operands))
		for i, operand := range c.operands {
			parts[i] = operand.format(show)
			if operand.op == opOr || operand.op == c.op {
				parts[i] = "(" + parts[i] + ")"
			}
		}
		return strings.Join(parts, " "+name+" ")
	}
	left, right := show(c.left, c.right)
	switch c.op {
	case opBetween:
		return name + "(now, " + left + ", " + right + ")"
	case opHasPrefix:
		return name + "(" + left + ", " + right + ")"
	default:
		return left + " " + name + " " + right
	}
}
