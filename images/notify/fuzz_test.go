package notify

import (
	"bytes"
	"mime"
	"net/mail"
	"testing"
	"time"
)

func FuzzCompose(f *testing.F) {
	f.Add("Grüße =?utf-8?q?x?=", "a\r.\nb")
	f.Add("a\r\nBcc: c@d.example", "")
	f.Fuzz(func(t *testing.T, subject, body string) {
		n := notice{subject, body}
		if n.Validate() != nil {
			return
		}
		raw, err := n.compose(&mailbox{To: "a@b.example", From: "a@b.example"}, time.Unix(0, 0))
		if err != nil || bytes.ContainsAny(bytes.ReplaceAll(raw, []byte("\r\n"), nil), "\r\n") {
			t.Fatalf("got %q, %v", raw, err)
		}
		message, err := mail.ReadMessage(bytes.NewReader(raw))
		if err != nil {
			t.Fatal(err)
		}
		if read, err := new(mime.WordDecoder).DecodeHeader(message.Header.Get("Subject")); err != nil || read != subject || len(message.Header) != 9 {
			t.Errorf("%q is read as %q, with the headers %q", subject, read, message.Header)
		}
	})
}
