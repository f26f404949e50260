package base_test

import (
	"context"
	"encoding/pem"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"capsule.example/capsule/runtime/wire"
)

const januaryRule = `alice says CanInvoke(Echo, shop) if Between(now, "2030-01-15", "2030-01-31").`

func (n *node) echo() error { return errOf(call(n.as(shop), "Echo", args{"text": "hi"})) }

func day(month time.Month, number int) time.Time {
	return time.Date(2030, month, number, 12, 0, 0, 0, time.UTC)
}

func TestTimeNeverRunsBackwards(t *testing.T) {
	w, n := start(t, januaryRule)
	w.now = day(time.February, 1)
	wantError(t, n.echo(), wire.Denied, "denied")
	w.now = day(time.January, 20)
	wantError(t, n.echo(), wire.Denied, "denied")
	n.crash()
	wantError(t, n.echo(), wire.Denied, "denied")
	wantError(t, n.moveTo(west, wire.Begin{Purpose: wire.Migrate}).echo(), wire.Denied, "denied")
}

func TestPeriodsRenewBudgets(t *testing.T) {
	w, n := start(t, `alice says CanInvoke(Pay, shop, $a) state monthly = 10 spend $a per month.`)
	check(t, n.pay("10", "a"))
	w.now = day(time.February, 1)
	check(t, n.pay("10", "b"))
	n.crash()
	for _, w.now = range []time.Time{day(time.January, 20), day(time.February, 2)} {
		wantError(t, n.pay("1", "c"), wire.Denied, "0 left")
	}
}

func TestExpiryErases(t *testing.T) {
	for _, hub := range []fault{noFault, refuse} {
		w, s := newWorld(t), settings(hosts+januaryRule)
		s.Declaration.Expires = day(time.January, 25).Unix()
		n := w.install(alice, s)
		w.now = day(time.January, 20)
		check(t, n.echo())
		old, stored := must(n.snapshot())(t), n.disk

		w.now = day(time.January, 25)
		w.failNext(atWrite, hub)
		wantError(t, n.echo(), wire.NotFound, "expired")

		w.now = day(time.January, 20)
		n.crash()
		n.disk = stored
		if n.echo() == nil || errOf(n.restore(old)) == nil {
			t.Fatal("an expired capsule came back")
		}
	}
}

// timeServer is an HTTPS server whose clock the test sets.
type timeServer struct {
	mu     sync.Mutex
	date   time.Time
	header http.Header
	// delay runs while a request is under way.
	delay func()
}

func (s *timeServer) set(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *timeServer) ServeHTTP(response http.ResponseWriter, _ *http.Request) {
	s.set(func() {
		for name, values := range s.header {
			response.Header()[name] = values
		}
		response.Header().Set("Date", s.date.Format(http.TimeFormat))
		if s.delay != nil {
			s.delay()
		}
	})
}

// settledConn orders what the server's goroutine did before what the guest does next.
type settledConn struct {
	net.Conn
	server *timeServer
}

func (c settledConn) Read(into []byte) (int, error) {
	defer c.server.set(func() {})
	return c.Conn.Read(into)
}

func (c settledConn) Write(data []byte) (int, error) {
	c.server.set(func() {})
	return c.Conn.Write(data)
}

func TestTimeSource(t *testing.T) {
	clock := &timeServer{date: day(time.January, 20)}
	server := httptest.NewUnstartedServer(clock)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	w, s := newWorld(t), settings(hosts+januaryRule)
	w.dial = func(string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(context.Background(), "tcp", server.Listener.Addr().String())
		return settledConn{conn, clock}, err
	}
	// The certificate of httptest is for example.com, which is never dialled.
	source := wire.TimeSource{
		Address: "example.com:443", MaxDelayMillis: 60_000,
		CA: string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})),
	}
	s.Declaration.TimeSource = &source
	w.now = day(time.December, 1)
	n := w.install(alice, s)
	check(t, n.echo())

	refused := func(reason string, change func()) {
		t.Helper()
		clock.set(change)
		n.crash()
		wantError(t, n.echo(), wire.Unavailable, reason)
		clock.set(func() { clock.header, clock.delay = nil, nil })
	}
	refused("took longer", func() { clock.delay = func() { w.now = w.now.Add(2 * time.Minute) } })
	refused("cache", func() { clock.header = http.Header{"Age": {"30"}} })
	refused("certificate", func() { clock.date = clock.date.AddDate(100, 0, 0) })

	// The owner can still mend her declaration.
	source.Address = "other.test:443"
	must(wire.OpUpdate.Do(impatient, n.as(alice), s))(t)
	refused("certificate", func() { clock.date = day(time.January, 20) })
	source.Address = "example.com:443"
	must(wire.OpUpdate.Do(impatient, n.as(alice), s))(t)
	check(t, n.echo())

	clock.set(func() { clock.date = day(time.February, 1) })
	w.now = w.now.Add(2 * time.Minute)
	wantError(t, n.echo(), wire.Denied, "denied")
}
