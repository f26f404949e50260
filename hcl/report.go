package hcl

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/agext/levenshtein"
	"github.com/hashicorp/hcl/v2"

	"capsule.example/capsule/runtime/wire"
)

// problem is a Diagnostic before its snippet is cut.
type problem struct {
	span            hcl.Range
	summary, detail string
	// syntax says that the text is from HCL's parser, and may quote the source.
	syntax bool
}

// report gathers problems. One that recurs, as under for_each, is kept once.
type report struct {
	sources  map[string]*source
	problems []problem
	// instances lists, for each problem, the for_each instances that have it.
	instances map[problem][]string
	// instance is the name of the for_each instance being read, if any.
	instance string
	// count includes the repeats.
	count int
}

func newReport() *report {
	return &report{sources: map[string]*source{}, instances: map[problem][]string{}}
}

func (r *report) clone() *report {
	clone := newReport()
	clone.sources, clone.problems, clone.count = r.sources, slices.Clone(r.problems), r.count
	for p, names := range r.instances {
		clone.instances[p] = slices.Clone(names)
	}
	return clone
}

func (r *report) record(p problem) {
	r.count++
	names, seen := r.instances[p]
	if !seen {
		r.problems = append(r.problems, p)
	}
	if r.instance != "" && (len(names) == 0 || names[len(names)-1] != r.instance) {
		names = append(names, r.instance)
	}
	r.instances[p] = names
}

func (r *report) errorf(span hcl.Range, summary, format string, args ...any) {
	r.record(problem{span: span, summary: summary, detail: strings.TrimSpace(fmt.Sprintf(format, args...))})
}

// add takes diagnostics that quote no value.
func (r *report) add(diags hcl.Diagnostics) {
	for _, d := range diags {
		r.errorf(subject(d), d.Summary, "%s", d.Detail)
	}
}

// addSyntax stops at an unclosed quote, after which every line looks wrong.
func (r *report) addSyntax(diags hcl.Diagnostics) {
	slices.SortStableFunc(diags, func(a, b *hcl.Diagnostic) int { return cmp.Compare(subject(a).Start.Byte, subject(b).Start.Byte) })
	for _, d := range diags {
		if d.Summary == "Invalid multi-line string" {
			r.errorf(subject(d), "Unclosed string", `A quoted string ends on its own line. Add the closing quote, or use \n or a heredoc for several lines.`)
			return
		}
		r.record(problem{span: subject(d), summary: d.Summary, detail: d.Detail, syntax: true})
	}
}

func subject(d *hcl.Diagnostic) hcl.Range {
	if d.Subject == nil {
		return hcl.Range{}
	}
	return *d.Subject
}

func (r *report) show(span hcl.Range) { r.sources[span.Filename].expose(span, shown) }

func (r *report) shows(span hcl.Range) bool {
	s := r.sources[span.Filename]
	return s != nil && s.shows(span)
}

// discreetDetails stand in for those details of HCL's parser that quote the source.
var discreetDetails = map[string]string{
	"Argument definition required":     "A single-line block can hold only one argument, written with an equals sign.",
	"Attribute redefined":              "Each argument may be set only once.",
	"Invalid escape sequence":          `A backslash starts an escape sequence. Write \\ for the backslash itself.`,
	"Invalid legacy index syntax":      "Use square brackets to index, or put the value in quotes.",
	"Invalid string literal":           "This string cannot hold a template sequence.",
	"Invalid template control keyword": "%{ starts a template directive. Write %%{ for the characters themselves.",
}

// err returns the problems in the order of the source, or nil.
func (r *report) err() error {
	if len(r.problems) == 0 {
		return nil
	}
	out := make(Diagnostics, len(r.problems))
	for i, p := range r.problems {
		if discreet, quotes := discreetDetails[p.summary]; quotes && p.syntax && !r.shows(p.span) {
			p.detail = discreet
		}
		d := Diagnostic{
			Summary: printable(p.summary), Detail: printable(p.detail + instanceNote(r.instances[p])),
			File: p.span.Filename, Line: p.span.Start.Line, Column: p.span.Start.Column,
		}
		if s := r.sources[d.File]; s != nil && d.Line > 0 {
			d.Snippet, d.underline = s.snippet(p.span)
		}
		out[i] = d
	}
	slices.SortStableFunc(out, func(a, b Diagnostic) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Column, b.Column))
	})
	return out
}

func instanceNote(names []string) string {
	switch len(names) {
	case 0:
		return ""
	case 1:
		return fmt.Sprintf("\nIn the capsule %s.", names[0])
	}
	return fmt.Sprintf("\nIn the capsule %s and %d more.", names[0], len(names)-1)
}

// nearest returns the candidate of which given is most likely a misspelling.
func nearest(given string, candidates []string) (string, bool) {
	const longestName = 100
	if len(given) > longestName {
		return "", false
	}
	best, bound := "", 3
	for _, candidate := range candidates {
		if d := levenshtein.Distance(strings.ToLower(given), strings.ToLower(candidate), nil); d < bound && d < len(candidate) {
			best, bound = candidate, d
		}
	}
	return best, best != ""
}

// suggest names the nearest candidate, or else all of them if they are few.
func suggest(given string, candidates []string) string {
	const few = 12
	if best, ok := nearest(given, candidates); ok {
		return fmt.Sprintf("Did you mean %q?", best)
	}
	if len(candidates) == 0 || len(candidates) > few {
		return ""
	}
	return "The choices are: " + strings.Join(candidates, ", ") + "."
}

// sentence gives another package's message a capital and a full stop.
func sentence(message string) string {
	if message != "" && 'a' <= message[0] && message[0] <= 'z' {
		message = strings.ToUpper(message[:1]) + message[1:]
	}
	if strings.HasSuffix(message, ".") || strings.HasSuffix(message, "?") {
		return message
	}
	return message + "."
}

// explain gives another package's error and its hint as sentences.
func explain(err error) string {
	report := wire.AsError(err)
	if report.Hint == "" {
		return sentence(report.Message)
	}
	return sentence(report.Message) + " " + sentence(report.Hint)
}
