package policies

import (
	"slices"
	"strings"
	"time"
)

func (p *parser) disjunction(depth int) *constraint {
	return p.chain(opOr, func() *constraint {
		return p.chain(opAnd, func() *constraint { return p.operand(depth) })
	})
}

// chain reads one or more operands with op between them.
func (p *parser) chain(op operator, operand func() *constraint) *constraint {
	first := operand()
	if !p.is(operatorText[op]) {
		return first
	}
	p.grow()
	c := &constraint{op: op, operands: []*constraint{first}}
	for p.accept(operatorText[op]) {
		c.operands = append(c.operands, operand())
	}
	return c
}

func (p *parser) operand(depth int) *constraint {
	p.limit(depth, maxNesting, "levels of nesting")
	switch {
	case p.accept("not"):
		p.grow()
		// "not (" is one level, so that canonical brackets never add any.
		if !p.is("(") {
			depth++
		}
		return &constraint{op: opNot, operands: []*constraint{p.operand(depth)}}
	case p.accept("("):
		c := p.disjunction(depth + 1)
		p.expect(")")
		return c
	case p.accept(operatorText[opBetween]):
		return p.between()
	case p.accept(operatorText[opHasPrefix]):
		return p.hasPrefix()
	case p.atFact():
		p.fail(p.token.at, `a fact cannot stand in brackets or with "and", "or", "not"`, `a comparison, or "," between conditions`)
	}
	return p.comparison()
}

func (p *parser) comparison() *constraint {
	p.grow()
	left := p.term()
	op := slices.Index(operatorText[:opNotEqual+1], p.token.text)
	if op < 0 {
		p.unexpected("one of < <= > >= == !=")
	}
	p.advance()
	return &constraint{op: operator(op), left: left, right: p.term()}
}

func (p *parser) hasPrefix() *constraint {
	const expected = `a $variable or a "string"`
	p.grow()
	c := &constraint{op: opHasPrefix}
	p.expect("(")
	c.left = p.termOf(expected, tokenVariable, tokenString)
	p.expect(",")
	c.right = p.termOf(expected, tokenVariable, tokenString)
	p.expect(")")
	return c
}

func (p *parser) between() *constraint {
	p.grow()
	c := &constraint{op: opBetween, span: &span{}}
	p.expect("(")
	p.expect("now")
	p.expect(",")
	c.left, c.span.from = p.date(0)
	p.expect(",")
	c.right, c.span.to = p.date(24*time.Hour - time.Nanosecond)
	p.expect(")")
	if c.span.to.Before(c.span.from) {
		p.fail(c.right.at, "the span ends before it starts", "the earlier date first")
	}
	return c
}

// date reads an RFC 3339 time, or a bare date at timeOfDay in UTC.
func (p *parser) date(timeOfDay time.Duration) (term, time.Time) {
	const expected = `an RFC 3339 date such as "2030-01-31" or "2030-01-31T12:00:00Z"`
	t := p.termOf(expected, tokenString)
	if day, err := time.Parse(time.DateOnly, t.text); err == nil {
		return t, day.Add(timeOfDay)
	}
	// Time.Parse would look for the offset in the local zone's files.
	instant, err := time.ParseInLocation(time.RFC3339, strings.ToUpper(t.text), time.UTC)
	if err != nil {
		p.fail(t.at, "malformed date", expected)
	}
	return t, instant
}
