package hub

import (
	"net"
	"testing"

	"github.com/mdlayher/vsock"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

type connFromMachine struct {
	net.Conn
	address vsock.Addr
}

func (c connFromMachine) RemoteAddr() net.Addr { return &c.address }

func TestEachVirtualMachineIsOneSource(t *testing.T) {
	from := func(cid, port uint32) *caller {
		return newCaller(connFromMachine{address: vsock.Addr{ContextID: cid, Port: port}})
	}
	if from(3, 1).source != from(3, 2).source || from(3, 1).source == from(4, 1).source {
		t.Errorf("the sources are %v, %v and %v", from(3, 1).source, from(3, 2).source, from(4, 1).source)
	}
}

// This hub has no dialer or resolver, so it can reach nothing.
func TestAHubNeverDialsVsock(t *testing.T) {
	if _, err := hubapi.Dial(t.Context(), new(Hub).dialPeer, "vsock://3:7400"); wire.CodeOf(err) != wire.Denied {
		t.Errorf("got %v", err)
	}
}
