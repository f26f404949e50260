package hcl

import (
	"fmt"
	"strings"

	"capsule.example/capsule/runtime/wire"
)

// Diagnostic is one problem. File is empty if it has no place in a file.
type Diagnostic struct {
	Summary string `json:"summary"`
	Detail  string `json:"detail,omitempty"`
	File    string `json:"file,omitempty"`
	Line    int    `json:"line,omitempty"`
	Column  int    `json:"column,omitempty"`
	// Snippet is the source line, with all that may be secret hidden.
	Snippet string `json:"snippet,omitempty"`

	underline string
}

// Diagnostics is the error of Load, Compile and Format. It wraps a *wire.Error
// with the code wire.Invalid, and marshals to JSON as a list.
type Diagnostics []Diagnostic

// Error gives every problem with its place and source line.
func (ds Diagnostics) Error() string {
	texts := make([]string, len(ds))
	for i, d := range ds {
		texts[i] = d.String()
	}
	if len(ds) > 1 {
		return fmt.Sprintf("%d problems in the declarations\n\n%s", len(ds), strings.Join(texts, "\n\n"))
	}
	return strings.Join(texts, "")
}

// Unwrap lets wire.AsError and wire.CodeOf find the code.
func (ds Diagnostics) Unwrap() error {
	return wire.Errorf(wire.Invalid, "the declarations are invalid")
}

// String gives the problem with its place and source line.
func (d Diagnostic) String() string {
	var text strings.Builder
	switch {
	case d.Line > 0:
		fmt.Fprintf(&text, "%s:%d:%d: ", printable(d.File), d.Line, d.Column)
	case d.File != "":
		fmt.Fprintf(&text, "%s: ", printable(d.File))
	}
	text.WriteString(d.Summary)
	if d.Snippet != "" {
		fmt.Fprintf(&text, "\n%5d | %s", d.Line, d.Snippet)
	}
	if d.underline != "" {
		fmt.Fprintf(&text, "\n      | %s", d.underline)
	}
	if d.Detail != "" {
		fmt.Fprintf(&text, "\n  %s", strings.ReplaceAll(d.Detail, "\n", "\n  "))
	}
	return text.String()
}
