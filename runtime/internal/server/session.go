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
	"capsule.example/capsule/runtime/wire"
)

// The standing of a session, in the order of eviction.
const (
	silent   int32 = iota // has not finished its handshake
	stranger              // has had no call allowed
	known
)

const bufferSize = 8 << 10

var errBusy = wire.Errorf(wire.Unavailable, "the capsule is busy").WithHint("try again")

// session reads and starts requests one at a time, so a caller that does not
// read its answers holds at most one large one.
type session struct {
	all   *sessions
	plain net.Conn
	ended chan struct{}

	standing atomic.Int32
	// heard is the time of the latest request, in Unix nanoseconds.
	heard atomic.Int64

	base    *base.Session
	reader  *bufio.Reader
	waiting slots
	replies sync.WaitGroup
	// lane is the lane that the request being started holds.
	lane slots

	writeMu sync.Mutex
	writer  *bufio.Writer
}

func (s *session) run() {
	defer s.plain.Close()
	conn, err := s.handshake()
	if err != nil {
		return
	}
	defer conn.Close()
	// A caller that has closed its half still gets its answers.
	defer s.replies.Wait()
	for err == nil {
		err = s.serveOne()
	}
	if code := wire.CodeOf(err); code != wire.Failed {
		s.send(wire.Response{Error: wire.AsError(err)})
	}
	s.flush()
}

func (s *session) handshake() (*tls.Conn, error) {
	face, err := s.all.guest.Face()
	if err != nil {
		return nil, err
	}
	config, err := s.all.tlsConfig(face)
	if err != nil {
		return nil, err
	}
	_ = s.plain.SetDeadline(time.Now().Add(ioTimeout))
	conn := tls.Server(s.plain, config)
	if err := conn.Handshake(); err != nil {
		return nil, err
	}
	key, err := hosting.PeerKey(conn.ConnectionState())
	if err != nil {
		return nil, err
	}
	s.standing.Store(stranger)
	s.base, s.reader, s.writer = s.all.guest.Session(key), bufio.NewReaderSize(conn, bufferSize), bufio.NewWriterSize(timedWriter{conn}, bufferSize)
	return conn, wire.WriteFrame(conn, face.Greeting)
}

func (s *session) serveOne() error {
	if s.reader.Buffered() == 0 {
		s.flush()
	}
	_ = s.plain.SetReadDeadline(time.Now().Add(idleTimeout))
	size, err := wire.ReadFrameSize(s.reader, wire.MaxRequest)
	if err != nil {
		return err
	}
	defer s.leaveLane()
	if size > largeMessage {
		lane := s.all.largeLane
		if s.standing.Load() != known {
			lane = s.all.strangerLane
		}
		if !s.enterLane(lane) {
			return errBusy
		}
	}
	now := time.Now()
	s.heard.Store(now.UnixNano())
	if s.reader.Buffered() < size {
		s.flush()
		_ = s.plain.SetReadDeadline(now.Add(ioTimeout))
	}
	request, err := wire.ReadFrameBody[wire.Request](s.reader, size)
	if err != nil {
		return err
	}
	if request.Op == string(wire.OpCall) {
		s.call(request, size)
		return nil
	}
	s.flush()
	body, err := s.base.Do(context.Background(), request.Op, request.Body)
	s.send(wire.Response{Seq: request.Seq, Body: body, Error: wire.AsError(err)})
	return nil
}

func (s *session) enterLane(lane slots) bool {
	if s.lane == nil && s.await(lane) {
		s.lane = lane
	}
	return s.lane != nil
}

func (s *session) leaveLane() {
	if s.lane != nil {
		s.lane.release()
		s.lane = nil
	}
}

// await sends what is buffered before it waits for a slot.
func (s *session) await(from slots) bool {
	if from.try() {
		return true
	}
	s.flush()
	return from.await(queueTimeout)
}

func (s *session) call(request wire.Request, size int) {
	call, err := wire.Decode[wire.Call](request.Body)
	if err != nil {
		s.answer(request.Seq, nil, err)
		return
	}
	method := s.all.methods[call.Method]
	if method == nil {
		method = &methodState{}
	}
	turn := s.all.waiting
	if method.kind == wire.KindProxy {
		turn = s.all.proxyCalls
	}
	if !s.admit(method, turn) {
		s.answer(request.Seq, nil, errBusy)
		return
	}

	reply := s.base.Call(context.Background(), call)
	if size <= largeMessage && reply.Size() > 0 {
		method.modest.Store(reply.Size() <= largeMessage)
	}
	finish := func() {
		defer s.waiting.release()
		answer, err := reply.Wait()
		// Only a large answer keeps others from their turn while it is written.
		if len(answer) > largeMessage {
			defer turn.release()
		} else {
			turn.release()
		}
		s.answer(request.Seq, answer, err)
	}
	switch {
	case size > largeMessage || reply.Size() > largeMessage || call.InOrder && method.kind == wire.KindProxy:
		s.flush()
		finish()
	case reply.Ready():
		s.leaveLane()
		finish()
	default:
		s.replies.Go(func() {
			finish()
			s.flush()
		})
	}
}

// admit takes what a call holds until its answer is written.
func (s *session) admit(method *methodState, turn slots) bool {
	if !s.await(s.waiting) {
		return false
	}
	if s.await(turn) {
		if method.kind == wire.KindProxy || method.modest.Load() || s.enterLane(s.all.largeLane) {
			return true
		}
		turn.release()
	}
	s.waiting.release()
	return false
}

func (s *session) answer(seq uint64, json []byte, err error) {
	response := wire.Response{Seq: seq, Error: wire.AsError(err)}
	if err == nil {
		s.standing.Store(known)
		response.Body = wire.Encode(wire.Answer{JSON: json})
	}
	s.send(response)
}

func (s *session) send(response wire.Response) {
	s.write(func(w io.Writer) error { return wire.WriteFrame(w, response) })
}

func (s *session) flush() {
	s.write(func(io.Writer) error { return s.writer.Flush() })
}

// write ends a session that cannot be written to, which its reader then sees.
func (s *session) write(write func(io.Writer) error) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if write(s.writer) != nil {
		s.plain.Close()
	}
}

// timedWriter gives each write its own time.
type timedWriter struct{ conn net.Conn }

func (w timedWriter) Write(data []byte) (int, error) {
	_ = w.conn.SetWriteDeadline(time.Now().Add(ioTimeout))
	return w.conn.Write(data)
}
