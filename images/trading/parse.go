package trading

import (
	"fmt"
	"math/big"
	"slices"
	"strings"
	"unicode/utf8"

	"capsule.example/capsule/policies"
)

const (
	maxSource = 2048
	maxDepth  = 32

	digits  = "0123456789."
	letters = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz_"
	spaces  = " \t\r\n"
)

// parser reads
//
//	comparison = sum [ ( "<" | "<=" | ">" | ">=" | "=" | "==" | "<>" | "!=" ) sum ]
//	sum        = product { ( "+" | "-" ) product }
//	product    = operand { ( "*" | "/" ) operand }
//	operand    = number | variable | "-" operand | "(" comparison ")"
//	           | ( "AND" | "OR" | "NOT" ) "(" comparison { "," comparison } ")"
//
// The first error ends the input. No error quotes the source, which is secret.
type parser struct {
	source string
	// token is the next one, in capitals, or "" at the end. It starts at start.
	token      string
	start, end int
	depth      int
	err        error
}

// term is a number or a condition, and where it starts.
type term struct {
	number    number
	condition condition
	start     int
}

func parse(source string) (condition, error) {
	if len(source) > maxSource {
		return nil, fmt.Errorf("a condition takes at most %d bytes", maxSource)
	}
	p := &parser{source: source}
	p.advance()
	whole := p.comparison()
	if p.token != "" {
		p.fail(p.start, "expected an operator or the end; join conditions as AND(a, b) or OR(a, b)")
	}
	holds := p.asCondition(whole)
	return holds, p.err
}

func (p *parser) advance() {
	rest := strings.TrimLeft(p.source[p.end:], spaces)
	after := rest
	switch {
	case rest == "":
	case strings.Contains(letters+digits, rest[:1]):
		after = strings.TrimLeft(rest, letters+digits)
	case len(rest) > 1 && comparisons[rest[:2]] != nil:
		after = rest[2:]
	default:
		after = rest[1:]
	}
	p.start, p.end = len(p.source)-len(rest), len(p.source)-len(after)
	p.token = strings.ToUpper(p.source[p.start:p.end])
}

func (p *parser) fail(at int, problem string) {
	if p.err == nil {
		before := p.source[:at]
		column := utf8.RuneCountInString(before[strings.LastIndexByte(before, '\n')+1:]) + 1
		p.err = fmt.Errorf("line %d, column %d: %s", strings.Count(before, "\n")+1, column, problem)
	}
	p.end = len(p.source)
	p.advance()
}

func (p *parser) take(token string) bool {
	found := p.token == token
	if found {
		p.advance()
	}
	return found
}

func (p *parser) need(token string) {
	if !p.take(token) {
		p.fail(p.start, "expected "+token)
	}
}

func (p *parser) asNumber(t term) number {
	if t.number == nil {
		p.fail(t.start, "expected a number, not a condition")
	}
	return t.number
}

func (p *parser) asCondition(t term) condition {
	if t.condition == nil {
		p.fail(t.start, "expected a condition, not a number; compare it with <, > or =")
	}
	return t.condition
}

func (p *parser) comparison() term {
	left := p.sum()
	accepts := comparisons[p.token]
	if accepts == nil {
		return left
	}
	p.advance()
	return term{condition: compare(accepts, p.asNumber(left), p.asNumber(p.sum())), start: left.start}
}

func (p *parser) sum() term     { return p.chain(p.product, "+", "-") }
func (p *parser) product() term { return p.chain(p.operand, "*", "/") }

func (p *parser) chain(next func() term, operators ...string) term {
	left := next()
	for slices.Contains(operators, p.token) {
		operate := operations[p.token]
		p.advance()
		left = term{number: calculate(operate, p.asNumber(left), p.asNumber(next())), start: left.start}
	}
	return left
}

func (p *parser) operand() term {
	if p.depth > maxDepth {
		p.fail(p.start, fmt.Sprintf("nested more than %d deep", maxDepth))
	}
	p.depth++
	defer func() { p.depth-- }()

	token, t := p.token, term{start: p.start}
	p.advance()
	switch {
	case variables[token] != nil:
		t.number = variables[token]
	case token == "-":
		t.number = calculate(operations["-"], constant(new(big.Rat)), p.asNumber(p.operand()))
	case token == "(":
		inner := p.comparison()
		p.need(")")
		t.number, t.condition = inner.number, inner.condition
	case token == "AND" || token == "OR" || token == "NOT":
		p.need("(")
		parts := []condition{p.asCondition(p.comparison())}
		for token != "NOT" && p.take(",") {
			parts = append(parts, p.asCondition(p.comparison()))
		}
		p.need(")")
		t.condition = connect(token, parts)
	case token != "" && strings.Contains(digits, token[:1]):
		value, err := policies.ParseNumber(token)
		if err != nil {
			p.fail(t.start, "expected a decimal with 1 to 12 digits before the point and at most 6 after")
		}
		t.number = constant(big.NewRat(value.Micros(), microsPerUnit))
	default:
		p.fail(t.start, "expected a number, LP, MA, POS, POSAV, AND, OR, NOT or (")
	}
	return t
}
