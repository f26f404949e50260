package textfile

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"unicode/utf16"
	"unicode/utf8"

	"capsule.example/capsule/runtime/wire"
)

const (
	byteOrderMark = '\uFEFF'
	// badRune stands for bytes that are no character.
	badRune rune = -1
	// sampleSize bounds what is looked at to recognise UTF-16 without a mark.
	sampleSize = 1024
)

type decoder struct {
	name    string
	source  *bufio.Reader
	started bool
	order   binary.ByteOrder // nil for UTF-8
	line    int
	afterCR bool
}

func newDecoder(name string, r io.Reader) *decoder {
	return &decoder{name: name, source: bufio.NewReader(r), line: 1}
}

// appendRune adds the next character to text. After bytes that are no character
// it returns a *wire.Error and can go on; after any other error it cannot.
func (d *decoder) appendRune(text []byte) ([]byte, error) {
	for {
		first := !d.started
		r, err := d.readRune()
		if errors.Is(err, io.EOF) {
			return text, io.EOF
		} else if err != nil {
			return text, unreadable(d.name, err)
		}
		afterCR := d.afterCR
		d.afterCR = r == '\r'
		switch {
		case first && r == byteOrderMark, afterCR && r == '\n':
			continue
		case r == '\r', r == '\n':
			d.line++
			return append(text, '\n'), nil
		case r == 0:
			return text, d.fault("holds a NUL character, so it is binary or UTF-32")
		case r == badRune && d.order != nil:
			return text, d.fault("is not valid UTF-16")
		case r == badRune:
			return text, d.fault("is not valid UTF-8; it may be in a legacy code page such as Windows-1252")
		}
		return utf8.AppendRune(text, r), nil
	}
}

func (d *decoder) fault(what string) error {
	return wire.Errorf(wire.Invalid, "%s: line %d %s", d.name, d.line, what).WithHint("save the file as UTF-8")
}

func (d *decoder) readRune() (rune, error) {
	if !d.started {
		d.started = true
		// Only what has arrived is sampled, so that a pipe is not kept waiting.
		if _, err := d.source.Peek(2); err != nil && !errors.Is(err, io.EOF) {
			return 0, err
		}
		sample, _ := d.source.Peek(min(d.source.Buffered(), sampleSize))
		d.order = byteOrder(sample)
	}
	if d.order != nil {
		return d.readUTF16()
	}
	r, size, err := d.source.ReadRune()
	if r == utf8.RuneError && size == 1 {
		r = badRune
	}
	return r, err
}

func (d *decoder) readUTF16() (rune, error) {
	unit, err := d.source.Peek(2)
	if len(unit) == 1 && errors.Is(err, io.EOF) {
		_, err = d.source.Discard(1)
		return badRune, err
	} else if err != nil {
		return 0, err
	}
	r := rune(d.order.Uint16(unit))
	_, _ = d.source.Discard(2)
	if !utf16.IsSurrogate(r) {
		return r, nil
	}
	if unit, err = d.source.Peek(2); err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	if len(unit) == 2 {
		if r = utf16.DecodeRune(r, rune(d.order.Uint16(unit))); r != utf8.RuneError {
			_, err = d.source.Discard(2)
			return r, err
		}
	}
	return badRune, nil
}

// byteOrder recognises UTF-16 by its mark, or else by the zero half of ASCII
// characters, since UTF-8 text holds no zeros. It returns nil for UTF-8.
func byteOrder(sample []byte) binary.ByteOrder {
	switch {
	case bytes.HasPrefix(sample, []byte{0xFF, 0xFE}):
		return binary.LittleEndian
	case bytes.HasPrefix(sample, []byte{0xFE, 0xFF}):
		return binary.BigEndian
	}
	var zeros [2]int
	for i, b := range sample {
		if b == 0 {
			zeros[i%2]++
		}
	}
	// A stray NUL or two must not turn a UTF-8 file into other characters, so
	// fewer zeros count only if the first character has one.
	first := bytes.IndexByte(sample[:min(2, len(sample))], 0)
	switch {
	case len(sample) < 2, first < 0 && 8*max(zeros[0], zeros[1]) < len(sample):
		return nil
	case zeros[1] > zeros[0], zeros[1] == zeros[0] && first == 1:
		return binary.LittleEndian
	}
	return binary.BigEndian
}
