package layer

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/wire"
)

// DialTLS connects to HOST:PORT, which the owner must list under egress, and
// checks the server against the PEM certificates in ca; a guest has no others.
// Connections time out 30 seconds into the call, and end with it.
func (c *Call) DialTLS(address, ca string) (net.Conn, error) {
	config, err := c.tlsConfig(address, ca)
	if err != nil {
		return nil, err
	}
	plain, err := c.env.Connect(address)
	if err != nil {
		return nil, err
	}
	return c.secure(plain, address, config)
}

// StartTLS starts TLS on a connection from [Call.Dial], and checks the server as
// DialTLS does. What was written to conn must only have asked for TLS: it no
// longer counts as a request, so a failure here refunds the budget.
func (c *Call) StartTLS(conn net.Conn, address, ca string) (net.Conn, error) {
	plain, ours := conn.(*watchedConn)
	if !ours || plain.secure {
		return nil, program.Faultf(wire.Failed, "StartTLS needs a connection from Dial")
	}
	c.env.Sent.Add(-plain.writes.Swap(0))
	config, err := c.tlsConfig(address, ca)
	if err != nil {
		return nil, err
	}
	return c.secure(plain.Conn, address, config)
}

func (c *Call) secure(plain net.Conn, address string, config *tls.Config) (net.Conn, error) {
	conn := tls.Client(plain, config)
	if err := conn.Handshake(); err != nil {
		if _, distrusted := errors.AsType[*tls.CertificateVerificationError](err); distrusted {
			return nil, program.Faultf(wire.Untrusted, "the certificate of %s is not one that the owner's CA gave it, or has expired; nothing was sent", address)
		}
		return nil, program.Faultf(wire.Failed, "the TLS handshake with %s failed; nothing was sent", address)
	}
	return &watchedConn{Conn: conn, secure: true, sent: &c.env.Sent}, nil
}

// Dial is DialTLS without TLS, for protocols that use [Call.StartTLS]. The host
// reads and can forge every byte, and the first one written counts as a request.
func (c *Call) Dial(address string) (net.Conn, error) {
	conn, err := c.env.Connect(address)
	if err != nil {
		return nil, err
	}
	return &watchedConn{Conn: conn, sent: &c.env.Sent}, nil
}

func (c *Call) tlsConfig(address, ca string) (*tls.Config, error) {
	host, _, err := net.SplitHostPort(address)
	roots := x509.NewCertPool()
	if err != nil || !roots.AppendCertsFromPEM([]byte(ca)) {
		return nil, program.Faultf(wire.Failed, "TLS needs an address of the form HOST:PORT and a CA certificate in PEM")
	}
	return &tls.Config{
		ServerName: host,
		RootCAs:    roots,
		MinVersion: tls.VersionTLS12,
		Time:       func() time.Time { return c.env.Now },
	}, nil
}

// watchedConn notes that a request may have left the guest.
type watchedConn struct {
	net.Conn
	secure bool
	// writes is this connection's part of sent.
	writes atomic.Int64
	sent   *atomic.Int64
}

func (w *watchedConn) Write(data []byte) (int, error) {
	w.sent.Add(1)
	w.writes.Add(1)
	return w.Conn.Write(data)
}
