package hcl

import (
	"bytes"
	"regexp"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
)

const (
	// maxNesting bounds brackets and chained operators, since HCL's parser recurses.
	maxNesting = 500
	// maxDigits is well within the 154 digits that HCL's 512-bit numbers hold.
	maxDigits = 100
)

// source is a decoded file, with what a diagnostic may show of each byte.
type source struct {
	name   string
	text   []byte
	tokens hclsyntax.Tokens
	view   []exposure
	body   *hclsyntax.Body
}

// open lexes text, and reports whether it is safe to parse.
func (r *report) open(name string, text []byte) (*source, bool) {
	s := &source{name: name, text: text, view: make([]exposure, len(text))}
	r.sources[name] = s
	// The parser repeats the lexer's diagnostics.
	s.tokens, _ = hclsyntax.LexConfig(text, name, hcl.InitialPos)
	for _, token := range s.tokens {
		if token.Type == hclsyntax.TokenComment {
			s.expose(token.Range, comment)
		}
	}
	return s, r.checkNesting(s.tokens) && r.checkNumbers(s.tokens)
}

// parse reads a file of blocks and attributes. Its body is nil after an error.
func (r *report) parse(name string, text []byte) *source {
	if !bytes.HasSuffix(text, []byte("\n")) {
		text = append(bytes.Clone(text), '\n') // a heredoc's last line needs it
	}
	s, safe := r.open(name, mendHeredocs(text))
	if !safe {
		return s
	}
	file, diags := hclsyntax.ParseConfig(s.text, name, hcl.InitialPos)
	r.addSyntax(diags)
	if !diags.HasErrors() {
		s.body = file.Body.(*hclsyntax.Body)
		r.checkRepeatedKeys(s.body)
	}
	return s
}

var paddedHeredoc = regexp.MustCompile(`(?m)(<<-?[\w-]+)[ \t]+$`)

// mendHeredocs drops the unseen spaces after <<EOT if they make HCL read "<" twice.
func mendHeredocs(text []byte) []byte {
	if !paddedHeredoc.Match(text) {
		return text
	}
	tokens, _ := hclsyntax.LexConfig(text, "", hcl.InitialPos)
	for i, token := range tokens[1:] {
		if token.Type == hclsyntax.TokenLessThan && tokens[i].Type == hclsyntax.TokenLessThan {
			return paddedHeredoc.ReplaceAll(text, []byte("$1"))
		}
	}
	return text
}

// directiveLevels says how each of a template's directives changes the nesting.
var directiveLevels = map[string]int{"if": 1, "for": 1, "endif": -1, "endfor": -1}

func (r *report) checkNesting(tokens hclsyntax.Tokens) bool {
	depth, outer, directives := 0, []int{0}, 0
	for i, token := range tokens {
		if i > 0 && tokens[i-1].Type == hclsyntax.TokenTemplateControl {
			directives = max(directives+directiveLevels[string(token.Bytes)], 0)
		}
		switch token.Type {
		case hclsyntax.TokenOBrace, hclsyntax.TokenOBrack, hclsyntax.TokenOParen, hclsyntax.TokenTemplateInterp, hclsyntax.TokenTemplateControl:
			depth++
			outer = append(outer, depth)
		case hclsyntax.TokenCBrace, hclsyntax.TokenCBrack, hclsyntax.TokenCParen, hclsyntax.TokenTemplateSeqEnd:
			if last := len(outer) - 1; last > 0 {
				depth, outer = outer[last]-1, outer[:last]
			}
		case hclsyntax.TokenComma, hclsyntax.TokenEqual:
			depth = outer[len(outer)-1]
		case hclsyntax.TokenBang, hclsyntax.TokenMinus, hclsyntax.TokenPlus, hclsyntax.TokenStar, hclsyntax.TokenSlash,
			hclsyntax.TokenPercent, hclsyntax.TokenAnd, hclsyntax.TokenOr, hclsyntax.TokenQuestion:
			depth++
		}
		if depth+directives > maxNesting {
			r.errorf(token.Range, "Expression too deep", "An expression has at most %d levels of brackets and operators. Split it into locals.", maxNesting)
			return false
		}
	}
	return r.checkChains(tokens)
}

// checkChains bounds a[i].b[j], where each index nests the expression before it.
func (r *report) checkChains(tokens hclsyntax.Tokens) bool {
	// lengths has the chain under way at each level of square brackets.
	lengths := []int{0}
	for _, token := range tokens {
		last := len(lengths) - 1
		switch token.Type {
		case hclsyntax.TokenOBrack:
			if lengths[last]++; lengths[last] > maxNesting {
				r.errorf(token.Range, "Expression too deep", "An expression has at most %d indexes in a row. Split it into locals.", maxNesting)
				return false
			}
			lengths = append(lengths, 0)
		case hclsyntax.TokenCBrack:
			lengths = lengths[:max(last, 1)]
		case hclsyntax.TokenDot, hclsyntax.TokenIdent, hclsyntax.TokenNumberLit, hclsyntax.TokenStar, hclsyntax.TokenNewline, hclsyntax.TokenComment:
		default:
			lengths[last] = 0
		}
	}
	return true
}

var (
	leadingZero  = regexp.MustCompile(`^0[0-9]`)
	hugeExponent = regexp.MustCompile(`[eE][+-]?[0-9]{3}`)
)

// checkNumbers refuses literals that HCL would read as something other than
// what was typed. It reports whether all are cheap to evaluate.
func (r *report) checkNumbers(tokens hclsyntax.Tokens) bool {
	cheap := true
	for i := 0; i < len(tokens); i++ {
		first := tokens[i]
		if first.Type != hclsyntax.TokenNumberLit {
			continue
		}
		for i+2 < len(tokens) && tokens[i+1].Type == hclsyntax.TokenMinus && tokens[i+2].Type == hclsyntax.TokenNumberLit &&
			tokens[i].Range.End.Byte+len("-") == tokens[i+2].Range.Start.Byte {
			i += 2
		}
		switch {
		case tokens[i].Range != first.Range:
			r.errorf(hcl.RangeBetween(first.Range, tokens[i].Range), "Digits joined by dashes",
				"This would be read as a subtraction. Put a date or a card number in quotes; to subtract, put spaces around the minus.")
		case len(first.Bytes) > maxDigits || hugeExponent.Match(first.Bytes):
			r.errorf(first.Range, "Number too long", "A number has at most %d digits. Put this one in quotes to keep them all.", maxDigits)
			cheap = false
		case leadingZero.Match(first.Bytes):
			r.errorf(first.Range, "Number with a leading zero", "The zero would be lost. Put the value in quotes to keep it, or leave it out.")
		}
	}
	return cheap
}

// checkRepeatedKeys refuses { a = 1, a = 2 }, where HCL would drop a value.
func (r *report) checkRepeatedKeys(root hclsyntax.Node) {
	visit(root, func(object *hclsyntax.ObjectConsExpr) {
		lines := map[string]int{}
		for _, item := range object.Items {
			key, ok := literalString(item.KeyExpr)
			if line, repeated := lines[key]; ok && repeated {
				r.errorf(item.KeyExpr.Range(), "Repeated key", "This object already has the key, on line %d.", line)
			} else if ok {
				lines[key] = item.KeyExpr.Range().Start.Line
			}
		}
	})
}

// visit calls each for every node of type N under root.
func visit[N hclsyntax.Node](root hclsyntax.Node, each func(N)) {
	_ = hclsyntax.VisitAll(root, func(node hclsyntax.Node) hcl.Diagnostics {
		if found, ok := node.(N); ok {
			each(found)
		}
		return nil
	})
}
