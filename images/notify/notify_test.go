package notify_test

import (
	"encoding/json"
	"maps"
	"net"
	"slices"
	"strings"
	"testing"

	"capsule.example/capsule/images/notify"
	"capsule.example/capsule/internal/localca"
	"capsule.example/capsule/internal/mailtest"
	"capsule.example/capsule/runtime/layer/layertest"
	"capsule.example/capsule/runtime/wire"
)

const address = "alice+alerts@private.example"

type settings = map[string]string

func data(to string, server settings) string {
	encoded, _ := json.Marshal(map[string]any{"to": to, "from": "capsule@sender.example", "server": server})
	return string(encoded)
}

func install(t *testing.T, server *mailtest.Server, changes settings) *layertest.Capsule {
	t.Helper()
	all := settings{"address": server.Address, "ca": server.CA}
	maps.Copy(all, changes)
	c := layertest.New(t, notify.Layer, data(address, all))
	c.Dial = func(string) (net.Conn, error) { return net.Dial("tcp", server.Address) }
	return c
}

func hello() layertest.Args { return layertest.Args{"subject": "Hello", "body": "Hi."} }

func TestTextStaysText(t *testing.T) {
	t.Parallel()
	server := mailtest.Start(t, mailtest.Config{TLS: mailtest.StartTLS})
	c := install(t, server, nil)
	const smuggled = "MAIL FROM:<a@b.example>\nRCPT TO:<c@d.example>\nDATA\n"
	tests := []struct{ subject, body, read string }{
		{"Your order", "It is on its way.\n", "It is on its way.\n"},
		{"", "", "\n"},
		{"Grüße, 世界 😀" + strings.Repeat("é😀", 90), "naïve = 世界 \t\nend", "naïve = 世界 \t\nend\n"},
		{"=?utf-8?q?x=0D=0ABcc:_c@d.example?=", "Bcc: c@d.example\n\nx", "Bcc: c@d.example\n\nx\n"},
		{" " + strings.Repeat("w", 997), strings.Repeat(".", 5000), strings.Repeat(".", 5000) + "\n"},
		{"dots", ".\r\n..\r\n.a\r\n.\r\n" + smuggled, ".\n..\n.a\n.\n" + smuggled},
		{"bare ends", "a\n.\nb\r.\rc\r\n.\né\ré\n\x00\n" + smuggled, "a\n.\nb\n.\nc\n.\né\né\n\x00\n" + smuggled},
	}
	headers := []string{"Date", "From", "To", "Subject", "Message-ID", "Auto-Submitted", "MIME-Version", "Content-Type", "Content-Transfer-Encoding"}
	for i, test := range tests {
		if result, err := c.Call("Send", layertest.Args{"subject": test.subject, "body": test.body}); err != nil || result != "{}" {
			t.Fatalf("%q: got %s, %v", test.subject, result, err)
		}
		messages := server.Messages()
		if len(messages) != i+1 {
			t.Fatalf("%q: the server has %d messages, want %d", test.subject, len(messages), i+1)
		}
		m := messages[i]
		if m.Subject != test.subject || strings.ReplaceAll(m.Body, "\r\n", "\n") != test.read {
			t.Errorf("%q arrived as %q with the body %q", test.subject, m.Subject, m.Body)
		}
		if !m.TLS || m.From != "capsule@sender.example" || !slices.Equal(m.To, []string{address}) || !slices.Equal(m.Headers, headers) || len(m.Defects) > 0 {
			t.Errorf("%q arrived as %+v", test.subject, m)
		}
		for line := range strings.SplitSeq(m.Raw, "\r\n") {
			if len(line) > 76 || strings.ContainsFunc(line, func(r rune) bool { return r < ' ' && r != '\t' || r > '~' }) {
				t.Errorf("%q has the line %q", test.subject, line)
			}
		}
	}

	for _, subject := range []string{"a\r\nBcc: c@d.example", "a\nBcc: c@d.example", "a\rb", "a\x00", "a\u0085b", "a\u2028b", "\xff"} {
		if _, err := c.Call("Send", layertest.Args{"subject": subject, "body": ""}); wire.CodeOf(err) != wire.Invalid {
			t.Errorf("the subject %q gave %v", subject, err)
		}
	}
	if _, err := c.Call("Send", layertest.Args{"subject": "", "body": strings.Repeat("x", 256<<10+1)}); wire.CodeOf(err) != wire.Limit {
		t.Errorf("a long body gave %v", err)
	}
}

func TestOutcomes(t *testing.T) {
	other, err := localca.New()
	if err != nil {
		t.Fatal(err)
	}
	const starts, implicit = mailtest.StartTLS, mailtest.Implicit
	login := settings{"username": "alice", "password": "pässword"}
	guarded := func(mode mailtest.Mode, without ...string) mailtest.Config {
		return mailtest.Config{TLS: mode, Username: "alice", Password: "pässword", WithoutAuth: without}
	}
	for name, test := range map[string]struct {
		server mailtest.Config
		data   settings
		code   wire.Code
		says   string
	}{
		"implicit TLS":       {guarded(implicit), settings{"tls": "implicit", "username": "alice", "password": "pässword"}, "", ""},
		"AUTH PLAIN":         {guarded(starts, "LOGIN"), login, "", ""},
		"AUTH LOGIN":         {guarded(starts, "PLAIN"), login, "", ""},
		"no AUTH offered":    {guarded(starts, "PLAIN", "LOGIN"), login, wire.Failed, "neither"},
		"wrong password":     {guarded(starts), settings{"username": "alice", "password": "wrong"}, wire.Failed, "refused the owner's login"},
		"login needed":       {guarded(starts), nil, wire.Failed, "refused the sender"},
		"no STARTTLS":        {mailtest.Config{TLS: mailtest.NoTLS}, nil, wire.Failed, "STARTTLS"},
		"wrong CA":           {mailtest.Config{TLS: starts}, settings{"ca": other.CA}, wire.Untrusted, "certificate"},
		"wrong name":         {mailtest.Config{TLS: starts}, settings{"address": "mail.example:587"}, wire.Untrusted, "certificate"},
		"wrong CA, implicit": {mailtest.Config{TLS: implicit}, settings{"tls": "implicit", "ca": other.CA}, wire.Untrusted, "certificate"},
		"no such recipient":  {mailtest.Config{TLS: starts, Fault: mailtest.RefuseRecipient}, nil, wire.Failed, "refused the recipient"},
		"refused message":    {mailtest.Config{TLS: starts, Fault: mailtest.RefuseMessage}, nil, wire.Failed, "refused the message"},
		"deferred message":   {mailtest.Config{TLS: starts, Fault: mailtest.DeferMessage}, nil, wire.Failed, "try again"},
		"unanswered DATA":    {mailtest.Config{TLS: starts, Fault: mailtest.DropReply}, nil, wire.Unknown, "may yet deliver"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := mailtest.Start(t, test.server)
			_, err := install(t, server, test.data).Call("Send", hello())
			if wire.CodeOf(err) != test.code || err != nil && (!strings.Contains(err.Error(), test.says) || strings.Contains(err.Error(), "private")) {
				t.Errorf("got %v with code %q, want %q with code %q", err, wire.CodeOf(err), test.says, test.code)
			}
			messages := server.Messages()
			if kept := test.code == "" || test.code == wire.Unknown; (len(messages) == 1) != kept || kept && !messages[0].TLS {
				t.Errorf("the server has %+v", messages)
			}
		})
	}
}

// relay is the host's view of a connection. It adds forged replies after the
// one to STARTTLS, in the same read.
type relay struct {
	net.Conn
	seen   strings.Builder
	forged string
}

func (r *relay) Write(data []byte) (int, error) {
	r.seen.Write(data)
	return r.Conn.Write(data)
}

func (r *relay) Read(data []byte) (int, error) {
	n, err := r.Conn.Read(data)
	if strings.HasSuffix(r.seen.String(), "STARTTLS\r\n") {
		n += copy(data[n:], r.forged)
	}
	return n, err
}

func TestTheHostNeitherReadsNorForges(t *testing.T) {
	t.Parallel()
	server := mailtest.Start(t, mailtest.Config{TLS: mailtest.StartTLS})
	c := install(t, server, nil)
	host := &relay{forged: "250 ok\r\n250 ok\r\n250 ok\r\n354 go\r\n554 refund\r\n"}
	c.Dial = func(string) (_ net.Conn, err error) {
		host.Conn, err = net.Dial("tcp", server.Address)
		return host, err
	}
	if _, err := c.Call("Send", hello()); err != nil || len(server.Messages()) != 1 {
		t.Errorf("got %v and %d messages", err, len(server.Messages()))
	}
	if seen := host.seen.String(); !strings.Contains(seen, "STARTTLS") || strings.Contains(seen, "private") || strings.Contains(seen, "Hello") {
		t.Errorf("the host saw %q", seen)
	}
}

func TestBadData(t *testing.T) {
	identity, err := localca.New()
	if err != nil {
		t.Fatal(err)
	}
	check := func(to string, changes settings) error {
		server := settings{"address": "localhost:587", "ca": identity.CA}
		maps.Copy(server, changes)
		return notify.Layer.Validate([]byte(data(to, server)))
	}
	if err := check(address, nil); err != nil {
		t.Fatal(err)
	}
	for _, to := range []string{
		"", "private", "a@private@b", "a@private.example>\r\nRCPT TO:<b@c", "A <a@private.example>", "a..b@private.example", "é@private.example",
		"a@private.example,b@c.example", "a@-private.example", "a@private-.example", "a@private.example-", strings.Repeat("a", 65) + "@private.example",
	} {
		if err := check(to, nil); wire.CodeOf(err) != wire.Invalid || strings.Contains(err.Error(), "private") {
			t.Errorf("%q gave %v", to, err)
		}
	}
	for _, changes := range []settings{{"tls": "none"}, {"address": "localhost"}, {"ca": ""}, {"username": "alice"}, {"username": "a", "password": "b\x00"}} {
		if err := check(address, changes); wire.CodeOf(err) != wire.Invalid {
			t.Errorf("%q gave %v", changes, err)
		}
	}
}
