//go:build linux

package harness

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// Relay is a TCP relay on loopback that records all that crosses it.
type Relay struct {
	Address string

	meddler atomic.Pointer[Meddler]

	mu      sync.Mutex
	open    map[net.Conn]bool
	streams []*recording
}

// Meddler serves one connection in place of Splice. Both ends are closed when it returns.
type Meddler func(client, server net.Conn)

// NewRelay relays to target, a hub or any other server, until the test ends.
func NewRelay(t testing.TB, target string) *Relay {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	r := &Relay{Address: listener.Addr().String(), open: map[net.Conn]bool{}}
	var accepting, serving sync.WaitGroup
	accepting.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", target)
			if err != nil {
				client.Close()
				continue
			}
			near, far := r.track(client), r.track(server)
			serving.Go(func() { r.serve(near, far) })
		}
	})
	t.Cleanup(func() {
		listener.Close()
		accepting.Wait()
		r.Cut()
		serving.Wait()
	})
	return r
}

// Meddle has m serve the connections that follow. Nil relays them faithfully.
func (r *Relay) Meddle(m Meddler) { r.meddler.Store(&m) }

// Cut ends the connections that are open.
func (r *Relay) Cut() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for conn := range r.open {
		conn.Close()
	}
	clear(r.open)
}

// Recorded returns what each end has sent, one whole stream after another.
func (r *Relay) Recorded() (all []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, stream := range r.streams {
		all = append(all, stream.bytes()...)
	}
	return all
}

type recordedConn struct {
	*net.TCPConn
	received *recording
}

func (c recordedConn) Read(p []byte) (int, error) {
	n, err := c.TCPConn.Read(p)
	_, _ = c.received.Write(p[:n])
	return n, err
}

func (r *Relay) track(conn net.Conn) net.Conn {
	r.mu.Lock()
	defer r.mu.Unlock()
	tracked := recordedConn{conn.(*net.TCPConn), &recording{}}
	r.open[tracked], r.streams = true, append(r.streams, tracked.received)
	return tracked
}

func (r *Relay) serve(client, server net.Conn) {
	defer client.Close()
	defer server.Close()
	if m := r.meddler.Load(); m != nil && *m != nil {
		(*m)(client, server)
	} else {
		Splice(client, server)
	}
}

// Splice copies both ways until both have ended.
func Splice(a, b net.Conn) {
	pass := func(to, from net.Conn) {
		// Hiding WriteTo keeps the copy from going round Read.
		_, err := io.Copy(to, struct{ io.Reader }{from})
		if half, ok := to.(interface{ CloseWrite() error }); ok && err == nil {
			_ = half.CloseWrite()
			return
		}
		to.Close()
		from.Close()
	}
	var back sync.WaitGroup
	back.Go(func() { pass(a, b) })
	pass(b, a)
	back.Wait()
}

var givenPorts sync.Map

// FreeAddress returns a loopback address for a program to listen on. Its port is
// below those that hosts and the kernel choose by themselves.
func FreeAddress(t testing.TB) string {
	t.Helper()
	const first, count = 10000, 10000
	for range 100 {
		port := first + rand.IntN(count)
		if _, taken := givenPorts.LoadOrStore(port, true); taken {
			continue
		}
		if listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
			defer listener.Close()
			return listener.Addr().String()
		}
	}
	t.Fatal("found no free port")
	return ""
}
