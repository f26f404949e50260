package server

import (
	"net"
	"strings"
	"testing"
)

type tellingConn struct {
	net.Conn
	readable bool
}

func (c tellingConn) Readable() bool { return c.readable }

func TestAnswersAreSentBeforeAReadThatMayWait(t *testing.T) {
	for conn, want := range map[net.Conn]bool{tellingConn{readable: true}: false, tellingConn{}: true, &net.TCPConn{}: true} {
		var sent bool
		raw := rawConn{Conn: conn, from: strings.NewReader("x"), idle: func() { sent = true }}
		if n, _ := raw.Read(make([]byte, 1)); n != 1 || sent != want {
			t.Errorf("over %+v, read %d bytes, and sent is %t", conn, n, sent)
		}
	}
}
