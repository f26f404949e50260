package hcl

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
)

// definition is something that an expression can refer to: a variable, a local,
// or the for_each of a capsule block.
type definition struct {
	// expr is nil for a variable with no default.
	expr  hclsyntax.Expression
	value cty.Value
	state evaluation
	// secret says that the value may be, or may feed, a secret.
	secret bool
	// public says that a public attribute uses the value.
	public bool
}

// reach calls each once for every definition that expr depends on.
func (s scope) reach(expr hclsyntax.Expression, each func(*definition)) {
	seen := map[*definition]bool{}
	var follow func(hclsyntax.Expression)
	follow = func(expr hclsyntax.Expression) {
		if expr == nil {
			return
		}
		for _, reference := range expr.Variables() {
			for _, d := range s.referents(reference) {
				if !seen[d] {
					seen[d] = true
					each(d)
					follow(d.expr)
				}
			}
		}
	}
	follow(expr)
}

// referents returns all that a reference may stand for.
func (s scope) referents(reference hcl.Traversal) []*definition {
	if reference.RootName() == "each" && s.forEach != nil {
		return []*definition{s.forEach}
	}
	table := s.table(reference.RootName())
	if name, named := memberName(reference); named {
		if d := table[name]; d != nil {
			return []*definition{d}
		}
		return nil
	}
	var all []*definition
	for _, name := range sortedKeys(table) {
		all = append(all, table[name])
	}
	return all
}

// classify decides what snippets may show. A local, a default or a for_each is
// shown only if a public attribute uses it and nothing else does.
func (l *loader) classify(files []*source) {
	for _, file := range files {
		scope{loader: l}.classifyBody(file.body, topLevel)
	}
	for _, table := range []map[string]*definition{l.variables, l.locals} {
		for _, d := range table {
			l.exposeIfPublic(d)
		}
	}
	for _, d := range l.forEaches {
		l.exposeIfPublic(d)
	}
}

func (l *loader) exposeIfPublic(d *definition) {
	if d.expr != nil && d.public && !d.secret {
		l.show(d.expr.Range())
	}
}

func (s scope) classifyBody(body *hclsyntax.Body, kindName string) {
	kind := blockKinds[kindName]
	for name, attribute := range body.Attributes {
		s.show(hcl.RangeBetween(attribute.NameRange, attribute.EqualsRange))
		switch {
		case slices.Contains(kind.public, name):
			s.show(attribute.Expr.Range())
			s.reach(attribute.Expr, func(d *definition) { d.public = true })
		case kindName == "locals", kindName == "validation", kindName == "capsule" && name == "for_each":
			// These are as secret as their uses.
		default:
			s.markSecret(attribute.Expr)
		}
	}
	for _, block := range body.Blocks {
		s.show(hcl.RangeBetween(block.TypeRange, block.OpenBraceRange))
		s.show(block.CloseBraceRange)
		inner := s
		if kindName == topLevel {
			inner.forEach = s.forEaches[block]
		}
		if slices.Contains(kind.blocks, block.Type) {
			inner.classifyBody(block.Body, block.Type)
		} else {
			visit(block.Body, func(attribute *hclsyntax.Attribute) { inner.markSecret(attribute.Expr) })
		}
	}
}

func (s scope) markSecret(expr hclsyntax.Expression) {
	s.reach(expr, func(d *definition) { d.secret = true })
}

// dependsOnSecret reports whether the value of expr may come from a secret
// definition, the environment or a file.
func (s scope) dependsOnSecret(expr hclsyntax.Expression) bool {
	found := readsInput(expr)
	s.reach(expr, func(d *definition) { found = found || d.secret || d.expr != nil && readsInput(d.expr) })
	return found
}

func (s scope) reachesSecret(expr hclsyntax.Expression) (found bool) {
	s.reach(expr, func(d *definition) { found = found || d.secret })
	return found
}

func readsInput(expr hclsyntax.Expression) (found bool) {
	visit(expr, func(call *hclsyntax.FunctionCallExpr) {
		found = found || call.Name == "env" || strings.HasPrefix(call.Name, "file")
	})
	return found
}

// quotable reports whether a message may hold the value of expr.
func (s scope) quotable(expr hclsyntax.Expression) bool {
	return s.shows(expr.Range()) && !s.dependsOnSecret(expr)
}

// quote gives a value that came from expr as a message may show it.
func (s scope) quote(expr hclsyntax.Expression, value string) string {
	if !s.quotable(expr) {
		return hiddenText
	}
	return fmt.Sprintf("%.80q", value)
}

// scrubFor hides, in another package's message about expr, the secret values
// that expr depends on.
func (s scope) scrubFor(expr hclsyntax.Expression, message string) string {
	var secrets []cty.Value
	s.reach(expr, func(d *definition) {
		if d.secret && d.value != cty.NilVal {
			secrets = append(secrets, d.value)
		}
	})
	return scrub(message, cty.TupleVal(secrets))
}

// minScrubbed keeps a value such as 10 from blanking "column 10".
const minScrubbed = 3

// scrub hides every string and number of secret in another package's message.
func scrub(message string, secret cty.Value) string {
	var texts []string
	secret, _ = secret.UnmarkDeep()
	for _, leaf := range cty.DeepValues(secret) {
		switch {
		case !leaf.IsKnown() || leaf.IsNull():
		case leaf.Type() == cty.String:
			text := strings.TrimSpace(leaf.AsString())
			quoted := fmt.Sprintf("%q", text)
			texts = append(texts, text, quoted[1:len(quoted)-1])
		case leaf.Type() == cty.Number:
			text, _ := decimal(leaf)
			texts = append(texts, text)
		}
	}
	slices.SortFunc(texts, func(a, b string) int { return cmp.Compare(len(b), len(a)) })
	for _, text := range texts {
		if len(text) >= minScrubbed {
			message = strings.ReplaceAll(message, text, hiddenText)
		}
	}
	return message
}
