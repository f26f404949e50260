package server_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/internal/session/sessiontest"
	"capsule.example/capsule/runtime/wire"
)

// connectAs connects another key to the capsule of first.
func connectAs(t *testing.T, first *session.Conn, who string, dial hubapi.Dialer) *session.Conn {
	s, err := first.Session(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	conn := session.New(session.Config{
		Capsule: hubapi.Ref{Owner: s.Identity().Owner, ID: s.Identity().Capsule},
		Address: "hub.invalid:1", Key: sessiontest.Private(who), Dial: dial, RetryFor: 2 * time.Minute,
	})
	t.Cleanup(func() { conn.Close() })
	if _, err := conn.Session(t.Context()); err != nil {
		t.Fatal(err)
	}
	return conn
}

// advance makes count calls that each take an id, and returns their outcomes by code.
func advance(t *testing.T, conn *session.Conn, from, count int) map[wire.Code]int {
	steps, outcomes := make(chan session.Step, count), map[wire.Code]int{}
	for i := range count {
		steps <- session.Step{Call: session.Call{Method: "Advance", Text: map[string]string{"count": fmt.Sprint(from + i)}}}
	}
	close(steps)
	_ = conn.Ordered(t.Context(), steps, func(_ []byte, err error) error {
		outcomes[wire.CodeOf(err)]++
		return nil
	})
	return outcomes
}

func countOf(t *testing.T, conn *session.Conn) int {
	var got tally
	result, err := conn.Call(t.Context(), session.Call{Method: "Count"})
	if err != nil || json.Unmarshal(result, &got) != nil {
		t.Fatal(err)
	}
	return got.Count
}

// losingConn loses what it reads while deaf is set, and breaks once cut is closed.
type losingConn struct {
	net.Conn
	deaf *atomic.Bool
	cut  chan struct{}
}

func (c losingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.deaf.Load() {
		<-c.cut
		return 0, io.ErrUnexpectedEOF
	}
	return n, err
}

func TestAPipelineWhoseAnswersAreLostNeverRunsTwice(t *testing.T) {
	const pipeline = 64
	// Other processes of the service call meanwhile, which its client cannot see.
	for meanwhile, want := range map[int]wire.Code{1900: "", 4200: wire.Unknown} {
		t.Run(fmt.Sprint(meanwhile), func(t *testing.T) {
			t.Parallel()
			hub, shop := installTally(t, "")
			var deaf atomic.Bool
			cut := make(chan struct{})
			editor := connectAs(t, shop, "shop", func(ctx context.Context, network, address string) (net.Conn, error) {
				conn, err := hub.dialSession(ctx, network, address)
				return losingConn{conn, &deaf, cut}, err
			})
			idle := connectAs(t, shop, "shop", hub.dialSession)
			deaf.Store(true)
			outcomes := make(chan map[wire.Code]int)
			go func() { outcomes <- advance(t, editor, 0, pipeline) }()
			for countOf(t, shop) < pipeline {
				time.Sleep(10 * time.Millisecond)
			}
			if got := advance(t, shop, pipeline, meanwhile); got[""] != meanwhile {
				t.Fatalf("the other calls ended in %v", got)
			}
			deaf.Store(false)
			close(cut)
			// A call that ran again would be refused as out of turn.
			if got := <-outcomes; got[want] != pipeline {
				t.Errorf("the repeats ended in %v", got)
			}
			// A first try whose mark has grown old is sent again under a new one.
			if got := advance(t, idle, pipeline+meanwhile, 2); got[""] != 2 {
				t.Errorf("the calls of an idle client ended in %v", got)
			}
		})
	}
}

// withholdingConn keeps what is written while hold is set, and tells the writer that the
// connection broke. The guest's side stays open.
type withholdingConn struct {
	net.Conn
	hold atomic.Bool
	mu   sync.Mutex
	held bytes.Buffer
}

func (c *withholdingConn) Write(p []byte) (int, error) {
	if !c.hold.Load() {
		return c.Conn.Write(p)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.held.Write(p)
	return 0, io.ErrClosedPipe
}

func (c *withholdingConn) Close() error { return nil }

func TestAnUpdateThatTheHubDelaysDoesNotUndoALaterOne(t *testing.T) {
	hub, shop := installTally(t, "")
	allowing := func(who string) wire.Settings {
		return wire.Settings{Declaration: wire.Declaration{Policy: fmt.Sprintf("%s says CanInvoke($method, %s).", sessiontest.Public("alice"), who)}}
	}
	slow, answered := &withholdingConn{}, make(chan struct{}, 1)
	first := connectAs(t, shop, "alice", func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := hub.dialSession(ctx, network, address)
		slow.Conn = noticingConn{conn, &slow.hold, answered}
		return slow, err
	})
	slow.hold.Store(true)
	if _, err := wire.OpUpdate.Do(t.Context(), first, allowing("$anyone")); wire.CodeOf(err) != wire.Unknown {
		t.Fatal(err)
	}
	if _, err := wire.OpUpdate.Do(t.Context(), connectAs(t, shop, "alice", hub.dialSession), allowing(sessiontest.Public("shop").String())); err != nil {
		t.Fatal(err)
	}
	slow.mu.Lock()
	defer slow.mu.Unlock()
	if _, err := slow.Conn.Write(slow.held.Bytes()); err != nil {
		t.Fatal(err)
	}
	<-answered
	if _, err := connectAs(t, shop, "stranger", hub.dialSession).Call(t.Context(), session.Call{Method: "Count"}); wire.CodeOf(err) != wire.Denied {
		t.Fatalf("the older, open policy is in force: %v", err)
	}
}

// noticingConn reports the first bytes that come once armed is set.
type noticingConn struct {
	net.Conn
	armed *atomic.Bool
	came  chan struct{}
}

func (c noticingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.armed.Load() && len(c.came) == 0 {
		c.came <- struct{}{}
	}
	return n, err
}
