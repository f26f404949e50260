package hub

import (
	"context"
	"crypto/ed25519"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

var _ Launcher = (*control.Client)(nil)

// Alice and bob may install, bob two capsules. The stranger may not.
var operator, alice, bob, stranger = newKey(), newKey(), newKey(), newKey()

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func errOf[T any](_ T, err error) error { return err }

func wantError(t testing.TB, err error, code wire.Code, text string) {
	t.Helper()
	if wire.CodeOf(err) != code || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %q: %v; want %q: …%s…", wire.CodeOf(err), err, code, text)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(45 * time.Second); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatalf("it never happened that %s", what)
		}
	}
}

// site is a hub on loopback, with a fake launcher.
type site struct {
	testing.TB
	hub     *Hub
	fake    *fakeLauncher
	config  Config
	pace    pace
	address string
	// listener outlives the hub, as the launcher's does.
	listener *os.File
}

func newSite(t testing.TB, tweaks ...func(*site)) *site {
	machine, key := newKey(), newKey()
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	s := &site{
		TB: t, address: listener.Addr().String(), listener: must(listener.(*net.TCPListener).File()),
		fake: &fakeLauncher{machine: policies.KeyOf(machine), guests: map[wire.ID]*fakeGuest{}},
		pace: pace{tick: 10 * time.Millisecond, probation: time.Hour, unused: time.Hour},
	}
	s.config = Config{
		Dir: must(os.OpenRoot(t.TempDir())), Launcher: s.fake, Key: key,
		Certificate: wire.Sign(machine, hubapi.HubCertificate{Machine: s.fake.machine, Hub: policies.KeyOf(key)}),
		Allowed:     []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")},
		Limits:      Limits{MemoryMiB: 1 << 20, GuestMiB: 64, DiskBytes: 1 << 20, Idle: time.Hour},
		Standing: func(_ context.Context, key wire.Key) (Standing, error) {
			return map[wire.Key]Standing{
				policies.KeyOf(operator): {Operator: true},
				policies.KeyOf(alice):    {Installer: true},
				policies.KeyOf(bob):      {Installer: true, Capsules: 2},
			}[key], nil
		},
	}
	for _, tweak := range tweaks {
		tweak(s)
	}
	s.open()
	t.Cleanup(func() { check(t, errors.Join(s.hub.Close(), s.listener.Close(), s.config.Dir.Close())) })
	return s
}

func (s *site) open() {
	h, listener := must(open(s.config, s.pace)), must(net.FileListener(s.listener))
	s.hub = h
	h.spawn(func() { h.Serve(listener) })
}

func (s *site) restart() {
	check(s, s.hub.Close())
	s.open()
}

func (s *site) as(key ed25519.PrivateKey) *hubapi.Control {
	c := must(hubapi.Connect(s.Context(), nil, s.address, &s.fake.machine, key))
	s.Cleanup(func() { c.Close() })
	return c
}

// capsule is one that a test has installed.
type capsule struct {
	hubapi.Ref
	instance wire.ID
}

func (s *site) instanceOf(target hubapi.Target) wire.ID {
	return must(receiver{hub: s.hub, ticket: target.Ticket}.find()).ID
}

// prepare takes an install up to its decision, and returns the rest.
func (s *site) prepare(owner ed25519.PrivateKey, create hubapi.Create) (_ capsule, conclude func() error) {
	s.Helper()
	ctx, c := s.Context(), s.as(owner)
	if create.Purpose = wire.Install; create.Capsule == (hubapi.Ref{}) {
		create.Capsule = hubapi.Ref{Owner: policies.KeyOf(owner), ID: wire.NewID()}
	}
	target, err := c.Create(ctx, create)
	check(s, err)
	offer := must(wire.OpOffer.Do(ctx, c.Peer(target), wire.Hello{Purpose: wire.Install, Capsule: create.Capsule.ID}))
	must(wire.OpReceive.Do(ctx, c.Peer(target), wire.Parcel{Sealed: wire.Encode(wire.Chain{Owner: policies.KeyOf(owner)})}))
	link := wire.Sign(owner, wire.Link{
		Purpose: wire.Install, Capsule: create.Capsule.ID, Name: create.Name, Guest: offer.Guest, Measurement: create.Measurement, Machine: s.fake.machine,
	})
	return capsule{create.Capsule, s.instanceOf(target)}, func() error {
		return errOf(wire.OpConclude.Do(ctx, c.Peer(target), wire.Sign(owner, wire.Decision{Link: &link})))
	}
}

func (s *site) install(owner ed25519.PrivateKey, name string, egress ...string) capsule {
	s.Helper()
	c, conclude := s.prepare(owner, hubapi.Create{Name: name, Resources: hubapi.Resources{Egress: egress}})
	check(s, conclude())
	return c
}

// call sends a whole session, and checks that the guest's echo of it arrives.
func (s *site) call(c capsule, request string) error {
	conn, err := hubapi.OpenSession(s.Context(), nil, s.address, c.Ref)
	if err != nil {
		return err
	}
	defer conn.Close()
	_, writeErr := io.WriteString(conn, request)
	closeErr := conn.(*net.TCPConn).CloseWrite()
	answer, readErr := io.ReadAll(conn)
	if string(answer) != request {
		return errors.Join(errors.New("the answer is lost"), writeErr, closeErr, readErr)
	}
	return nil
}

func (s *site) guest(c capsule) fakeGuest {
	g, _ := s.fake.peek(c.instance)
	return g
}

func (s *site) exists(instance wire.ID) bool {
	_, exists := s.fake.peek(instance)
	return exists
}
