package hcl

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/convert"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// policyFile is what package policies calls the text of a policy attribute.
const policyFile = "policy"

var headPredicate = regexp.MustCompile(`^\S+ says (?:\S+ can say )?([^(]+)\(`)

func predicateOf(statement policies.Statement) string {
	return headPredicate.FindStringSubmatch(statement.String())[1]
}

func (r rule) allowsHosting() bool { return predicateOf(r.named) == "CanHost" }

// checkPredicate refuses a near miss of CanInvoke or CanHost that nothing else
// mentions, which would silently grant nothing.
func (c *compiler) checkPredicate(statement policies.Statement) bool {
	name := predicateOf(statement)
	meant, near := nearest(name, []string{"CanInvoke", "CanHost"})
	if near && name != meant && strings.Count(c.policy.value, name+"(") == 1 {
		c.policyErrorf(statement.Position(), "Unused fact", "No rule asks for %s. Did you mean %q?", name, meant)
		return false
	}
	return true
}

func (c *compiler) compilePolicyText() {
	statements, err := policies.Parse(policyFile, []byte(c.policy.value))
	if err != nil {
		c.policyError(err)
	}
	for _, statement := range statements {
		before := c.count
		if !c.checkPredicate(statement) {
			continue
		}
		c.checkInvocation(statement)
		resolved, ok := c.resolveNames(statement)
		if ok && c.speaker != unknownParty && resolved.Speaker() != policies.KeyValue(c.keys[c.Owner]) {
			c.policyErrorf(statement.Position(), "Only the owner may speak in her policy",
				"Start the statement with %s says. Others sign theirs with `capsule say`, once she says that they can say it.", c.speaker)
		}
		if c.count == before && c.speaker != unknownParty {
			c.rules = append(c.rules, rule{statement, resolved, c.locate})
		}
	}
}

// resolveNames reports each unknown name of a statement, one a pass.
func (c *compiler) resolveNames(statement policies.Statement) (policies.Statement, bool) {
	var reported []string
	for {
		var last string
		resolved, err := policies.Resolve([]policies.Statement{statement}, func(name string) (wire.Key, bool) {
			key, known := c.directory[principal][name]
			if !known {
				key, known = c.directory[machine][name]
			}
			if last = name; known && !c.directory.ambiguous(name) {
				c.keys[name] = key
				return key, true
			}
			return key, slices.Contains(reported, name) || known && c.hasBlock(name)
		})
		syntax, failed := errors.AsType[*policies.SyntaxError](err)
		if !failed {
			return resolved[0], len(reported) == 0
		}
		at := policies.Position{Line: syntax.Line, Column: syntax.Column}
		if reported = append(reported, last); c.directory.ambiguous(last) {
			c.policyErrorf(at, ambiguousSummary, ambiguousDetail)
			continue
		}
		known := slices.Concat(sortedKeys(c.directory[principal]), sortedKeys(c.directory[machine]))
		c.policyErrorf(at, "Unknown principal", "No key is known for %q. %s Text goes in quotes.", last, remedy(last, known, principal))
	}
}

func (c *compiler) checkInvocation(statement policies.Statement) {
	invocation, ok := statement.Invocation()
	if !ok || invocation.Method == "" {
		return
	}
	method, problem := c.grantable(invocation.Method)
	if problem != nil {
		c.policyErrorf(invocation.Position, problem.summary, "%s", problem.detail)
	}
	if method == nil {
		return
	}
	if invocation.Arguments > len(method.Params) {
		form := slices.Concat([]string{method.Name, "caller"}, paramNames(method.Params))
		c.policyErrorf(invocation.Position, "Too many arguments", "The full form is CanInvoke(%s).", strings.Join(form, ", "))
		return
	}
	for i, used := range invocation.Used {
		if used && isOpaque(method.Params[i]) {
			c.policyErrorf(invocation.Position, opaqueSummary, "%s", opaqueDetail(method.Params[i]))
		}
	}
}

func policyComplaint(err error) string {
	if syntax, ok := errors.AsType[*policies.SyntaxError](err); ok {
		return syntax.Message
	}
	return err.Error()
}

func (c *compiler) policyError(err error) {
	var at policies.Position
	if syntax, ok := errors.AsType[*policies.SyntaxError](err); ok {
		at.Line, at.Column = syntax.Line, syntax.Column
	}
	c.policyErrorf(at, "Invalid policy", "%s", sentence(policyComplaint(err)))
}

// policyErrorf reports a problem at a place in the policy text. Messages quote
// single words, so one about a part that may be secret loses its details.
func (c *compiler) policyErrorf(at policies.Position, summary, format string, args ...any) {
	span, note := c.locate(at.Line, at.Column)
	detail := fmt.Sprintf(format, args...)
	if part, _ := c.policyPart(at.Line, at.Column); c.reachesSecret(part) || !c.shows(part.Range()) {
		detail = hiddenDetails
	}
	c.errorf(span, summary, "%s %s", c.scrubFor(c.policy.expr, detail), note)
}

// policyPart returns the part of the policy's template that gave a place in its
// text, and the offset of that place in the part's value.
func (c *compiler) policyPart(line, column int) (hclsyntax.Expression, int) {
	offset := 0
	for range line - 1 {
		offset += strings.IndexByte(c.policy.value[offset:], '\n') + 1
	}
	for range column - 1 {
		_, size := utf8.DecodeRuneInString(c.policy.value[offset:])
		offset += size
	}
	// An error at the end belongs to the last thing written.
	offset = min(offset, max(len(strings.TrimRight(c.policy.value, " \t\n"))-1, 0))

	expr := c.policy.expr
	if reference, ok := expr.(*hclsyntax.ScopeTraversalExpr); ok && reference.Traversal.RootName() == "local" && len(reference.Traversal) == 2 {
		expr = c.referents(reference.Traversal)[0].expr
	}
	if template, ok := expr.(*hclsyntax.TemplateExpr); ok {
		for _, part := range template.Parts {
			value, _ := c.eval(part).Unmark()
			value, err := convert.Convert(value, cty.String)
			if err != nil || !value.IsKnown() || value.IsNull() {
				break
			}
			if offset < len(value.AsString()) {
				return part, offset
			}
			offset -= len(value.AsString())
		}
	}
	return expr, 0
}

// locate turns a place in the policy text into one in the declaring file.
func (c *compiler) locate(line, column int) (span hcl.Range, note string) {
	if line == 0 {
		return c.span("policy"), ""
	}
	part, offset := c.policyPart(line, column)
	span = part.Range()
	literal, ok := part.(*hclsyntax.LiteralValueExpr)
	if !ok || literal.Val.Type() != cty.String {
		return span, fmt.Sprintf("That is line %d, column %d of the policy text.", line, column)
	}
	value, file := literal.Val.AsString(), c.sources[span.Filename].text
	written := file[span.Start.Byte:span.End.Byte]
	if bytes.Count(written, []byte("\n")) == strings.Count(value, "\n") {
		for range strings.Count(value[:offset], "\n") {
			length := bytes.IndexByte(written, '\n') + 1
			written, span.Start = written[length:], hcl.Pos{Line: span.Start.Line + 1, Column: 1, Byte: span.Start.Byte + length}
		}
	}
	// Indentation was stripped from the value, so match the end of the line.
	written, _, _ = bytes.Cut(written, []byte("\n"))
	rest, _, _ := strings.Cut(value[offset:], "\n")
	length := len(written)
	if before, found := bytes.CutSuffix(written, []byte(rest)); found {
		span.Start.Byte, span.Start.Column = span.Start.Byte+len(before), span.Start.Column+utf8.RuneCount(before)
		length = max(strings.IndexAny(rest+" ", " ,()."), 1)
	}
	span.End = hcl.Pos{Line: span.Start.Line, Column: span.Start.Column + length, Byte: span.Start.Byte + length}
	return span, ""
}
