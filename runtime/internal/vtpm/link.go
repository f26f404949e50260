package vtpm

import (
	"bufio"
	"fmt"
	"io"
)

// Commands and responses start with a tag, a size and a code (TPM 2.0 Part 1, 18.2).
const (
	sizeOffset = 2
	codeOffset = 6
	headerSize = 10

	maxCommandSize  = 256
	maxResponseSize = 1024
)

// link is a transport.TPM over a byte stream, which may split a response.
type link struct {
	writer io.Writer
	reader *bufio.Reader
	// broken is the first failure. It lasts, because a late response would
	// otherwise pass for the answer to the next command.
	broken error
}

func newLink(stream io.ReadWriter) *link {
	return &link{writer: stream, reader: bufio.NewReaderSize(stream, maxResponseSize)}
}

// Send returns the response to command, which is at least a header long.
func (l *link) Send(command []byte) (response []byte, err error) {
	if l.broken == nil {
		response, l.broken = l.exchange(command)
	}
	return response, l.broken
}

func (l *link) exchange(command []byte) ([]byte, error) {
	if _, err := l.writer.Write(command); err != nil {
		return nil, err
	}
	header, err := l.reader.Peek(headerSize)
	if err != nil {
		return nil, err
	}
	size := be.Uint32(header[sizeOffset:])
	if size < headerSize || size > maxResponseSize {
		return nil, fmt.Errorf("a response claims to have %d bytes", size)
	}
	response := make([]byte, size)
	if _, err := io.ReadFull(l.reader, response); err != nil {
		return nil, err
	}
	return response, nil
}
