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
	config, err := c.TLSConfig(address, ca)
	if err != nil {
		return nil, err
	}
	plain, err := c.env.Connect(address)
	if err != nil {
		return nil, err
	}
	conn := tls.Client(plain, config)
	if err := conn.Handshake(); err != nil {
		if _, distrusted := errors.AsType[*tls.CertificateVerificationError](err); distrusted {
			return nil, program.Faultf(wire.Untrusted, "the certificate of %s is not one that the owner's CA gave it, or has expired; nothing was sent", address)
		}
		return nil, program.Faultf(wire.Failed, "the TLS handshake with %s failed; nothing was sent", address)
	}
	return &watchedConn{conn, &c.env.Sent}, nil
}

// Dial is DialTLS without TLS, for protocols that start it later. The host reads
// and can forge every byte, and the first one written counts as a request.
func (c *Call) Dial(address string) (net.Conn, error) {
	conn, err := c.env.Connect(address)
	if err != nil {
		return nil, err
	}
	return &watchedConn{conn, &c.env.Sent}, nil
}

// TLSConfig returns what DialTLS would use for address and ca.
func (c *Call) TLSConfig(address, ca string) (*tls.Config, error) {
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
	sent *atomic.Bool
}

func (w *watchedConn) Write(data []byte) (int, error) {
	w.sent.Store(true)
	return w.Conn.Write(data)
}
