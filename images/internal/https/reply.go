package https

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/textproto"
	"slices"
	"strconv"
	"strings"
)

// maxFraming bounds the status lines and headers of a reply, and is the least
// that its chunk sizes may take.
const maxFraming = 64 << 10

var (
	errMalformed = errors.New("malformed reply")
	errTooLong   = errors.New("reply too long")
)

// Reply is a server's final answer.
type Reply struct {
	Status int
	Header textproto.MIMEHeader
	Body   []byte
	// Framed is set when the server said where the body ends. Otherwise the
	// body ended with the connection, which the host can cut at will.
	Framed bool
}

// readReply follows RFC 9112, section 6.3.
func readReply(conn io.Reader, method string, limit int) (Reply, error) {
	bounded := &io.LimitedReader{R: conn, N: maxFraming}
	text := textproto.NewReader(bufio.NewReader(bounded))
	reply, err := readHead(text)
	for err == nil && reply.Status < 200 {
		reply, err = readHead(text)
	}
	if err != nil {
		return Reply{}, err
	}
	bounded.N = maxFraming + 2*int64(limit)

	var body bytes.Buffer
	codings, lengths := reply.Header["Transfer-Encoding"], reply.Header["Content-Length"]
	switch {
	case method == "HEAD" || reply.Status == 204 || reply.Status == 304:
	case len(codings) == 1 && strings.EqualFold(codings[0], "chunked"):
		err = readChunks(&body, text, limit)
	case len(codings) > 0:
		err = errMalformed
	case len(lengths) > 0:
		_, err = readSized(&body, text.R, oneLength(lengths), 10, limit)
	default:
		reply.Framed = false
		if _, err = body.ReadFrom(io.LimitReader(text.R, int64(limit)+1)); body.Len() > limit {
			err = errTooLong
		}
	}
	reply.Body = body.Bytes()
	return reply, err
}

// oneLength drops repeats of a length. Lengths that differ stay no number.
func oneLength(fields []string) string {
	lengths := strings.Split(strings.Join(fields, ","), ",")
	for i, length := range lengths {
		lengths[i] = strings.Trim(length, " \t")
	}
	return strings.Join(slices.Compact(lengths), ",")
}

func readHead(text *textproto.Reader) (Reply, error) {
	line, err := text.ReadLine()
	if err != nil {
		return Reply{}, err
	}
	version, rest, _ := strings.Cut(line, " ")
	code, _, _ := strings.Cut(rest, " ")
	status, _ := strconv.Atoi(code)
	// A later minor version is read as 1.1 (RFC 9110, section 2.5).
	if len(version) != len("HTTP/1.1") || version < "HTTP/1.0" || version > "HTTP/1.9" || len(code) != 3 || status < 100 || status == 101 {
		return Reply{}, errMalformed
	}
	header, err := text.ReadMIMEHeader()
	if version == "HTTP/1.0" && header["Transfer-Encoding"] != nil {
		return Reply{}, errMalformed // RFC 9112, section 6.1.
	}
	return Reply{Status: status, Header: header, Framed: true}, err
}

func readChunks(body *bytes.Buffer, text *textproto.Reader, limit int) error {
	for {
		// A size that was cut short must not pass for the final 0.
		line, err := text.R.ReadSlice('\n')
		if err != nil {
			return err
		}
		size, _, _ := strings.Cut(string(line), ";")
		if n, err := readSized(body, text.R, strings.TrimSpace(size), 16, limit); n == 0 || err != nil {
			return err
		}
		if rest, err := text.ReadLine(); rest != "" || err != nil {
			return errMalformed
		}
	}
}

// readSized adds to body as many bytes as digits says.
func readSized(body *bytes.Buffer, from io.Reader, digits string, base, limit int) (int64, error) {
	size, err := strconv.ParseUint(digits, base, 63)
	if err != nil {
		return 0, errMalformed
	}
	if size > uint64(limit-body.Len()) {
		return 0, errTooLong
	}
	return io.CopyN(body, from, int64(size))
}
