package server

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// A hub that restarts is waited for, so that calls under way keep their outcome.
const (
	redialFor      = 10 * time.Second
	redialInterval = 50 * time.Millisecond
)

// hubLink is the stream that storage goes over.
type hubLink struct {
	transport Transport

	mu     sync.Mutex
	stream *hosting.Stream
}

func (h *hubLink) connect() {
	if conn, err := h.transport.Dial(wire.PortHub); err == nil {
		h.stream = hosting.NewStream(conn)
	}
}

// Do repeats a request whose stream broke, which every storage operation allows.
// It never gives up on a live stream: a write that the hub carried out late
// would cut off the commits after it.
func (h *hubLink) Do(ctx context.Context, op string, body []byte) ([]byte, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	// The time runs from the first failure: a frozen hub may have held the request for longer.
	for failed := (time.Time{}); failed.IsZero() || time.Since(failed) < redialFor; time.Sleep(redialInterval) {
		if h.stream == nil {
			h.connect()
		}
		if h.stream != nil {
			answer, err := h.stream.Do(ctx, op, body)
			if _, answered := errors.AsType[*wire.Error](err); err == nil || answered {
				return answer, err
			}
			h.stream = nil
		}
		if failed.IsZero() {
			failed = time.Now()
		}
	}
	return nil, wire.Errorf(wire.Unavailable, "the hub does not answer")
}

// dialOut has the hub open a TCP connection.
func (h *hubLink) dialOut(ctx context.Context, address string) (net.Conn, error) {
	conn, err := h.transport.Dial(wire.PortHub)
	if err != nil {
		return nil, err
	}
	if _, err := wire.OpDial.Do(ctx, hosting.NewStream(conn), address); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}
