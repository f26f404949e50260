package hosting

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"capsule.example/capsule/runtime/wire"
)

// Stream is a wire.Peer over a connection that carries one request at a time.
// An error of the connection is not a *wire.Error, and closes it.
type Stream struct {
	mu   sync.Mutex
	conn net.Conn
	seq  uint64
}

// NewStream takes over conn.
func NewStream(conn net.Conn) *Stream { return &Stream{conn: conn} }

// Close ends the connection.
func (s *Stream) Close() error { return s.conn.Close() }

// Do implements wire.Peer.
func (s *Stream) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { s.conn.Close() })
	response, err := s.roundTrip(op, body)
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		s.conn.Close()
		return nil, err
	}
	if response.Error != nil {
		return nil, response.Error
	}
	return response.Body, nil
}

func (s *Stream) roundTrip(op string, body []byte) (wire.Response, error) {
	s.seq++
	if err := wire.WriteFrame(s.conn, wire.Request{Seq: s.seq, Op: op, Body: body}); err != nil {
		return wire.Response{}, err
	}
	response, err := wire.ReadFrame[wire.Response](s.conn, wire.MaxRequest)
	if malformed, ok := errors.AsType[*wire.Error](err); ok {
		return response, errors.New(malformed.Message)
	}
	if err == nil && response.Seq != s.seq {
		return response, errors.New("the answer is to another request")
	}
	return response, err
}

// frameTimeout bounds the sending of a frame that has begun.
const frameTimeout = 30 * time.Second

// Serve answers requests of at most limit bytes, one at a time, until conn or
// ctx ends. It returns nil if the other end hung up.
func Serve(ctx context.Context, conn net.Conn, peer wire.Peer, limit int) error {
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	for {
		_ = conn.SetDeadline(time.Time{})
		size, err := wire.ReadFrameSize(conn, limit)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		_ = conn.SetDeadline(time.Now().Add(frameTimeout))
		request, err := wire.ReadFrameBody[wire.Request](conn, size)
		if err != nil {
			return err
		}
		body, err := peer.Do(ctx, request.Op, request.Body)
		_ = conn.SetDeadline(time.Now().Add(frameTimeout))
		if err := wire.WriteFrame(conn, wire.Response{Seq: request.Seq, Body: body, Error: wire.AsError(err)}); err != nil {
			return err
		}
	}
}
