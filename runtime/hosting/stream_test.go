package hosting_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// cannedConn is a connection whose other end has already said all that it will.
type cannedConn struct {
	net.Conn
	incoming io.Reader
	// onWrite, if set, runs at each write and may fail it.
	onWrite func() error
	writes  int
	closed  chan struct{}
}

func canned(frames ...[]byte) *cannedConn {
	return &cannedConn{incoming: bytes.NewReader(bytes.Join(frames, nil)), closed: make(chan struct{}, 2)}
}

func frame[T any](message T) []byte {
	var buffer bytes.Buffer
	if err := wire.WriteFrame(&buffer, message); err != nil {
		panic(err)
	}
	return buffer.Bytes()
}

func (c *cannedConn) Read(into []byte) (int, error) { return c.incoming.Read(into) }
func (c *cannedConn) SetDeadline(time.Time) error   { return nil }
func (c *cannedConn) Close() error                  { c.closed <- struct{}{}; return nil }

func (c *cannedConn) Write(data []byte) (int, error) {
	if c.writes++; c.onWrite != nil {
		return len(data), c.onWrite()
	}
	return len(data), nil
}

const echo = wire.Op[string, string]("echo")

func TestAStreamTellsARefusalFromABrokenConnection(t *testing.T) {
	conn := canned(frame(wire.Response{Seq: 1, Error: wire.Errorf(wire.Denied, "no")}), frame(wire.Response{Seq: 2, Body: wire.Encode("yes")}))
	stream := hosting.NewStream(conn)
	wantError(t, errOf(echo.Do(t.Context(), stream, "")), wire.Denied, "no")
	if answer, err := echo.Do(t.Context(), stream, ""); answer != "yes" || err != nil || len(conn.closed) > 0 {
		t.Errorf("after a refusal, got %q, %v", answer, err)
	}

	unwritable := canned(frame(wire.Response{Seq: 1, Body: wire.Encode("yes")}))
	unwritable.onWrite = func() error { return io.ErrClosedPipe }
	for want, conn := range map[string]*cannedConn{
		"another request": canned(frame(wire.Response{Seq: 2, Body: wire.Encode("yes")})),
		"malformed":       canned(frame("not a response")),
		"EOF":             canned(),
		"closed pipe":     unwritable,
	} {
		_, err := echo.Do(t.Context(), hosting.NewStream(conn), "")
		if _, refusal := errors.AsType[*wire.Error](err); err == nil || refusal || !strings.Contains(err.Error(), want) || len(conn.closed) == 0 {
			t.Errorf("got %#v, want a closed connection and a plain error with %q", err, want)
		}
	}
}

func TestAStreamObeysItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	conn := canned()
	conn.onWrite = func() error {
		cancel()
		<-conn.closed
		return net.ErrClosed
	}
	if _, err := echo.Do(ctx, hosting.NewStream(conn), ""); !errors.Is(err, context.Canceled) {
		t.Errorf("a request that was cancelled on its way gives %v", err)
	}
	conn = canned()
	if _, err := echo.Do(ctx, hosting.NewStream(conn), ""); !errors.Is(err, context.Canceled) || conn.writes+len(conn.closed) > 0 {
		t.Errorf("a request that was cancelled beforehand gives %v, or uses the connection", err)
	}
}

func TestServeStopsAtTheFirstBadFrame(t *testing.T) {
	const limit = 100
	request := frame(wire.Request{Seq: 1, Op: string(echo), Body: wire.Encode("hi")})
	serve := func(conn *cannedConn, wantServed int) error {
		t.Helper()
		served, handlers := 0, wire.Handlers{}
		echo.Handle(handlers, func(_ context.Context, text string) (string, error) { served++; return text, nil })
		err := hosting.Serve(t.Context(), conn, handlers, limit)
		if served != wantServed {
			t.Errorf("%d requests were served, want %d", served, wantServed)
		}
		return err
	}
	check(t, serve(canned(request, request), 2))
	wantError(t, serve(canned(request, frame(make([]byte, limit)), request), 1), wire.Limit, "over the limit")
	wantError(t, serve(canned(request, frame("not a request"), request), 1), wire.Invalid, "malformed")
	unwritable := canned(request, request)
	unwritable.onWrite = func() error { return io.ErrClosedPipe }
	wantError(t, serve(unwritable, 1), wire.Failed, "closed pipe")
}

func TestServeEndsWithItsContext(t *testing.T) {
	near, far := net.Pipe()
	defer far.Close()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	wantError(t, hosting.Serve(ctx, near, wire.Handlers{}, 1), wire.Failed, "closed pipe")
}
