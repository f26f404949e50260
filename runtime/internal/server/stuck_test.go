package server

import (
	"context"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/wire"
)

// pingDuring runs a proxy method whose origin is silent for 10 minutes, and
// returns how long a ping takes that comes 5 minutes after its start.
func pingDuring(t *testing.T, method func(origin net.Conn)) time.Duration {
	runs, handlers := &methodRuns{runs: map[*methodRun]struct{}{}}, wire.Handlers{}
	runs.handle(handlers, heldGuest{})
	bound := &program.Bound{Run: func(env *program.Env) ([]byte, error) {
		origin, err := env.Connect("origin.invalid:1")
		method(origin)
		return nil, err
	}}
	runs.track(bound, &methodRun{})
	near, far := net.Pipe()
	time.AfterFunc(10*time.Minute, func() { far.Close() })
	go func() { _, _ = bound.Run(&program.Env{Dial: func(string) (net.Conn, error) { return near, nil }}) }()
	time.Sleep(5 * time.Minute)
	began := time.Now()
	if _, err := wire.OpPing.Do(t.Context(), handlers, wire.None{}); err != nil {
		t.Fatal(err)
	}
	defer time.Sleep(time.Hour)
	return time.Since(began)
}

func TestAPingWaitsOnlyForAProxyMethodThatWaitsForNoOrigin(t *testing.T) {
	for name, c := range map[string]struct {
		method func(net.Conn)
		stuck  bool
	}{
		"a slow origin": {func(origin net.Conn) { _, _ = origin.Read(make([]byte, 1)) }, false},
		"blocked":       {func(net.Conn) { time.Sleep(10 * time.Minute) }, true},
		"reading a dead connection for ever": {func(origin net.Conn) {
			for origin.Close(); time.Now().Minute() < 10; time.Sleep(time.Second) {
				_, _ = origin.Read(make([]byte, 1))
			}
		}, true},
	} {
		synctest.Test(t, func(t *testing.T) {
			if took := pingDuring(t, c.method); (took > time.Minute) != c.stuck {
				t.Errorf("%s: the ping took %v", name, took)
			}
		})
	}
}

// heldGuest has its lock held for a time, perhaps to ask its time source.
type heldGuest struct {
	held time.Duration
	asks bool
}

func (g heldGuest) AwaitLock()     { time.Sleep(g.held) }
func (g heldGuest) AsksTime() bool { return g.asks }

func TestAPingWaitsForWhatIsUnderWayAndNoLonger(t *testing.T) {
	for name, c := range map[string]struct {
		guest       heldGuest
		query, want time.Duration
	}{
		"queries that follow each other": {query: 3 * time.Second, want: 2 * time.Second},
		"a stuck query":                  {query: time.Minute, want: 59 * time.Second},
		"a lock that is held":            {guest: heldGuest{held: time.Minute}, want: time.Minute},
		"a slow time source":             {guest: heldGuest{held: time.Minute, asks: true}},
	} {
		synctest.Test(t, func(t *testing.T) {
			runs := &methodRuns{runs: map[*methodRun]struct{}{}}
			go func() {
				for range 5 {
					end := runs.begin(&methodRun{})
					time.Sleep(c.query)
					end()
				}
			}()
			time.Sleep(time.Second)
			began := time.Now()
			runs.ping(c.guest)
			if took := time.Since(began); took < c.want || took > c.want+stallPoll {
				t.Errorf("%s: the ping took %v", name, took)
			}
			time.Sleep(time.Hour)
		})
	}
}

// replacedHub is frozen for a minute with the first request in hand.
type replacedHub struct {
	Transport
	dials int
}

func (h *replacedHub) Dial(uint32) (net.Conn, error) {
	near, far := net.Pipe()
	if h.dials++; h.dials == 1 {
		time.AfterFunc(time.Minute, func() { far.Close() })
		return near, nil
	}
	handlers := wire.Handlers{}
	wire.OpWrite.Handle(handlers, func(context.Context, wire.Write) (wire.Room, error) { return wire.Room{}, nil })
	go func() { _ = hosting.Serve(context.Background(), far, handlers, wire.MaxRequest) }()
	return near, nil
}

func TestAWriteOutlastsAFrozenHub(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link := &hubLink{transport: &replacedHub{}}
		if _, err := wire.OpWrite.Do(t.Context(), link, wire.Write{}); err != nil {
			t.Fatal(err)
		}
		link.stream.Close()
	})
}
