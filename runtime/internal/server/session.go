package server

import (
	"bufio"
	"context"
	"crypto/tls"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/internal/direct"
	"capsule.example/capsule/runtime/wire"
)

const bufferSize = 8 << 10

var errBusy = wire.Errorf(wire.Unavailable, "the capsule is busy").WithHint("try again")

// session reads and starts requests one at a time, so a caller that does not
// read its answers holds at most one large one.
type session struct {
	all   *sessions
	plain net.Conn
	began time.Time
	// end closes the connection, and ended with it.
	end   func()
	ended chan struct{}

	key   wire.Key
	party atomic.Pointer[party]
	// heard is the time of the latest request, in Unix nanoseconds.
	heard atomic.Int64

	base   *base.Session
	raw    rawConn
	reader *bufio.Reader
	// lane is what the request being started holds, or noLane.
	lane turn
	outbox
}

const noLane = turnCount

func newSession(all *sessions, conn net.Conn) *session {
	s := &session{all: all, plain: conn, ended: make(chan struct{}), lane: noLane}
	s.party.Store(all.strangers)
	s.end = sync.OnceFunc(func() {
		conn.Close()
		close(s.ended)
	})
	return s
}

func (s *session) isStranger() bool { return s.party.Load() == s.all.strangers }

func (s *session) hasEnded() bool {
	select {
	case <-s.ended:
		return true
	default:
		return false
	}
}

func (s *session) run() {
	defer s.end()
	conn, err := s.handshake()
	if err != nil {
		return
	}
	defer conn.Close()
	defer s.openOutbox(conn)()
	for err == nil && !s.hasEnded() {
		err = s.serveOne()
	}
	if err != nil && wire.CodeOf(err) != wire.Failed {
		s.send(wire.Response{Error: wire.AsError(err)})
	}
}

func (s *session) handshake() (*tls.Conn, error) {
	face, err := s.all.guest.Face()
	if err != nil {
		return nil, err
	}
	_ = s.plain.SetDeadline(time.Now().Add(ioTimeout))
	s.raw = rawConn{Conn: s.plain, from: io.LimitReader(s.plain, maxHandshake)}
	conn := tls.Server(&s.raw, s.all.tlsConfig(face))
	if err := conn.Handshake(); err != nil {
		return nil, err
	}
	s.raw.from = s.plain
	if s.key, err = hosting.PeerKey(conn.ConnectionState()); err != nil {
		return nil, err
	}
	s.base, s.reader = s.all.guest.Session(s.key), bufio.NewReaderSize(conn, bufferSize)
	s.party.Store(s.all.partyOf(s.key, s.base.Privileged))
	s.heard.Store(time.Now().UnixNano())
	return conn, s.all.greet(conn, face.Greeting)
}

// awaitRequest sends answers only once no request is at hand, so that those of
// a pipeline share a write.
func (s *session) awaitRequest() error {
	if s.reader.Buffered() > 0 {
		return nil
	}
	_ = s.plain.SetReadDeadline(time.Now().Add(idleTimeout))
	s.raw.idle = s.flush
	_, err := s.reader.Peek(1)
	s.raw.idle = nil
	return err
}

func (s *session) serveOne() error {
	s.awaitRoom()
	if err := s.awaitRequest(); err != nil {
		return err
	}
	s.flushLater()
	s.expect(frameHeaderSize)
	size, err := wire.ReadFrameSize(s.reader, wire.MaxRequest)
	if err != nil {
		return err
	}
	defer s.leaveLane()
	if size > largeMessage {
		lane := largeLane
		if s.isStranger() {
			lane = strangerLane
		}
		if !s.enterLane(lane) {
			return errBusy
		}
	}
	s.heard.Store(time.Now().UnixNano())
	s.expect(size)
	frame := make([]byte, size)
	if _, err := io.ReadFull(s.reader, frame); err != nil {
		return err
	}
	return s.serveFrame(frame)
}

// expect starts the time for bytes that are yet to come.
func (s *session) expect(size int) {
	if s.reader.Buffered() < size {
		s.flushSoon()
		_ = s.plain.SetReadDeadline(time.Now().Add(ioTimeout))
	}
}

func (s *session) serveFrame(frame []byte) error {
	size, parsed := len(frame), func() {}
	if size <= largeMessage {
		if seq, call, usual := direct.Request(frame); usual {
			s.call(seq, call, size)
			return nil
		}
	}
	if size > tinyRequest || s.isStranger() {
		if !s.take(parsing) {
			return errBusy
		}
		parsed = func() { s.give(parsing) }
	}
	request, err := wire.Decode[wire.Request](frame)
	if err != nil {
		parsed()
		return err
	}
	seq := request.Seq
	if request.Op != string(wire.OpCall) {
		s.flushSoon()
		body, err := s.base.Do(context.Background(), request.Op, request.Body)
		parsed()
		s.send(wire.Response{Seq: seq, Body: body, Error: wire.AsError(err)})
		return nil
	}
	call, err := wire.Decode[wire.Call](request.Body)
	if err == nil && len(call.Args) > s.all.method(call.Method).params+spareArgs {
		code := wire.Invalid
		if call.Repeat {
			code = wire.Unknown // an image before this one may have taken them
		}
		err = wire.Errorf(code, "%.40q does not take %d arguments", call.Method, len(call.Args))
	}
	parsed()
	if err != nil {
		s.answer(seq, nil, err)
	} else {
		s.call(seq, call, size)
	}
	return nil
}

func (s *session) enterLane(lane turn) bool {
	if s.lane == noLane && s.take(lane) {
		s.lane = lane
	}
	return s.lane != noLane
}

func (s *session) leaveLane() {
	if s.lane != noLane {
		s.give(s.lane)
		s.lane = noLane
	}
}

func (s *session) call(seq uint64, call wire.Call, size int) {
	method := s.all.method(call.Method)
	if method.kind == wire.KindProxy {
		s.proxyCall(seq, method, call, size)
		return
	}
	reply, started := s.start(seq, method, call, size)
	if !started {
		s.leaveLane()
		s.answer(seq, nil, errBusy)
		return
	}
	if size <= largeMessage && reply.Size() <= largeMessage {
		s.leaveLane()
		if !reply.Ready() {
			s.owe(seq, reply, size)
			return
		}
	}
	if !reply.Ready() {
		s.flushSoon()
	}
	answer, err := reply.Wait()
	s.answer(seq, answer, err)
}

// start runs one call of a method at a time, so that only its first large answer
// can come about outside a lane.
func (s *session) start(seq uint64, method *methodState, call wire.Call, size int) (reply base.Reply, started bool) {
	for {
		if method.bulky.Load() && !s.enterLane(largeLane) || !s.takeFrom(method.starting, starting) {
			return reply, false
		}
		if s.lane != noLane || !method.bulky.Load() {
			break
		}
		method.starting.release()
	}
	defer method.starting.release()
	s.all.runs.expect(call.Method, asker{s, seq})
	reply = s.base.Call(context.Background(), call)
	if size <= largeMessage && reply.Size() > largeMessage && method.kind != wire.KindProxy {
		method.bulky.Store(true)
	}
	return reply, true
}

func (s *session) proxyCall(seq uint64, method *methodState, call wire.Call, size int) {
	if !s.take(proxying) {
		s.answer(seq, nil, errBusy)
		return
	}
	reply, started := s.start(seq, method, call, size)
	if !started {
		s.give(proxying)
		s.answer(seq, nil, errBusy)
		return
	}
	finish := func() {
		meter := &replyMeter{lane: s.all.turns[replyLane]}
		reply.WrapConns(meter.wrap)
		answer, err := reply.Wait()
		if meter.large() {
			defer s.give(replyLane)
		}
		// Only a sizeable answer keeps others from their turn while it is written.
		if len(answer) > tinyRequest {
			defer s.give(proxying)
		} else {
			s.give(proxying)
		}
		s.answer(seq, answer, err)
	}
	if size > largeMessage || call.InOrder || !reply.Proxies() {
		s.flushSoon()
		finish()
	} else {
		s.oweApart(finish)
	}
}
