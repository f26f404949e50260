package notify

import (
	"bufio"
	"cmp"
	"encoding/base64"
	"errors"
	"io"
	"net/textproto"
	"slices"
	"strings"

	"capsule.example/capsule/runtime/layer"
)

// class is the first digit of a reply's code. A client must act on that alone
// when it does not know the code (RFC 5321, section 4.2).
type class byte

const (
	unclear      class = 0
	completed    class = '2'
	intermediate class = '3'
	transient    class = '4'
	permanent    class = '5'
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
	conn   io.Closer
	reader *bufio.Reader
	writer *textproto.Writer
	err    error
}

func newSession(conn io.ReadWriteCloser) *session {
	return &session{
		conn:   conn,
		reader: bufio.NewReader(io.LimitReader(conn, maxReplies)),
		writer: textproto.NewWriter(bufio.NewWriter(conn)),
	}
}

// open returns a session that is inside TLS and has had its first reply.
func open(c *layer.Call, to server) (*session, error) {
	if to.TLS == implicitTLS {
		conn, err := c.DialTLS(to.Address, to.CA)
		if err != nil {
			return nil, err
		}
		s := newSession(conn)
		s.expect("the connection", completed)
		return s, nil
	}
	conn, err := c.Dial(to.Address)
	if err != nil {
		return nil, err
	}
	plain := newSession(conn)
	plain.expect("the connection", completed)
	plain.ask("the greeting", hello, completed)
	plain.ask("STARTTLS", "STARTTLS", completed)
	if plain.err != nil {
		plain.quit()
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
	defer s.quit()
	extensions := s.ask("the greeting", hello, completed)
	if m.Server.Username != "" {
		s.logIn(m.Server, extensions)
	}
	s.ask("the sender", "MAIL FROM:<"+m.From+">", completed)
	s.ask("the recipient", "RCPT TO:<"+m.To+">", completed)
	s.ask("the message", "DATA", intermediate)
	if s.err != nil {
		return s.err
	}

	// From here on the server may deliver, unless it says that it will not.
	data := s.writer.DotWriter()
	_, err := data.Write(message)
	got := unclear
	if errors.Join(err, data.Close()) == nil {
		got, _ = s.read()
	}
	if got == completed {
		return nil
	}
	if refusal := refusal("the message", got); refusal != nil {
		return refusal
	}
	return layer.Unknown("the mail server did not confirm the message, and may yet deliver it")
}

// quit is owed after an error too (RFC 5321, section 4.1.1.10). The outcome is
// settled by now, so it waits for no reply and ignores a failure.
func (s *session) quit() {
	_ = s.writer.PrintfLine("QUIT")
	_ = s.conn.Close()
}

func (s *session) logIn(as server, extensions []string) {
	const step = "the owner's login"
	encode := func(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }
	var offered []string
	for _, line := range extensions {
		if mechanisms, found := strings.CutPrefix(strings.ToUpper(line), "AUTH "); found {
			offered = strings.Fields(mechanisms)
		}
	}
	switch {
	case slices.Contains(offered, "PLAIN"):
		s.ask(step, "AUTH PLAIN", intermediate)
		s.ask(step, encode("\x00"+as.Username+"\x00"+as.Password), completed)
	case slices.Contains(offered, "LOGIN"):
		s.ask(step, "AUTH LOGIN", intermediate)
		s.ask(step, encode(as.Username), intermediate)
		s.ask(step, encode(as.Password), completed)
	case s.err == nil:
		s.err = layer.Refused("the mail server offers neither AUTH PLAIN nor AUTH LOGIN; nothing was sent")
	}
}

func (s *session) ask(step, command string, want class) []string {
	if s.err == nil && s.writer.PrintfLine("%s", command) != nil {
		s.err = brokeOff(step)
	}
	return s.expect(step, want)
}

func (s *session) expect(step string, want class) []string {
	if s.err != nil {
		return nil
	}
	got, lines := s.read()
	if got != want {
		s.err = cmp.Or(refusal(step, got), brokeOff(step))
	}
	return lines
}

// read takes one reply (RFC 5321, section 4.2). textproto's reader will not do:
// it refuses a code with no text after it, which a client must accept.
func (s *session) read() (class, []string) {
	const digits = 3
	var code string
	var lines []string
	for {
		line, err := s.reader.ReadString('\n')
		line = strings.TrimRight(line, "\r\n") + " "
		if err != nil || len(line) <= digits || !strings.HasPrefix(line, code) {
			return unclear, nil
		}
		code, lines = line[:digits], append(lines, line[digits+1:])
		switch separator := line[digits]; {
		case strings.Trim(code, "0123456789") != "" || separator != ' ' && separator != '-':
			return unclear, nil
		case separator == ' ':
			return class(code[0]), lines
		}
	}
}

// refusal is nil unless the reply is negative.
func refusal(step string, got class) error {
	switch got {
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
