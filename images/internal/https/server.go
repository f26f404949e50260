// Package https makes one HTTP/1.1 request over TLS from a proxy method. It
// stands in for net/http, which would add much code under the secret, and it
// has no redirects, retries, cookies or decompression to get wrong.
package https

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"capsule.example/capsule/runtime/layer"
)

// Server is the part of an owner's data that names an HTTPS server.
type Server struct {
	URL string `json:"url"`
	// CA holds, in PEM, the only certificates that the server is checked against.
	CA string `json:"ca"`

	address, host, path string
}

// Parse checks the server and readies it for Do. Its errors call it by name.
func (s *Server) Parse(name string) error {
	u, err := url.Parse(s.URL)
	if err != nil || u.Scheme != "https" || u.Hostname() == "" || u.User != nil || !Printable(s.URL) || strings.ContainsAny(s.URL, " ?#") {
		return fmt.Errorf("%s.url must look like https://HOST[:PORT][/PATH]", name)
	}
	port := cmp.Or(u.Port(), "443")
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 {
		return fmt.Errorf("%s.url needs a port from 1 to 65535", name)
	}
	if !x509.NewCertPool().AppendCertsFromPEM([]byte(s.CA)) {
		return fmt.Errorf("%s.ca must hold, in PEM, the certificate of the server's CA", name)
	}
	s.address, s.host, s.path = net.JoinHostPort(u.Hostname(), port), u.Host, cmp.Or(u.EscapedPath(), "/")
	return nil
}

// Path is the path of the server's URL.
func (s *Server) Path() string { return s.path }

// Printable reports whether text is all printable ASCII, spaces included.
func Printable(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' })
}

// Request is what Do sends.
type Request struct {
	Method, Target string
	// Header holds lines of the form "Name: value".
	Header []string
	Body   []byte
	// MaxReply bounds the body of the reply.
	MaxReply int
}

// ErrNoReply is wrapped by every error from after the request began to leave.
var ErrNoReply = errors.New("no usable reply")

// Do sends request on a connection of its own. Its errors quote nothing that
// the server said.
func (s *Server) Do(c *layer.Call, request Request) (Reply, error) {
	lines := append([]string{
		request.Method + " " + request.Target + " HTTP/1.1",
		"Host: " + s.host,
		"User-Agent: capsule",
		"Accept-Encoding: identity",
		"Connection: close",
	}, request.Header...)
	if len(request.Body) > 0 || slices.Contains([]string{"POST", "PUT", "PATCH"}, request.Method) {
		lines = append(lines, "Content-Length: "+strconv.Itoa(len(request.Body)))
	}
	var message bytes.Buffer
	for _, line := range lines {
		if !Printable(line) {
			return Reply{}, layer.Invalid("a request's first line and headers must be printable ASCII")
		}
		message.WriteString(line + "\r\n")
	}
	message.WriteString("\r\n")
	message.Write(request.Body)

	conn, err := c.DialTLS(s.address, s.CA)
	if err != nil {
		return Reply{}, err
	}
	defer conn.Close()
	// A server may answer and hang up before it has the whole body (RFC 9112,
	// section 9.5). If a write fails for any other cause, so does the read.
	_, _ = conn.Write(message.Bytes())
	reply, err := readReply(conn, request.Method, request.MaxReply)
	if errors.Is(err, errTooLong) {
		return Reply{}, fmt.Errorf("%w: it is longer than %d bytes", ErrNoReply, request.MaxReply)
	}
	if err != nil {
		return Reply{}, fmt.Errorf("%w: it was late, cut short or not HTTP", ErrNoReply)
	}
	return reply, nil
}
