package notify

import (
	"bufio"
	"encoding/base64"
	"errors"
	"io"
	"net"
	"net/textproto"
	"slices"
	"strings"

	"capsule.example/capsule/runtime/layer"
)

// Reply codes of RFC 5321 and RFC 4954. One digit stands for its whole class.
const (
	completed     = 2
	ready         = 220
	authenticated = 235
	challenge     = 334
	startInput    = 354
)

const (
	// A guest has no name, so it greets with an address (RFC 5321, section 4.1.4).
	hello = "EHLO [127.0.0.1]"
	// maxReplies bounds all that a server may say, before and after TLS each.
	maxReplies = 64 << 10
)

// session is one SMTP conversation. After a failed step it does nothing more,
// and err names that step. No error quotes the server, which repeats addresses.
type session struct {
	reader *textproto.Reader
	writer *textproto.Writer
	err    error
}

func newSession(conn net.Conn) *session {
	return &session{
		reader: textproto.NewReader(bufio.NewReader(io.LimitReader(conn, maxReplies))),
		writer: textproto.NewWriter(bufio.NewWriter(conn)),
	}
}

// open returns a session that is inside TLS and ready for EHLO.
func open(c *layer.Call, to server) (*session, error) {
	if to.TLS == implicitTLS {
		conn, err := c.DialTLS(to.Address, to.CA)
		if err != nil {
			return nil, err
		}
		s := newSession(conn)
		s.expect("the connection", ready)
		return s, s.err
	}
	conn, err := c.Dial(to.Address)
	if err != nil {
		return nil, err
	}
	plain := newSession(conn)
	plain.expect("the connection", ready)
	plain.ask("the greeting", hello, completed)
	plain.ask("STARTTLS", "STARTTLS", ready)
	if plain.err != nil {
		return nil, plain.err
	}
	secure, err := c.StartTLS(conn, to.Address, to.CA)
	if err != nil {
		return nil, err
	}
	// A new session drops whatever the host put after the reply to STARTTLS.
	return newSession(secure), nil
}

func (s *session) submit(m *mailbox, message []byte) error {
	extensions := s.ask("the greeting", hello, completed)
	if m.Server.Username != "" {
		s.logIn(m.Server, extensions)
	}
	s.ask("the sender", "MAIL FROM:<"+m.From+">", completed)
	s.ask("the recipient", "RCPT TO:<"+m.To+">", completed)
	s.ask("the message", "DATA", startInput)
	if s.err != nil {
		return s.err
	}

	// From here on the server may deliver, unless it says that it will not.
	data := s.writer.DotWriter()
	_, err := data.Write(message)
	code := 0
	if errors.Join(err, data.Close()) == nil {
		code, _, _ = s.reader.ReadResponse(0)
	}
	if code/100 == completed {
		_ = s.writer.PrintfLine("QUIT") // The message is accepted whatever becomes of this.
		return nil
	}
	if refusal := refusal("the message", code); refusal != nil {
		return refusal
	}
	return layer.Unknown("the mail server did not confirm the message, and may yet deliver it")
}

func (s *session) logIn(as server, extensions string) {
	const step = "the owner's login"
	encode := func(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }
	var offered []string
	for line := range strings.Lines(strings.ToUpper(extensions)) {
		if mechanisms, found := strings.CutPrefix(line, "AUTH "); found {
			offered = strings.Fields(mechanisms)
		}
	}
	switch {
	case slices.Contains(offered, "PLAIN"):
		s.ask(step, "AUTH PLAIN", challenge)
		s.ask(step, encode("\x00"+as.Username+"\x00"+as.Password), authenticated)
	case slices.Contains(offered, "LOGIN"):
		s.ask(step, "AUTH LOGIN", challenge)
		s.ask(step, encode(as.Username), challenge)
		s.ask(step, encode(as.Password), authenticated)
	case s.err == nil:
		s.err = layer.Refused("the mail server offers neither AUTH PLAIN nor AUTH LOGIN; nothing was sent")
	}
}

func (s *session) ask(step, command string, want int) string {
	if s.err == nil && s.writer.PrintfLine("%s", command) != nil {
		s.err = brokeOff(step)
	}
	return s.expect(step, want)
}

func (s *session) expect(step string, want int) string {
	if s.err != nil {
		return ""
	}
	code, text, err := s.reader.ReadResponse(want)
	if err != nil {
		if s.err = refusal(step, code); s.err == nil {
			s.err = brokeOff(step)
		}
	}
	return text
}

// refusal is nil unless code is a negative reply.
func refusal(step string, code int) error {
	const transient, permanent = 4, 5
	switch code / 100 {
	case transient:
		return layer.Refused("the mail server refused %s for now; try again later", step)
	case permanent:
		return layer.Refused("the mail server refused %s", step)
	}
	return nil
}

// brokeOff is definite, since no server delivers a message that it has not seen.
func brokeOff(step string) error {
	return layer.Refused("the mail server gave no clear answer to %s; nothing was sent", step)
}
