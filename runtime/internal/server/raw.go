package server

import (
	"io"
	"net"
)

// rawConn is what lies under a session's TLS.
type rawConn struct {
	net.Conn
	// from ends after a number of bytes, until the handshake is done.
	from io.Reader
	// idle, if set, runs before a read that may have to wait.
	idle func()
}

func (c *rawConn) Read(p []byte) (int, error) {
	if c.idle != nil && !readable(c.Conn) {
		c.idle()
	}
	return c.from.Read(p)
}

// readable is false for a stream that cannot tell.
func readable(conn net.Conn) bool {
	stream, tells := conn.(interface{ Readable() bool })
	return tells && stream.Readable()
}
