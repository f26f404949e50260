package session_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/session"
	fake "capsule.example/capsule/internal/session/sessiontest"
	"capsule.example/capsule/runtime/wire"
)

var boxID = wire.ID{1}

func configFor(hub *fake.Hub) session.Config {
	return session.Config{
		Capsule: hubapi.Ref{Owner: fake.Public("alice"), ID: boxID},
		Address: hub.Address, Key: fake.Private("shop"), RetryFor: time.Minute,
	}
}

func connect(t *testing.T, config session.Config) *session.Conn {
	conn := session.New(config)
	t.Cleanup(func() { conn.Close() })
	return conn
}

func box(t *testing.T) (*fake.Guest, *fake.Hub) {
	guest := fake.NewGuest("alice", boxID)
	return guest, fake.NewHub(t, guest)
}

func call(method, text string) session.Call {
	return session.Call{Method: method, Text: map[string]string{"text": text}}
}

func wantCode(t *testing.T, err error, code wire.Code) {
	t.Helper()
	if wire.CodeOf(err) != code {
		t.Fatalf("got code %q (%v), want %q", wire.CodeOf(err), err, code)
	}
}

// script gives the first requests these fates, and answers the rest.
func script(fates ...fake.Fate) func(int, fake.Request) fake.Fate {
	return func(number int, _ fake.Request) fake.Fate {
		if number < len(fates) {
			return fates[number]
		}
		return fake.Answer
	}
}

func TestImpostorIsSentNothing(t *testing.T) {
	inHerName := fake.NewGuest("hub", boxID)
	inHerName.Greeting.Chain.Owner = fake.Public("alice")
	stolenChain := fake.NewGuest("alice", boxID)
	stolenChain.Key = fake.Private("hub")
	forgedMove := fake.NewGuest("alice", boxID)
	forgedMove.Key = fake.Private("hub")
	noChain := fake.NewGuest("alice", boxID)
	noChain.Greeting.Chain.Links = nil
	for name, guest := range map[string]*fake.Guest{
		"set up by the hub in her name": inHerName,
		"another owner's, same id":      fake.NewGuest("mallory", boxID),
		"another of hers":               fake.NewGuest("alice", wire.ID{2}),
		"her chain, another key":        stolenChain,
		"a move that the hub signed":    forgedMove.Migrated(),
		"no chain":                      noChain,
	} {
		t.Run(name, func(t *testing.T) {
			_, err := connect(t, configFor(fake.NewHub(t, guest))).Call(t.Context(), call("Write", "secret"))
			wantCode(t, err, wire.Untrusted)
			if got := guest.Requests(); len(got) > 0 {
				t.Errorf("the impostor received %v", got)
			}
		})
	}
}

// flipper alters one byte of what it reads.
type flipper struct {
	net.Conn
	at int
}

func (f *flipper) Read(p []byte) (int, error) {
	n, err := f.Conn.Read(p)
	if 0 <= f.at && f.at < n {
		p[f.at] ^= 1
	}
	f.at -= n
	return n, err
}

func TestAlteredHandshakeIsUntrusted(t *testing.T) {
	_, hub := box(t)
	config := configFor(hub)
	config.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		return &flipper{conn, 30}, err // within the server's random
	}
	_, err := session.Open(t.Context(), config)
	wantCode(t, err, wire.Untrusted)
}

func TestHubsTextAndCodeAreNotBelieved(t *testing.T) {
	_, hub := box(t)
	hub.Refuse(wire.Errorf(wire.Denied, "denied\x1b[2J\nby policy"))
	_, err := session.Open(t.Context(), configFor(hub))
	if wantCode(t, err, wire.Failed); strings.ContainsAny(err.Error(), "\x1b\n") {
		t.Errorf("control characters in %q", err)
	}
}

func TestSentIsToldFromNeverSent(t *testing.T) {
	guest, hub := box(t)
	guest.Fate = script(fake.HangUp)
	s, err := session.Open(t.Context(), configFor(hub))
	wantCode(t, err, "")
	defer s.Close()
	if s.Identity().Machine != fake.Public("east") || len(s.Chain().Links) != 1 || s.Manifest().Layer != "fake" {
		t.Errorf("identity %v, manifest %v", s.Identity(), s.Manifest())
	}
	_, err = wire.OpDestroy.Do(t.Context(), s, wire.None{})
	wantCode(t, err, wire.Unknown)
	_, err = wire.OpDestroy.Do(t.Context(), s, wire.None{})
	wantCode(t, err, wire.Unavailable)
}

func TestConcurrentCallsShareASessionAndKeepTheirStatements(t *testing.T) {
	guest, hub := box(t)
	conn := connect(t, configFor(hub))
	var callers sync.WaitGroup
	for i := range 300 {
		callers.Go(func() {
			c := call("Write", fmt.Sprint(i))
			if i%3 == 0 {
				c.Statements = [][]byte{fmt.Append(nil, i)}
			}
			if result, err := conn.Call(t.Context(), c); err != nil || string(result) != fmt.Sprintf(`{"text":"%d"}`, i) {
				t.Errorf("call %d gave %s, %v", i, result, err)
			}
		})
	}
	callers.Wait()
	with := 0
	for _, request := range guest.Requests() {
		if with += len(request.Statements); len(request.Statements) > 0 && string(request.Statements[0]) != request.Args["text"] {
			t.Errorf("call %s was judged with statement %s", request.Args["text"], request.Statements[0])
		}
	}
	if with != 100 || hub.Openings() != 1 {
		t.Errorf("%d calls with statements over %d sessions", with, hub.Openings())
	}
}

func TestCancelledCallLeavesTheSessionToOthers(t *testing.T) {
	guest, hub := box(t)
	ctx, cancel := context.WithCancel(t.Context())
	guest.Fate = func(number int, _ fake.Request) fake.Fate {
		cancel()
		return script(fake.Silence)(number, fake.Request{})
	}
	conn := connect(t, configFor(hub))
	_, err := conn.Call(ctx, call("Write", "a"))
	if wantCode(t, err, wire.Unknown); !errors.Is(err, context.Canceled) {
		t.Errorf("%v does not match the context's error", err)
	}
	_, err = conn.Call(ctx, call("Write", "never sent"))
	wantCode(t, err, wire.Unavailable)
	_, err = conn.Call(t.Context(), call("Write", "b"))
	if wantCode(t, err, ""); hub.Openings() != 1 || len(guest.Requests()) != 2 {
		t.Errorf("%d sessions, requests %v", hub.Openings(), guest.Requests())
	}
}

func TestCloseFailsCallsUnderWay(t *testing.T) {
	guest, hub := box(t)
	conn := connect(t, configFor(hub))
	guest.Fate = func(int, fake.Request) fake.Fate {
		conn.Close()
		return fake.Silence
	}
	_, err := conn.Call(t.Context(), call("Write", "a"))
	wantCode(t, err, wire.Unknown)
	_, err = conn.Call(t.Context(), call("Write", "b"))
	wantCode(t, err, wire.Unavailable)
}

func TestSilentHostIsGivenUpOn(t *testing.T) {
	guest, hub := box(t)
	guest.Fate = script(fake.Silence)
	config := configFor(hub)
	config.Silence = 300 * time.Millisecond
	_, err := connect(t, config).Call(t.Context(), call("Write", "a"))
	if wantCode(t, err, ""); hub.Openings() < 2 {
		t.Error("the silent session was kept")
	}
}

func TestMoveIsFollowedWithIDAndStatements(t *testing.T) {
	source, east := box(t)
	target := source.Migrated()
	west := fake.NewHub(t, target)
	source.Fate = func(int, fake.Request) fake.Fate {
		east.Forward(west.Address)
		return fake.Refuse(wire.Moved)
	}
	var moves []hubapi.Location
	config := configFor(east)
	config.Statements = [][]byte{[]byte("granted")}
	config.Moved = func(to hubapi.Location) { moves = append(moves, to) }
	_, err := connect(t, config).Call(t.Context(), call("Write", "a"))
	wantCode(t, err, "")
	first, second := source.Requests()[0], target.Requests()[0]
	if first.ID == "" || first.ID != second.ID || len(second.Statements) != 1 {
		t.Errorf("sent %+v, then %+v", first, second)
	}
	if !slices.Equal(moves, []hubapi.Location{{Address: west.Address, Machine: fake.Public("west")}}) {
		t.Errorf("reported %v", moves)
	}
}

func TestForwardingIsCheckedAndBounded(t *testing.T) {
	_, hub := box(t)
	config := configFor(hub)
	config.RetryFor = -1
	config.Moved = func(to hubapi.Location) { t.Errorf("reported a move to %v", to) }
	hub.Forward(hub.Address)
	_, err := connect(t, config).Call(t.Context(), call("Write", "a"))
	if wantCode(t, err, wire.Unavailable); hub.Openings() != 16 {
		t.Errorf("followed %d hops", hub.Openings())
	}
	hub.Forward(fake.NewHub(t, fake.NewGuest("mallory", boxID)).Address)
	_, err = connect(t, config).Call(t.Context(), call("Write", "a"))
	wantCode(t, err, wire.Untrusted)
}

func TestDeadAddressFailsAtOnceUnlessLocated(t *testing.T) {
	_, hub := box(t)
	config, dials := configFor(hub), 0
	config.Address = "gone.invalid:1"
	config.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		if dials++; address != hub.Address {
			return nil, errors.New("refused")
		}
		return new(net.Dialer).DialContext(ctx, network, address)
	}
	_, err := connect(t, config).Call(t.Context(), call("Write", "a"))
	if wantCode(t, err, wire.Unavailable); dials != 1 {
		t.Errorf("dialled %d times", dials)
	}
	config.Locate = func(context.Context) string { return hub.Address }
	_, err = connect(t, config).Call(t.Context(), call("Write", "a"))
	wantCode(t, err, "")
}

func TestOnlyReadingOperationsAreRepeatedAfterALoss(t *testing.T) {
	guest, hub := box(t)
	guest.Fate = script(fake.HangUp, fake.Answer, fake.Refuse(wire.Unavailable), fake.HangUp)
	conn := connect(t, configFor(hub))
	_, err := wire.OpStatus.Do(t.Context(), conn, wire.None{})
	wantCode(t, err, "")
	_, err = wire.OpGrant.Do(t.Context(), conn, "monthly")
	if wantCode(t, err, wire.Unknown); len(guest.Requests()) != 4 {
		t.Errorf("requests: %v", guest.Requests())
	}
}
