//go:build linux

package cut

import (
	"io"
	"net"
	"sync"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/integration/internal/netns"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// step is a message between two hubs: a request of the source's, or its answer.
type step struct {
	op     string
	answer bool
	// prepared marks the answer to the last parcel.
	prepared bool
}

// link is the way to a node's hub. It reads the frames of a transfer, and pulls the
// node's cable in place of passing one of them on.
type link struct {
	address string
	node    *netns.Node

	mu    sync.Mutex
	cutAt *step
	down  bool
	open  []net.Conn
}

func newLink(t *testing.T, network *netns.Network, node *netns.Node, hub string) *link {
	listener := harness.Must(net.Listen("tcp", network.IP+":0"))
	l := &link{address: listener.Addr().String(), node: node}
	t.Cleanup(func() {
		listener.Close()
		l.mend()
	})
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go l.serve(client, hub)
		}
	}()
	return l
}

func (l *link) arm(at step) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cutAt = &at
}

func (l *link) isDown() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.down
}

// mend lets connections through again, and ends those that it has held.
func (l *link) mend() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, conn := range l.open {
		conn.Close()
	}
	l.down, l.open = false, nil
}

func (l *link) passes(s step) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cutAt != nil && *l.cutAt == s {
		l.cutAt, l.down = nil, true
		l.node.Cut()
	}
	return !l.down
}

// lose leaves the source waiting if the loss is to be silent. The target hears
// nothing either way.
func (l *link) lose(client, server net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open = append(l.open, client); server != nil {
		l.open = append(l.open, server)
	}
	if !*silent {
		client.Close()
	}
}

func (l *link) serve(client net.Conn, hub string) {
	if l.isDown() {
		l.lose(client, nil)
		return
	}
	server, err := net.Dial("tcp", hub)
	if err != nil {
		client.Close()
		return
	}
	if l.relay(client, server) {
		l.lose(client, server)
		return
	}
	client.Close()
	server.Close()
}

func (l *link) relay(client, server net.Conn) (cut bool) {
	opening, err := wire.ReadFrame[hubapi.Opening](client, hubapi.MaxOpening)
	if err != nil || wire.WriteFrame(server, opening) != nil {
		return false
	}
	if opening.Ticket == nil {
		harness.Splice(client, server)
		return false
	}
	if _, err := wire.ReadFrame[hubapi.Welcome](io.TeeReader(server, client), hubapi.MaxRequest); err != nil {
		return false
	}
	for {
		request, err := wire.ReadFrame[wire.Request](client, hubapi.MaxRequest)
		if err != nil {
			return false
		}
		if !l.passes(step{op: request.Op}) {
			return true
		}
		_ = wire.WriteFrame(server, request) // a failure shows in the read
		response, err := wire.ReadFrame[wire.Response](server, wire.MaxResponse)
		if err != nil {
			return false
		}
		prepared := request.Op == string(wire.OpReceive) && len(response.Body) > 1
		if !l.passes(step{request.Op, true, prepared}) {
			return true
		}
		_ = wire.WriteFrame(client, response)
	}
}
