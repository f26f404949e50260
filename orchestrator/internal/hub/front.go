package hub

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// Serve answers callers until the hub or the listener closes.
func (h *Hub) Serve(listener net.Listener) { h.accept(listener, h.serveCaller) }

func (h *Hub) serveCaller(conn net.Conn) {
	c := newCaller(conn)
	if err := h.callers.join(c); err != nil {
		h.refuse(c, err)
		return
	}
	defer h.callers.leave(c)
	_ = c.SetDeadline(time.Now().Add(openingTimeout))
	opening, err := wire.ReadFrame[hubapi.Opening](c, hubapi.MaxOpening)
	if err == nil {
		var done func() bool
		if done, err = h.whileLauncherResponds(c); err == nil {
			defer done()
		}
	}
	switch {
	case err != nil:
	case opening.Version != hubapi.Version:
		err = wire.Errorf(wire.Invalid, "the client speaks version %d and this host version %d", opening.Version, hubapi.Version).
			WithHint("use the same release at both ends")
	case opening.Session != nil:
		err = h.unlessOrphaned(h.ctx, func() error {
			if err := h.serveRouted(c, opening); err != nil {
				return lookupError{error: err, ref: *opening.Session}
			}
			return nil
		})
	case opening.Control:
		err = h.serveControl(c)
	case opening.Ticket != nil:
		err = h.unlessOrphaned(h.ctx, func() error { return h.serveTicket(c, *opening.Ticket) })
	default:
		err = wire.Errorf(wire.Invalid, "the opening asks for nothing")
	}
	if err != nil {
		h.refuse(c, err)
	}
}

func (h *Hub) refuse(c *caller, err error) {
	var answer hubapi.Welcome
	if moved, ok := errors.AsType[*hubapi.MovedError](err); ok {
		answer.Moved, answer.Relays = &moved.To, moved.Relays
	} else {
		answer.Error = public(err)
		answer.Error.Sealed = ""
		if limited, ok := errors.AsType[*hubapi.WakeLimitError](err); ok {
			answer.Challenge = &limited.Challenge
		}
		h.metrics.refusals.WithLabelValues("opening").Inc()
		h.log.Debug("refused a connection", "from", c.RemoteAddr(), "cause", answer.Error)
	}
	_ = c.welcome(answer)
}

func (c *caller) welcome(welcome hubapi.Welcome) error {
	_ = c.SetDeadline(time.Now().Add(openingTimeout))
	return wire.WriteFrame(c, welcome)
}

// serveSession, like its two siblings, returns an error only before its welcome.
func (h *Hub) serveSession(c *caller, opening hubapi.Opening) error {
	ref := *opening.Session
	ctx, cancel := context.WithTimeout(h.ctx, wakeTimeout)
	defer cancel()
	c.waiting.Store(true)
	record, err := h.route(ctx, ref)
	if err != nil {
		return err
	}
	by, err := h.identifyWaker(ctx, c.source, record, opening.Wake)
	if err != nil {
		return err
	}
	g := h.hold(record.ID)
	defer g.release()
	if err := g.sessions.join(c); err != nil {
		return err
	}
	defer g.sessions.leave(c)
	h.locked(func() { g.pins++ })
	inner, err := g.dialSession(ctx, by)
	h.locked(func() { g.pins-- })
	if err != nil {
		if _, now := h.records.locate(ref); errors.Is(err, errNoInstance) && now != nil {
			return now
		} else if errors.Is(err, errNoInstance) {
			return errGaveUp
		}
		return err
	}
	defer inner.Close()
	c.stir()
	c.waiting.Store(false)
	if c.welcome(hubapi.Welcome{}) != nil {
		return nil
	}
	h.metrics.sessions.Inc()
	relay(c.Conn, inner, func() {
		c.stir()
		c.spoke.Store(true)
		g.traffic.Store(time.Now().UnixNano())
	})
	return nil
}

// route finds a capsule's instance, and waits out the last moment of a move.
func (h *Hub) route(ctx context.Context, ref hubapi.Ref) (instance, error) {
	const step = 5 * time.Millisecond
	for giveUp := time.Now().Add(longestWait); ; {
		record, err := h.records.locate(ref)
		if err != nil {
			return record, err
		}
		var deciding, staging bool
		h.locked(func() {
			if g := h.guests[record.ID]; g != nil {
				deciding, staging = g.deciding > 0, g.rewindable
			}
		})
		switch {
		case deciding && time.Now().Before(giveUp):
			if err := pause(ctx, step); err != nil {
				return record, err
			}
		case record.Stage == claimed && !staging:
			return record, errNoCapsule
		case record.Phase == wire.PhaseMoved:
			h.start(jobRejoin, record.ID, h.withGuest(record.ID, (*guest).rejoinHere))
			return record, wire.Errorf(wire.Unavailable, "the capsule is moving, and its new host has not confirmed it").
				WithHint("the move is finished as soon as the two hosts reach each other; if this host has lost its records, run `capsule migrate` again")
		default:
			return record, nil
		}
	}
}

var relayBuffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

// relay joins a connection of the network to a guest's stream, half-closes
// included. It calls spoke for all that the network sends.
func relay(outer, inner net.Conn, spoke func()) {
	var moved atomic.Int64
	moved.Store(time.Now().UnixNano())
	var toGuest sync.WaitGroup
	toGuest.Go(func() {
		// If the guest reads no more, what it has sent still counts.
		if readErr, _ := pump(inner, outer, &moved, spoke); readErr != nil {
			inner.Close()
		}
	})
	if readErr, writeErr := pump(outer, inner, &moved, func() {}); readErr != nil || writeErr != nil {
		outer.Close()
		inner.Close()
	}
	// The guest has finished, or died. The far end gets a while to finish too.
	defer time.AfterFunc(frameTimeout, func() { outer.Close() }).Stop()
	toGuest.Wait()
}

// pump copies until the end of from, which it passes on. It gives up when
// nothing has moved either way for long.
func pump(to, from net.Conn, moved *atomic.Int64, spoke func()) (readErr, writeErr error) {
	buffer := relayBuffers.Get().(*[32 << 10]byte)
	defer relayBuffers.Put(buffer)
	for {
		_ = from.SetReadDeadline(time.Unix(0, moved.Load()).Add(quietTimeout))
		n, err := from.Read(buffer[:])
		if n > 0 {
			now := time.Now()
			moved.Store(now.UnixNano())
			spoke()
			_ = to.SetWriteDeadline(now.Add(frameTimeout))
			if _, err := to.Write(buffer[:n]); err != nil {
				return nil, err
			}
		}
		switch {
		case errors.Is(err, io.EOF):
			if half, ok := to.(interface{ CloseWrite() error }); ok {
				return nil, half.CloseWrite()
			}
			return nil, to.Close()
		case errors.Is(err, os.ErrDeadlineExceeded) && time.Since(time.Unix(0, moved.Load())) < quietTimeout:
		case err != nil:
			return err, nil
		}
	}
}

// answer serves requests, one at a time, until the connection ends or is quiet.
func (h *Hub) answer(c *caller, conn net.Conn, peer wire.Peer) {
	for {
		c.stir()
		c.waiting.Store(false)
		_ = conn.SetDeadline(time.Now().Add(quietTimeout))
		size, err := wire.ReadFrameSize(conn, hubapi.MaxRequest)
		var request wire.Request
		if err == nil {
			_ = conn.SetDeadline(time.Now().Add(frameTimeout))
			request, err = wire.ReadFrameBody[wire.Request](conn, size)
		}
		if err != nil {
			return
		}
		c.spoke.Store(true)
		c.waiting.Store(true)
		ctx, cancel := context.WithTimeout(h.ctx, carryTimeout)
		body, err := orphanAware{h, peer}.Do(ctx, request.Op, request.Body)
		cancel()
		c.stir()
		c.waiting.Store(false)
		_ = conn.SetDeadline(time.Now().Add(frameTimeout))
		if wire.WriteFrame(conn, wire.Response{Seq: request.Seq, Body: body, Error: public(err)}) != nil {
			return
		}
	}
}
