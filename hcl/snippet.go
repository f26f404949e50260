package hcl

import (
	"bytes"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/hashicorp/hcl/v2"
)

// exposure says what a snippet does with a byte. A byte is hidden until it is
// known to be harmless.
type exposure uint8

const (
	hidden exposure = iota
	shown
	comment
)

const (
	hiddenText    = "(hidden)"
	hiddenDetails = "The details are hidden, since they may quote a secret."
	// snippetReach is how many bytes of a long line are shown each side of a problem.
	snippetReach = 160
)

func (s *source) expose(span hcl.Range, as exposure) {
	for i := span.Start.Byte; i < min(span.End.Byte, len(s.view)); i++ {
		if s.view[i] != comment {
			s.view[i] = as
		}
	}
}

func (s *source) shows(span hcl.Range) bool {
	return span.Start.Byte < len(s.view) && s.view[span.Start.Byte] == shown
}

// snippet returns the line on which span starts, and carets under span.
func (s *source) snippet(span hcl.Range) (line, underline string) {
	at := min(span.Start.Byte, len(s.text))
	start := max(bytes.LastIndexByte(s.text[:at], '\n')+1, at-snippetReach)
	var text, marks strings.Builder
	hiding := false
	var size int
	for i := start; i < min(len(s.text), at+snippetReach) && s.text[i] != '\n'; i += size {
		var r rune
		r, size = utf8.DecodeRune(s.text[i:])
		piece, last := printable(string(r)), i+size
		switch {
		case s.view[i] == comment, s.view[i] == hidden && hiding:
			continue
		case r == ' ' || r == '\t':
			piece = " "
		case s.view[i] == hidden:
			piece, hiding = hiddenText, true
			for last < len(s.view) && s.view[last] != shown {
				last++
			}
		default:
			hiding = false
		}
		mark := " "
		if last > at && (i < span.End.Byte || i <= at) {
			mark = "^"
		}
		text.WriteString(piece)
		marks.WriteString(strings.Repeat(mark, utf8.RuneCountInString(piece)))
	}
	line, underline = strings.TrimRight(text.String(), " "), strings.TrimRight(marks.String(), " ")
	if line != "" && underline == "" {
		underline = strings.Repeat(" ", utf8.RuneCountInString(line)) + "^"
	}
	return line, underline
}

const quotedLabel = `"[^"\\]*"`

var (
	headerLine    = regexp.MustCompile(`^\s*(capsule|allow|budget|host|principal|variable)\s+(` + quotedLabel + `|[\w-]+)\s*\{?\s*$`)
	attributeLine = regexp.MustCompile(`^\s*(\w+)\s*=?((?:[^={:]|[=!<>]=|\$\{|:[0-9]{1,5}")*)$`)
	commentStart  = regexp.MustCompile(`#|(^|[^:])//|/\*`)
	closingLine   = regexp.MustCompile(`^\s*\}?\s*$`)
)

// exposePlainLines decides what to show of a file that does not parse, where no
// bracket or quote can be trusted: a block's header, and the public attributes
// that follow it up to the first line of any other form.
func (s *source) exposePlainLines() {
	start, plain := 0, false
	for line := range bytes.Lines(s.text) {
		// After a stray quote the lexer finds no comments.
		if at := commentStart.FindIndex(line); at != nil {
			s.expose(hcl.Range{Start: hcl.Pos{Byte: start + at[0]}, End: hcl.Pos{Byte: start + len(line)}}, comment)
		}
		code := bytes.Clone(line)
		for i := range code {
			if s.view[start+i] == comment {
				code[i] = ' '
			}
		}
		attribute := attributeLine.FindSubmatch(code)
		plain = headerLine.Match(code) || plain && (closingLine.Match(code) || attribute != nil && isPublicAnywhere(string(attribute[1])))
		if plain {
			s.expose(hcl.Range{Start: hcl.Pos{Byte: start}, End: hcl.Pos{Byte: start + len(line)}}, shown)
		}
		start += len(line)
	}
}

// printable escapes whatever could steer a terminal, line feeds aside.
func printable(text string) string {
	var out strings.Builder
	for _, r := range text {
		if r == '\n' || unicode.IsPrint(r) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return out.String()
}
