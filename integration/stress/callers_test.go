//go:build linux

package stress

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

const (
	// crowd is past the sessions of both a guest and its hub, and most is just
	// within a guest's, so that no pest is evicted before it has done its worst.
	crowd, most = 100, 44
	// medium is the largest text that does not make a message large.
	medium = 16<<10 - 100
	// stall is longer than a guest waits for a caller.
	stall = 15 * time.Second
)

func text(size int) string { return strings.Repeat("x", size) }

// unread makes calls without end, and reads no answer.
func unread(first int, method string, args ...string) func(*pest, func()) {
	return func(p *pest, struck func()) {
		p.greet(0).call(first, method, args...)
		if p.err == nil {
			_, p.err = p.Read(make([]byte, 1))
		}
		struck()
		p.call(200, method, args...).linger(stall)
	}
}

// flood makes requests as fast as they are taken, and reads the answers.
func flood(op string, body []byte) func(*pest, func()) {
	return func(p *pest, struck func()) {
		const atOnce, times = 8, 200
		p.greet(0)
		for range times {
			p.ask(atOnce, op, body)
			for range atOnce {
				_ = p.hear()
				struck()
			}
		}
	}
}

func callOf(method string, args map[string]string) []byte {
	return wire.Encode(wire.Call{Method: method, Args: args})
}

func attacks() []attack {
	mebibyte, bloat := text(1<<20), [][]byte{}
	for range 4 {
		bloat = append(bloat, wire.Encode(bloatedStatements(harness.NewKey())))
	}
	return []attack{
		{"silent connections", crowd, false, func(p *pest, struck func()) {
			struck()
			p.drain()
		}},
		{"silent sessions and more connections", crowd, false, func(p *pest, struck func()) {
			struck()
			p.greet(0).drain()
		}},
		{"handshakes with long certificates", most, false, func(p *pest, struck func()) {
			p.greet(250 << 10)
			struck()
			p.drain()
		}},
		{"the longest statements", most, false, func(p *pest, struck func()) {
			_ = p.greet(0).ask(1, string(wire.OpPresent), bloat[int(p.key[0])%len(bloat)]).hear()
			struck()
			p.call(1, "Count").drain()
		}},
		{"calls with thousands of arguments", most, false, flood(string(wire.OpCall), callOf("Count", manyNames[string](4000)))},
		{"transfers with thousands of budgets", most, false, flood(string(wire.OpBegin), wire.Encode(wire.Begin{Purpose: wire.Share, Budgets: manyNames[policies.Number](4000)}))},
		{"a flood of quotes", most, false, flood(string(wire.OpAttest), wire.Encode(wire.ID{}))},
		{"large frames that trickle in behind full windows", most, false, func(p *pest, struck func()) {
			p.greet(0).announce(wire.MaxRequest).write(make([]byte, 96<<10))
			struck()
			p.trickle()
		}},
		{"allowed: many sessions", crowd, true, func(p *pest, struck func()) {
			struck()
			p.greet(0).call(1, "Count").drain()
		}},
		{"allowed: large requests and answers", most, true, func(p *pest, struck func()) {
			p.greet(0).call(1, "Count")
			_ = p.hear()
			struck()
			_ = p.call(1, "Echo", "text", mebibyte).hear()
		}},
		{"allowed: a flood of updates", most, true, flood(string(wire.OpCall), callOf("Put", map[string]string{"key": "pest", "text": text(medium)}))},
		{"allowed: unread medium answers", most, true, unread(64, "Repeat", "n", fmt.Sprint(medium))},
		{"allowed: unread large answers between small ones", most, true, func(p *pest, struck func()) {
			_ = p.greet(0).call(1, "Repeat", "n", "1").hear()
			p.call(1, "Repeat", "n", fmt.Sprint(1<<20))
			struck()
			p.linger(stall)
		}},
	}
}

// fill stores texts until the capsule is at its limit, and then makes a little room.
func fill(t *testing.T, conn *session.Conn) (rows int) {
	t.Helper()
	const size = 100 << 10
	mustCall(t, conn, "Put", "key", "pest", "text", text(medium))
	for ; ; rows++ {
		_, err := call(t.Context(), conn, "", "Put", "key", fmt.Sprint(rows), "text", fmt.Sprint(rows, text(size)))
		if wire.CodeOf(err) == wire.Limit && rows*size > 5<<20-size {
			mustCall(t, conn, "Put", "key", fmt.Sprint(rows-1), "text", "")
			return rows - 1
		}
		if err != nil || rows*size > 6<<20 {
			t.Fatalf("row %d: %v", rows, err)
		}
	}
}

// sameGuests returns a check that no guest of the home has ended or begun since.
func sameGuests(h *harness.Home, name string) func(t *testing.T) {
	before := pidsOf(h, "qemu")
	return func(t *testing.T) {
		t.Helper()
		if now := pidsOf(h, "qemu"); len(now) == 0 || !slices.Equal(now, before) {
			before = now
			t.Errorf("the guest did not survive:\n%s", h.In(t).Run("logs", name).Stdout)
		}
	}
}

// A guest of 32 MiB that is at its state limit bears each attack, and meanwhile
// gives a new session of a well-behaved caller all that it asks for.
func TestHostileCallers(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop", "pest")
	h.StartHost("local", "--idle=3600")
	h.Apply(strings.ReplaceAll(tallyCapsule(t, h, ""), `["shop"]`, `["shop", "pest"]`))
	good, hostile := reach(h, "tally", h.Key("shop")), reach(h, "tally", h.Key("pest"))
	first := session.New(good)
	fill(t, first)
	first.Close()
	survived := sameGuests(h, "tally")

	t.Run("refusals", func(t *testing.T) {
		testRefusals(t, hostile)
		survived(t)
	})
	for _, a := range attacks() {
		t.Run(a.name, func(t *testing.T) {
			defer survived(t)
			defer a.launch(t.Context(), hostile)()
			began, conn := time.Now(), connect(t, good)
			before := mustCall(t, conn, "Count").N
			if after := mustCall(t, conn, "Add").N; after != before+1 {
				t.Errorf("the count went from %d to %d", before, after)
			}
			small := time.Since(began)
			if got := mustCall(t, conn, "Echo", "text", text(100<<10)).Text; len(got) != 100<<10 {
				t.Errorf("%d bytes came back", len(got))
			}
			t.Logf("a session and two calls took %v, and with a large one %v; %d KiB are live", small, time.Since(began), mustCall(t, conn, "Memory").N>>10)
		})
	}
}

func testRefusals(t *testing.T, config session.Config) {
	dial := func() *pest { return dialPest(t.Context(), config) }
	present := func(files [][]byte) error {
		return dial().greet(0).ask(1, string(wire.OpPresent), wire.Encode(files)).hear()
	}
	bloat := bloatedStatements(config.Key)
	check(t, present(bloat))
	for name, err := range map[string]error{
		"a frame past the limit, before any of it is sent": dial().greet(0).announce(wire.MaxRequest + 1).hear(),
		"too many statements":                              present(make([][]byte, wire.MaxStatements+1)),
		"too long statements":                              present(append(bloat, bloat[0])),
		"a long id":                                        dial().greet(0).ask(1, string(wire.OpCall), wire.Encode(wire.Call{Method: "Add", ID: text(wire.MaxCallID + 1)})).hear(),
	} {
		if wire.CodeOf(err) != wire.Limit {
			t.Errorf("%s: got %v", name, err)
		}
	}
	if dial().greet(20<<10).err == nil {
		t.Error("a handshake of 20 KiB was finished")
	}

	// Each is hung up on, and not only once it counts as idle.
	const beforeIdle = 110 * time.Second
	var slow sync.WaitGroup
	for name, p := range map[string]*pest{
		"no handshake":       dial(),
		"half a handshake":   dial().write([]byte{22, 3, 1, 2, 0, 1}),
		"half a length":      dial().greet(0).write([]byte{0, 0}),
		"a frame that drips": dial().greet(0).announce(medium),
	} {
		check(t, p.err)
		check(t, p.SetReadDeadline(time.Now().Add(beforeIdle)))
		if dripper := *p; name == "a frame that drips" {
			slow.Go(dripper.trickle)
		}
		slow.Go(func() {
			defer p.Close()
			if p.drain(); isTimeout(p.err) {
				t.Errorf("%s: the connection stayed open", name)
			}
		})
	}
	slow.Wait()
}
