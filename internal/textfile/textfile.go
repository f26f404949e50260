// Package textfile decodes text as people save it. UTF-8 and UTF-16, with or
// without a byte order mark, and LF, CRLF or CR all give the same UTF-8 with LF.
// Anything else is an error that names the line and quotes nothing.
package textfile

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"

	"capsule.example/capsule/runtime/wire"
)

// Read decodes the file at path, whose text may take up to limit bytes.
func Read(path string, limit int) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, unreadable(path, err)
	}
	defer file.Close()
	return ReadFrom(path, file, limit)
}

// Decode decodes data. Name is what errors call it.
func Decode(name string, data []byte) ([]byte, error) {
	// Two bytes of UTF-16 become at most three of UTF-8.
	return ReadFrom(name, bytes.NewReader(data), 2*len(data))
}

// ReadFrom decodes all of r, and stops reading once the text passes limit.
func ReadFrom(name string, r io.Reader, limit int) ([]byte, error) {
	source := newDecoder(name, r)
	text := []byte{}
	for {
		var err error
		if text, err = source.appendRune(text); errors.Is(err, io.EOF) {
			return text, nil
		} else if err != nil {
			return nil, err
		}
		if len(text) > limit {
			return nil, wire.Errorf(wire.Limit, "%s is over the limit of %d bytes", name, limit)
		}
	}
}

func unreadable(name string, err error) error {
	if path, ok := errors.AsType[*fs.PathError](err); ok {
		err = path.Err
	}
	return &readError{wire.Errorf(wire.Invalid, "cannot read %s: %v", name, err), err}
}

// readError matches its cause too, such as fs.ErrNotExist.
type readError struct {
	report *wire.Error
	cause  error
}

func (e *readError) Error() string   { return e.report.Message }
func (e *readError) Unwrap() []error { return []error{e.report, e.cause} }
