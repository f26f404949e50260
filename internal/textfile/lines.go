package textfile

import (
	"errors"
	"io"
	"iter"

	"capsule.example/capsule/runtime/wire"
)

// Line is one line of a text, without its end.
type Line struct {
	// Number counts from 1.
	Number int
	Text   []byte
	// Err says why there is no Text.
	Err error
}

// Lines decodes r a line at a time, as it arrives. A line that cannot be decoded
// or is over limit bytes has an Err, and the rest follow. A failure to read is
// the Err of a last line.
func Lines(name string, r io.Reader, limit int) iter.Seq[Line] {
	return func(yield func(Line) bool) {
		source := newDecoder(name, r)
		for more := true; more; {
			var line Line
			line, more = source.readLine(limit)
			if (more || len(line.Text) > 0 || line.Err != nil) && !yield(line) {
				return
			}
		}
	}
}

func (d *decoder) readLine(limit int) (line Line, more bool) {
	line.Number = d.line
	var text []byte
	for {
		var err error
		text, err = d.appendRune(text)
		if broken, ok := errors.AsType[*readError](err); ok {
			return Line{Number: line.Number, Err: broken}, false
		}
		if more = d.line > line.Number; more || errors.Is(err, io.EOF) {
			if more {
				text = text[:len(text)-1]
			}
			if line.Err == nil {
				line.Text = text
			}
			return line, more
		}
		if err == nil && len(text) > limit {
			err = wire.Errorf(wire.Limit, "%s: line %d is over the limit of %d bytes", d.name, line.Number, limit)
		}
		if line.Err == nil {
			line.Err = err
		}
		if line.Err != nil {
			text = text[:0]
		}
	}
}
