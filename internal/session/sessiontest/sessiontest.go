// Package sessiontest has a hub and a guest that do as a test tells them, so that
// callers can be shown lies and faults that the real ones never produce.
package sessiontest

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/tls"
	"encoding/json"
	"net"
	"slices"
	"sync"
	"testing"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// Private returns the same key for the same name.
func Private(name string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

// Public returns the public half of Private.
func Public(name string) wire.Key { return policies.KeyOf(Private(name)) }

// Fate is what becomes of a request: one of the values below, or Refuse's.
type Fate struct {
	err             *wire.Error
	hangUp, silence bool
}

// The fates that need no argument. Answer gives a call's arguments as its result.
var (
	Answer  = Fate{}
	HangUp  = Fate{hangUp: true}
	Silence = Fate{silence: true}
)

// Refuse answers with an error.
func Refuse(code wire.Code) Fate {
	return Fate{err: wire.Errorf(code, "the capsule says %s", code).WithHint("a hint")}
}

// Request is what a guest received.
type Request struct {
	wire.Call
	Op     string
	Caller wire.Key
	// Statements are those that the session had presented.
	Statements [][]byte
}

// Guest is a capsule with the methods Read (a query), Write and Sign (updates).
type Guest struct {
	Key      ed25519.PrivateKey
	Greeting wire.Greeting
	Status   wire.Status
	// Fate, if set, decides the request of that number, counted from 0.
	// OpPresent is not counted.
	Fate func(number int, request Request) Fate

	mu       sync.Mutex
	requests []Request
}

// NewGuest returns a capsule that the named owner has installed on "east".
func NewGuest(owner string, id wire.ID) *Guest {
	key := Private(wire.NewID().String())
	link := wire.Link{Purpose: wire.Install, Capsule: id, Name: "box", Guest: policies.KeyOf(key), Machine: Public("east")}
	params := []wire.Param{
		{Name: "text", Type: wire.TypeString},
		{Name: "amount", Type: wire.TypeNumber, Optional: true},
		{Name: "list", Type: wire.TypeList, Optional: true},
		{Name: "free", Type: wire.TypeJSON, Optional: true},
		{Name: "blob", Type: wire.TypeBytes, Optional: true},
		{Name: "key", Type: wire.TypeString, Optional: true, Sensitive: true},
	}
	return &Guest{Key: key, Greeting: wire.Greeting{
		Version: wire.Version,
		Chain:   wire.Chain{Owner: Public(owner), Links: []wire.Signed[wire.Link]{wire.Sign(Private(owner), link)}},
		Manifest: wire.Manifest{Layer: "fake", Methods: []wire.Method{
			{Name: "Read", Kind: wire.KindQuery, Params: params, Result: params[:1]},
			{Name: "Write", Kind: wire.KindUpdate, Params: params, Result: params[:1]},
			{Name: "Sign", Kind: wire.KindUpdate, Params: params, Result: params[:1], Signed: true},
		}},
	}}
}

// Migrated returns the guest that g has handed its capsule to, on "west".
func (g *Guest) Migrated() *Guest {
	identity, _ := g.Greeting.Chain.Verify()
	next := &Guest{Key: Private(wire.NewID().String()), Greeting: g.Greeting}
	link := identity.Link
	link.Purpose, link.Guest, link.Machine = wire.Migrate, policies.KeyOf(next.Key), Public("west")
	next.Greeting.Chain.Links = append(slices.Clone(g.Greeting.Chain.Links), wire.Sign(g.Key, link))
	return next
}

// Requests returns what the guest has received, but for OpPresent.
func (g *Guest) Requests() []Request {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Clone(g.requests)
}

func (g *Guest) serve(raw net.Conn) {
	certificate := hosting.Certificate(g.Key)
	conn := tls.Server(raw, &tls.Config{Certificates: []tls.Certificate{certificate}, NextProtos: []string{wire.SessionALPN}, ClientAuth: tls.RequireAnyClientCert})
	err := wire.WriteFrame(conn, g.Greeting)
	var request Request
	request.Caller, _ = hosting.PeerKey(conn.ConnectionState())
	for err == nil {
		var frame wire.Request
		if frame, err = wire.ReadFrame[wire.Request](conn, wire.MaxRequest); err != nil {
			return
		}
		response := wire.Response{Seq: frame.Seq, Body: wire.Encode(wire.None{})}
		if request.Op, request.Call = frame.Op, (wire.Call{}); frame.Op == string(wire.OpPresent) {
			request.Statements, _ = wire.Decode[[][]byte](frame.Body)
			err = wire.WriteFrame(conn, response)
			continue
		}
		switch frame.Op {
		case string(wire.OpStatus):
			response.Body = wire.Encode(g.Status)
		case string(wire.OpAttest):
			// It has no vTPM.
			response.Body = wire.Encode(wire.Encode(wire.None{}))
		case string(wire.OpCall):
			request.Call, _ = wire.Decode[wire.Call](frame.Body)
			result, _ := json.Marshal(request.Args)
			response.Body = wire.Encode(wire.Answer{JSON: result})
		}
		switch fate := g.decide(request); {
		case fate.hangUp:
			return
		case !fate.silence:
			response.Error = fate.err
			err = wire.WriteFrame(conn, response)
		}
	}
}

func (g *Guest) decide(request Request) Fate {
	g.mu.Lock()
	number := len(g.requests)
	g.requests = append(g.requests, request)
	g.mu.Unlock()
	if g.Fate == nil {
		return Answer
	}
	return g.Fate(number, request)
}

// Hub listens on loopback until it is stopped.
type Hub struct {
	Address string
	// Stop closes the listener and every connection.
	Stop func()

	running sync.WaitGroup

	mu       sync.Mutex
	welcome  hubapi.Welcome
	guest    *Guest
	openings int
}

// NewHub returns a hub that leads every caller to guest, until the test ends.
func NewHub(t testing.TB, guest *Guest) *Hub {
	h, err := StartHub(guest)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		h.Stop()
		h.running.Wait()
	})
	return h
}

// StartHub is NewHub outside a test function.
func StartHub(guest *Guest) (*Hub, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	life, stop := context.WithCancel(context.Background())
	h := &Hub{Address: listener.Addr().String(), guest: guest, Stop: func() {
		listener.Close()
		stop()
	}}
	h.running.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			h.running.Go(func() {
				defer conn.Close()
				defer context.AfterFunc(life, func() { conn.Close() })()
				h.serve(conn)
			})
		}
	})
	return h, nil
}

// Record returns the record of alice/box, with that id, at this hub.
func (h *Hub) Record(id wire.ID) records.Record {
	return records.Record{Owner: Public("alice"), OwnerName: "alice", Name: "box", ID: id, Address: h.Address, Machine: Public("east")}
}

// Lead sends later callers to guest.
func (h *Hub) Lead(guest *Guest) { h.set(hubapi.Welcome{}, guest) }

// Forward tells later callers that the capsule has moved.
func (h *Hub) Forward(address string) {
	h.set(hubapi.Welcome{Moved: &hubapi.Location{Address: address, Machine: Public("a lie")}}, nil)
}

// Refuse gives later callers an error.
func (h *Hub) Refuse(err *wire.Error) { h.set(hubapi.Welcome{Error: err}, nil) }

// Openings counts the connections that have asked for a session.
func (h *Hub) Openings() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.openings
}

func (h *Hub) set(welcome hubapi.Welcome, guest *Guest) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.welcome, h.guest = welcome, guest
}

func (h *Hub) serve(conn net.Conn) {
	if _, err := wire.ReadFrame[hubapi.Opening](conn, hubapi.MaxOpening); err != nil {
		return
	}
	h.mu.Lock()
	h.openings++
	welcome, guest := h.welcome, h.guest
	h.mu.Unlock()
	if wire.WriteFrame(conn, welcome) == nil && guest != nil {
		guest.serve(conn)
	}
}
