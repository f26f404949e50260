//go:build linux

package harness

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"encoding/json"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// Hub is a hostile hub in front of a real host. It has what a real one has: a
// certificate from the machine, and the means to run any guest there. It is
// honest until told otherwise.
type Hub struct {
	*Relay
	Host Host

	certificate wire.Signed[hubapi.HubCertificate]
	tls         *tls.Config
	operator    ed25519.PrivateKey
	seen        recording

	mu       sync.Mutex
	opening  func(*hubapi.Opening) *wire.Error
	handlers map[string]func(body []byte, honest wire.Peer) ([]byte, error)
	counts   map[string]int
}

// NewHub listens in front of host until the test ends.
func NewHub(t testing.TB, host Host) *Hub {
	t.Helper()
	var machine struct{ Value []byte }
	if err := json.Unmarshal(Must(os.ReadFile(filepath.Join(host.Dir, "machine.key"))), &machine); err != nil {
		t.Fatal(err)
	}
	key := NewKey()
	hub := &Hub{
		Relay: NewRelay(t, host.Address), Host: host,
		certificate: wire.Sign(ed25519.NewKeyFromSeed(machine.Value), hubapi.HubCertificate{Machine: host.Machine, Hub: policies.KeyOf(key)}),
		tls:         &tls.Config{Certificates: []tls.Certificate{hosting.Certificate(key)}, NextProtos: []string{hubapi.ControlALPN}, ClientAuth: tls.RequireAnyClientCert},
		operator:    Must(keyring.Open(home.Home(filepath.Dir(filepath.Dir(host.Dir)))).Operator()),
	}
	hub.Reform()
	return hub
}

// NewKey returns a key that no home knows.
func NewKey() ed25519.PrivateKey {
	_, key, _ := ed25519.GenerateKey(nil)
	return key
}

// Behind makes name stand, in this home, for host behind a hostile hub.
func (h *Home) Behind(name string, host Host) *Hub {
	h.t.Helper()
	hub := NewHub(h.t, host)
	h.OK("host", "add", name, hub.Address, host.Machine.String())
	h.t.Cleanup(func() {
		hub.Reform()
		h.sleepAll(hub.Address)
	})
	return hub
}

// Reform makes the hub honest again, and starts its counts anew.
func (hub *Hub) Reform() {
	hub.Meddle(hub.serve)
	hub.mu.Lock()
	defer hub.mu.Unlock()
	hub.opening, hub.counts = func(*hubapi.Opening) *wire.Error { return nil }, map[string]int{}
	hub.handlers = map[string]func([]byte, wire.Peer) ([]byte, error){}
}

// Count returns how often an operation was asked of the hub, or of a guest through it.
func (hub *Hub) Count(op string) int {
	hub.mu.Lock()
	defer hub.mu.Unlock()
	return hub.counts[op]
}

// Seen returns all that the hub relayed, and all that it read inside its own TLS.
func (hub *Hub) Seen() []byte { return append(hub.Recorded(), hub.seen.bytes()...) }

// OnOpening lets f change the first frame of each connection, or refuse it.
func (hub *Hub) OnOpening(f func(*hubapi.Opening) *wire.Error) {
	hub.mu.Lock()
	defer hub.mu.Unlock()
	hub.opening = f
}

// Intercept has f answer an operation of a hub, or of the target of a transfer.
// Honest is the real hub or target.
func Intercept[In, Out any](hub *Hub, op wire.Op[In, Out], f func(in In, honest wire.Peer) (Out, error)) {
	hub.mu.Lock()
	defer hub.mu.Unlock()
	hub.handlers[string(op)] = func(body []byte, honest wire.Peer) ([]byte, error) {
		out, err := f(Must(wire.Decode[In](body)), honest)
		if err != nil {
			return nil, err
		}
		return wire.Encode(out), nil
	}
}

// Control connects to the real hub as its operator.
func (hub *Hub) Control(t testing.TB) *hubapi.Control {
	t.Helper()
	control, err := hubapi.Connect(t.Context(), nil, hub.Host.Address, &hub.Host.Machine, hub.operator)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { control.Close() })
	return control
}

func (hub *Hub) serve(client, server net.Conn) {
	opening, err := wire.ReadFrame[hubapi.Opening](client, hubapi.MaxOpening)
	if err != nil {
		return
	}
	hub.mu.Lock()
	judge := hub.opening
	hub.mu.Unlock()
	ctx := context.Background()
	reuse := func(context.Context, string, string) (net.Conn, error) { return server, nil }
	switch refusal := judge(&opening); {
	case refusal != nil:
		_ = wire.WriteFrame(client, hubapi.Welcome{Error: refusal})
	case opening.Control:
		control, err := hubapi.Connect(ctx, reuse, hub.Host.Address, &hub.Host.Machine, hub.operator)
		if err == nil && wire.WriteFrame(client, hubapi.Welcome{Hub: &hub.certificate}) == nil {
			_ = hosting.Serve(ctx, tls.Server(client, hub.tls), meddling{hub, control}, hubapi.MaxRequest)
		}
	case opening.Ticket != nil:
		target, err := hubapi.OpenTarget(ctx, reuse, hubapi.Target{Host: hubapi.Location{Address: hub.Host.Address}, Ticket: *opening.Ticket})
		if wire.WriteFrame(client, hubapi.Welcome{Error: wire.AsError(err)}) == nil && err == nil {
			_ = hosting.Serve(ctx, client, meddling{hub, target}, hubapi.MaxRequest)
		}
	case wire.WriteFrame(server, opening) == nil:
		Splice(client, server)
	}
}

type meddling struct {
	hub    *Hub
	honest wire.Peer
}

func (m meddling) Do(ctx context.Context, op string, body []byte) (answer []byte, err error) {
	if control, ok := m.honest.(*hubapi.Control); ok && op == string(hubapi.OpRelay) {
		relay := Must(wire.Decode[hubapi.Relay](body))
		answer, err := meddling{m.hub, control.Peer(hubapi.Target{Ticket: relay.Ticket})}.Do(ctx, relay.Op, relay.Body)
		return wire.Encode(answer), err
	}
	m.hub.mu.Lock()
	m.hub.counts[op]++
	handle := m.hub.handlers[op]
	m.hub.mu.Unlock()
	if handle != nil {
		answer, err = handle(body, m.honest)
	} else {
		answer, err = m.honest.Do(ctx, op, body)
	}
	_, _ = m.hub.seen.Write(body)
	_, _ = m.hub.seen.Write(answer)
	return answer, err
}
