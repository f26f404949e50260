package hcl

import (
	_ "embed"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclwrite"

	"capsule.example/capsule/internal/textfile"
)

//go:embed starter.hcl
var starter string

// Starter returns a first declaration, for init.
func Starter() []byte { return []byte(starter) }

// Format returns a file in the canonical layout, as UTF-8 with line feeds. It
// refuses a file with syntax errors.
func Format(filename string, content []byte) ([]byte, error) {
	r := newReport()
	text, err := textfile.Decode("the file", content)
	if err != nil {
		r.errorf(hcl.Range{Filename: filename}, "Unreadable file", "%s", explain(err))
	}
	if len(text) == 0 {
		return nil, r.err()
	}
	file := r.parse(filename, text)
	if r.count > 0 {
		file.exposePlainLines()
		return nil, r.err()
	}
	return hclwrite.Format(file.text), nil
}
