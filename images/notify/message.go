package notify

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"mime/quotedprintable"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"capsule.example/capsule/runtime/layer"
)

const (
	maxSubject = 998
	maxBody    = 256 << 10
	// maxLine is the limit of RFC 2047, section 2, and within that of RFC 5322.
	maxLine = 76
	// wordBytes is what an encoded word on the subject's first line can carry.
	wordBytes = (maxLine - len("Subject: =?utf-8?b??=")) / 4 * 3
)

type notice struct {
	Subject string `json:"subject"`
	Body    string `json:"body" capsule:"sensitive"`
}

func (n *notice) Validate() error {
	switch {
	case len(n.Subject) > maxSubject || len(n.Body) > maxBody:
		return layer.Limit("a subject takes at most %d bytes, and a body %d", maxSubject, maxBody)
	case !utf8.ValidString(n.Subject) || !utf8.ValidString(n.Body):
		return errors.New("the subject and the body must be UTF-8")
	case strings.ContainsFunc(n.Subject, func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp) }):
		return errors.New("the subject must be one line, with no control characters")
	}
	return nil
}

// compose returns the message in 7-bit lines that all end in CRLF.
func (n notice) compose(m *mailbox, now time.Time) ([]byte, error) {
	_, domain, _ := strings.Cut(m.From, "@")
	message := bytes.NewBufferString(strings.Join([]string{
		"Date: " + now.UTC().Format(time.RFC1123Z),
		"From: <" + m.From + ">",
		"To: <" + m.To + ">",
		"Subject: " + encodeSubject(n.Subject),
		"Message-ID: <" + rand.Text() + "@" + domain + ">",
		"Auto-Submitted: auto-generated",
		"MIME-Version: 1.0",
		"Content-Type: text/plain; charset=utf-8",
		"Content-Transfer-Encoding: quoted-printable",
	}, "\r\n") + "\r\n\r\n")
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(n.Body)
	body := quotedprintable.NewWriter(message)
	_, err := body.Write([]byte(strings.TrimSuffix(text, "\n") + "\n"))
	err = errors.Join(err, body.Close())
	return message.Bytes(), err
}

// encodeSubject uses the encoded words of RFC 2047, a line each, for whatever a
// reader would not show as it stands. That includes a caller's own encoded
// words, which could hide a line break.
func encodeSubject(subject string) string {
	plain := !strings.ContainsFunc(subject, func(r rune) bool { return r < ' ' || r > '~' })
	if plain && len("Subject: "+subject) <= maxLine && !strings.Contains(subject, "=?") && subject == strings.TrimSpace(subject) {
		return subject
	}
	var words []string
	for subject != "" {
		end := min(wordBytes, len(subject))
		for end < len(subject) && !utf8.RuneStart(subject[end]) {
			end--
		}
		words = append(words, "=?utf-8?b?"+base64.StdEncoding.EncodeToString([]byte(subject[:end]))+"?=")
		subject = subject[end:]
	}
	return strings.Join(words, "\r\n ")
}
