package server

import (
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"capsule.example/capsule/runtime/wire"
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

func TestAnAnswerDoesNotWaitForTheNextCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		s := newSession(newSessions(nil, wire.Manifest{}), near)
		defer s.openOutbox(near)()
		s.send(wire.Response{Seq: 1})
		s.flushLater()
		_ = far.SetReadDeadline(time.Now().Add(2 * batchTime))
		if response, err := wire.ReadFrame[wire.Response](far, wire.MaxResponse); err != nil || response.Seq != 1 {
			t.Errorf("got %+v, %v", response, err)
		}
	})
}
