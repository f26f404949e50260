package notify

import (
	"io"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

// transcript is a server whose replies are all written beforehand.
type transcript struct {
	io.Reader
	strings.Builder
	closed bool
}

func (t *transcript) Close() error {
	t.closed = true
	return nil
}

// The replies follow the grammar of RFC 5321, section 4.2, or break it. A bar
// stands for CRLF.
func TestReplies(t *testing.T) {
	const (
		greeted = "250-mail.example|250-auth login plain|250 HELP|"
		atData  = greeted + "334 |235 ok|250 ok|250 ok|"
		sent    = atData + "354 go|"
	)
	for name, test := range map[string]struct {
		replies string
		code    wire.Code
		says    string
	}{
		"usual":              {sent + "250 ok|", "", ""},
		"codes alone":        {"250-mail.example|250-AUTH PLAIN|250|334|235|250|250|354|250|", "", ""},
		"unknown codes":      {greeted + "339 |239 ok|259 ok|251 ok|359 go|259 ok|", "", ""},
		"several lines":      {atData + "354-a|354 b|250-|250-550 a|250|", "", ""},
		"refused, no text":   {sent + "554|", wire.Failed, "refused the message"},
		"refused at length":  {sent + "550-a|550-250 b|550|", wire.Failed, "refused the message"},
		"shutting down":      {sent + "421 bye|", wire.Failed, "try again"},
		"refused recipient":  {greeted + "334 |235 ok|250 ok|550 no|", wire.Failed, "refused the recipient"},
		"DATA not asked for": {atData + "250 ok|", wire.Failed, "no clear answer"},
		"endless greeting":   {strings.Repeat("250-a|", maxReplies) + sent + "250 ok|", wire.Failed, "no clear answer"},
		"no answer":          {sent, wire.Unknown, "may yet"},
		"cut line":           {sent + "554 n", wire.Unknown, "may yet"},
		"cut reply":          {sent + "554-no|", wire.Unknown, "may yet"},
		"two codes":          {sent + "554-no|250 ok|554 no|", wire.Unknown, "may yet"},
		"four digits":        {sent + "5540 no|", wire.Unknown, "may yet"},
		"two digits":         {sent + "55|", wire.Unknown, "may yet"},
		"no digits":          {sent + "5xx no|", wire.Unknown, "may yet"},
		"no such class":      {sent + "650 no|", wire.Unknown, "may yet"},
	} {
		conn := &transcript{Reader: strings.NewReader(strings.ReplaceAll(test.replies, "|", "\r\n"))}
		m := &mailbox{To: "a@b.example", From: "a@b.example", Server: server{Username: "a", Password: "b"}}
		err := newSession(conn).submit(m, []byte("text\r\n"))
		if wire.CodeOf(err) != test.code || err != nil && !strings.Contains(err.Error(), test.says) {
			t.Errorf("%s: got %v with code %q, want %q with code %q", name, err, wire.CodeOf(err), test.says, test.code)
		}
		if !strings.HasSuffix(conn.String(), "\r\nQUIT\r\n") || !conn.closed {
			t.Errorf("%s: the client said %q, and closed: %v", name, conn.String(), conn.closed)
		}
	}
}
