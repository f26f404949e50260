package policies

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Parse reads the statements in source. A malformed or unsafe statement is a
// [*SyntaxError]; input that is too large or too deep matches [ErrLimit].
func Parse(filename string, source []byte) ([]Statement, error) {
	if len(source) > MaxSourceBytes {
		return nil, fmt.Errorf("%s: %w", filename, limitError(MaxSourceBytes, "bytes of policy text"))
	}
	p := newParser(filename, string(source))
	var statements []Statement
	for size := 0; p.token.kind != tokenEnd; {
		p.limit(len(statements)+1, MaxStatements, "statements")
		statements = append(statements, p.statement())
		size += p.size
		p.limit(size, maxTerms, "terms and operators in a policy")
	}
	if p.err != nil {
		return nil, p.err
	}
	return statements, nil
}

// ParseQuery reads "speaker says Fact(…)", which has no variables.
func ParseQuery(text string) (speaker Value, fact Fact, err error) {
	p := newParser("query", text)
	who := p.principal()
	p.expect("says")
	query := p.atom(who)
	p.accept(".")
	if p.token.kind != tokenEnd {
		p.unexpected("the end of the query")
	}
	fact.Name = query.predicate
	for _, t := range query.terms[1:] {
		if t.kind == kindVariable {
			p.fail(t.at, "a query has no variables", "a name, a key, a number or a string")
		}
		fact.Args = append(fact.Args, t.Value)
	}
	if p.err != nil {
		return Value{}, Fact{}, p.err
	}
	return who.Value, fact, nil
}

// A parser keeps its first error and from then on sees only the end of the
// text, so its methods need not check for errors.
type parser struct {
	file    string
	scanner scanner
	token   token
	err     error

	// Of the current statement.
	variables []string
	size      int
}

func newParser(file, source string) *parser {
	p := &parser{file: file, scanner: newScanner(source)}
	p.advance()
	return p
}

func (p *parser) advance() {
	if p.err != nil {
		return
	}
	p.token = p.scanner.next()
	if p.token.kind == tokenName || p.token.kind == tokenVariable {
		p.limit(len(p.token.text), maxNameBytes, "characters in a name")
	}
}

// is needs no token kind: a string's text keeps its quotes.
func (p *parser) is(text string) bool { return p.token.text == text }

func (p *parser) nextIs(text string) bool {
	ahead := p.scanner
	return ahead.next().text == text
}

func (p *parser) accept(text string) bool {
	if !p.is(text) {
		return false
	}
	p.advance()
	return true
}

func (p *parser) expect(text string) {
	if !p.accept(text) {
		p.unexpected(Quote(text))
	}
}

func (p *parser) stop(err error) {
	if p.err == nil && err != nil {
		p.err, p.token = err, token{}
	}
}

func (p *parser) fail(at place, problem, expected string) {
	p.stop(at.errorIn(p.file, problem, expected))
}

func (p *parser) unexpected(expected string) {
	var found string
	switch p.token.kind {
	case tokenEnd:
		found = "end of text"
	case tokenString: // Literals may be secret, so they are not quoted.
		found = "string"
	case tokenNumber:
		found = "number"
	case tokenKey:
		found = "key"
	default:
		found = Quote(p.token.text)
	}
	p.fail(p.token.at, "unexpected "+found, expected)
}

func (p *parser) limit(count, limit int, what string) {
	if count > limit {
		p.stop(fmt.Errorf("%s: %w", p.token.at.in(p.file), limitError(limit, what)))
	}
}

func (p *parser) grow() {
	p.size++
	p.limit(p.size, maxStatementTerms, "terms and operators in a statement")
}

func (p *parser) statement() Statement {
	p.variables, p.size = p.variables[:0], 0
	s := Statement{file: p.file}
	speaker := p.principal()
	p.expect("says")
	if p.nextIs("can") || p.token.kind == tokenVariable || p.token.kind == tokenKey {
		s.delegate = p.termOf("a principal or a $variable", tokenName, tokenKey, tokenVariable)
		p.expect("can")
		p.expect("say")
		if p.nextIs("can") {
			p.fail(p.token.at, "a delegate cannot delegate further", "a fact such as Name(term)")
		}
	}
	s.head = p.atom(speaker)
	mayFollow := `"if", "state" or "."`
	for more := p.accept("if"); more; more = p.accept(",") {
		p.limit(len(s.conditions)+1, maxConditions, "conditions in a statement")
		s.conditions = append(s.conditions, p.condition(speaker))
		mayFollow = `",", "state" or "."`
	}
	for p.is("state") {
		p.limit(len(s.states)+1, maxStateClauses, "state clauses in a statement")
		s.states = append(s.states, p.state())
		mayFollow = `"state" or "."`
	}
	if !p.is(".") {
		p.unexpected(mayFollow)
	}
	s.variables, s.size = len(p.variables), p.size
	if p.err == nil {
		p.stop(s.checkSafety())
	}
	p.advance()
	return s
}

func (p *parser) principal() term {
	return p.termOf(`a principal's name or key, then "says"`, tokenName, tokenKey)
}

func (p *parser) condition(speaker term) condition {
	if p.atFact() {
		return condition{fact: p.atom(speaker)}
	}
	return condition{constraint: p.disjunction(0)}
}

func (p *parser) atFact() bool {
	return p.token.kind == tokenName && !slices.Contains(operatorText[:], p.token.text) && p.nextIs("(")
}

func (p *parser) atom(speaker term) atom {
	a := atom{predicate: p.token.text, terms: []term{speaker}}
	if p.token.kind != tokenName || slices.Contains(operatorText[:], p.token.text) {
		p.unexpected("a fact such as Name(term)")
	}
	p.grow()
	p.advance()
	p.expect("(")
	for more := true; more; more = p.accept(",") {
		p.limit(len(a.terms), maxArguments, "arguments in a fact")
		if a.predicate == canInvoke && len(a.terms) == methodTerm {
			a.terms = append(a.terms, p.termOf("a method's name or a $variable", tokenName, tokenVariable))
		} else {
			a.terms = append(a.terms, p.term())
		}
	}
	if !p.accept(")") {
		p.unexpected(`"," or ")"`)
	}
	return a
}

func (p *parser) state() stateClause {
	state := stateClause{at: p.token.at}
	p.advance()
	state.Name = p.termOf("a budget's name", tokenName).text
	p.expect("=")
	limit := p.termOf("the budget's limit, a number", tokenNumber)
	if state.Limit = (Number{limit.number}); limit.number < 0 {
		p.fail(limit.at, "negative limit", "0 or more")
	}
	p.expect("spend")
	state.spend = p.termOf("a number or a $variable", tokenNumber, tokenVariable)
	if p.accept("per") {
		if state.Per.UnmarshalText([]byte(p.token.text)) != nil || state.Per == Lifetime {
			p.unexpected("hour, day, week, month or year")
		}
		p.advance()
	}
	return state
}

func (p *parser) term() term {
	return p.termOf(`a name, a key, a $variable, a number or a "string"`,
		tokenName, tokenKey, tokenVariable, tokenNumber, tokenString)
}

// termOf reads a term of one of the given kinds.
func (p *parser) termOf(expected string, kinds ...tokenKind) term {
	switch {
	case p.is("now"):
		p.fail(p.token.at, `misplaced "now"`, `Between(now, "from", "to")`)
	case p.is("not") || !slices.Contains(kinds, p.token.kind):
		p.unexpected(expected)
	}
	p.grow()
	t := term{at: p.token.at}
	switch text := p.token.text; p.token.kind {
	case tokenName:
		t.Value = NameValue(text)
	case tokenVariable:
		t.Value = p.variable(text[1:])
	case tokenKey:
		key, err := ParseKey(text)
		if err != nil {
			p.fail(t.at, "malformed key", `"ed25519:" and 43 characters of base64url`)
		}
		t.Value = KeyValue(key)
	case tokenNumber:
		number, err := ParseNumber(text)
		if err != nil {
			problem, _, _ := strings.Cut(err.Error(), ":")
			p.fail(t.at, problem, "at most 12 digits before the point and 6 after")
		}
		t.Value = NumberValue(number)
	case tokenString:
		unquoted, err := strconv.Unquote(text)
		if err != nil || !utf8.ValidString(text) {
			p.fail(t.at, "malformed string", `UTF-8 between quotes on one line, with escapes such as \" \\ \n \u00e9`)
		}
		t.Value = StringValue(unquoted)
	}
	p.advance()
	return t
}

func (p *parser) variable(name string) Value {
	slot := slices.Index(p.variables, name)
	if slot < 0 {
		slot = len(p.variables)
		p.variables = append(p.variables, name)
		p.limit(len(p.variables), maxVariables, "variables in a statement")
	}
	return Value{kind: kindVariable, text: name, number: int64(slot)}
}
