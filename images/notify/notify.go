// Package notify lets a service mail the owner without learning her address.
package notify

import (
	"cmp"
	"crypto/x509"
	"errors"
	"net"
	"strconv"
	"strings"

	"capsule.example/capsule/runtime/layer"
)

// Layer answers Send(subject, body) once the owner's mail server has the message.
var Layer = layer.New("notify", layer.Proxy("Send", send))

// The ways to start TLS. There is none without it.
const (
	startTLS    = "starttls"
	implicitTLS = "implicit"
)

// mailbox is the owner's data.
type mailbox struct {
	To     string `json:"to" capsule:"sensitive"`
	From   string `json:"from" capsule:"optional,sensitive"`
	Server server `json:"server" capsule:"sensitive"`
}

type server struct {
	Address  string `json:"address"`
	CA       string `json:"ca"`
	TLS      string `json:"tls"`
	Username string `json:"username"`
	Password string `json:"password"`
}

func (m *mailbox) Validate() error {
	m.To = strings.TrimSpace(m.To)
	m.From = cmp.Or(strings.TrimSpace(m.From), m.To)
	s := &m.Server
	s.TLS = cmp.Or(s.TLS, startTLS)
	host, port, _ := net.SplitHostPort(s.Address)
	number, err := strconv.ParseUint(port, 10, 16)
	switch {
	case !isAddress(m.To):
		return errors.New("to must be one bare ASCII address, of the form name@domain")
	case !isAddress(m.From):
		return errors.New("from must be one bare ASCII address, of the form name@domain")
	case host == "" || err != nil || number == 0:
		return errors.New("server.address must be HOST:PORT")
	case !x509.NewCertPool().AppendCertsFromPEM([]byte(s.CA)):
		return errors.New("server.ca must hold, in PEM, the certificate of the server's CA")
	case s.TLS != startTLS && s.TLS != implicitTLS:
		return errors.New(`server.tls must be "starttls" or "implicit"`)
	case (s.Username == "") != (s.Password == "") || strings.Contains(s.Username+s.Password, "\x00"):
		return errors.New("server.username and server.password go together, and cannot hold NUL")
	}
	return nil
}

// isAddress takes a Mailbox of RFC 5321, section 4.1.2, without quoted strings
// and address literals, and within the lengths of section 4.5.3.1.
func isAddress(text string) bool {
	const (
		maxLocal, maxAddress = 64, 254
		letDig               = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-"
	)
	dotted := func(text, alphabet string) bool {
		for part := range strings.SplitSeq(text, ".") {
			if part == "" || strings.Trim(part, alphabet) != "" {
				return false
			}
		}
		return true
	}
	local, domain, _ := strings.Cut(text, "@")
	if labels := "." + domain + "."; strings.Contains(labels, ".-") || strings.Contains(labels, "-.") {
		return false
	}
	return len(local) <= maxLocal && len(text) <= maxAddress && dotted(local, letDig+"!#$%&'*+/=?^_`{|}~") && dotted(domain, letDig)
}

func send(c *layer.Call, m *mailbox, n notice) (struct{}, error) {
	message, err := n.compose(m, c.Now())
	if err != nil {
		return struct{}{}, err
	}
	s, err := open(c, m.Server)
	if err != nil {
		return struct{}{}, err
	}
	return struct{}{}, s.submit(m, message)
}
