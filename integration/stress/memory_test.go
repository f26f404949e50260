//go:build linux

package stress

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/localca"
	"capsule.example/capsule/runtime/wire"
)

func TestEightOfTheLargestRepliesAtOnce(t *testing.T) {
	t.Parallel()
	const calls, largest = 8, 1 << 20
	bodies := map[string]string{
		// Quotes double in JSON, and escapes make the search for an echo copy the body.
		"/quotes":   strings.Repeat(`"`, largest-8) + "A%252541",
		"/controls": strings.Repeat("\x01", largest),
	}
	var arrived sync.WaitGroup
	identity := harness.Must(localca.New())
	origin := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		arrived.Done()
		arrived.Wait()
		_, _ = io.WriteString(w, bodies[r.URL.Path])
	}))
	origin.TLS = harness.Must(identity.ServerConfig())
	origin.StartTLS()
	t.Cleanup(origin.CloseClientConnections)
	t.Cleanup(func() { origin.Listener.Close() })

	h := harness.NewHome(t, "alice", "shop")
	h.StartHost("local")
	h.Apply(fmt.Sprintf(`
capsule "api" {
  image  = "access"
  owner  = "alice"
  egress = [%q]
  data   = { bearer = "token-7f3a91c2", origin = { url = %q, ca = %q } }
  allow "Request" {
    to = ["shop"]
  }
}
`, origin.Listener.Addr(), origin.URL, identity.CA))
	survived := sameGuests(h, "api")
	for path, want := range map[string]string{"/quotes": bodies["/quotes"], "/controls": ""} {
		arrived.Add(calls)
		var callers sync.WaitGroup
		for range calls {
			conn := connect(t, reach(h, "api", h.Key("shop")))
			callers.Go(func() {
				if got, err := call(t.Context(), conn, "", "Request", "method", "GET", "path", path); err != nil || got.Body != want {
					t.Errorf("%s: got %d bytes, %v", path, len(got.Body), err)
				}
			})
		}
		callers.Wait()
		if survived(t); t.Failed() {
			return
		}
	}
}

func TestAFullGuestAnswersMovesAndRewinds(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop")
	h.StartHost("local")
	h.StartHost("west")
	h.Apply(tallyCapsule(t, h, `may_move_to = ["west"]`))
	conn := connect(t, reach(h, "tally", h.Key("shop")))
	rows := fill(t, conn)
	h.OK("migrate", "tally", "--to", "west", "--as", "alice")
	mustCall(t, conn, "Count")
	h.OK("snapshot", "tally", "-o", "full")
	mustCall(t, conn, "Put", "key", "0", "text", "later")
	h.OK("restore", "tally", "full", "--rewind", "--as", "alice")
	for row := range rows {
		if got := mustCall(t, conn, "Get", "key", fmt.Sprint(row)).Text; got != fmt.Sprint(row, text(100<<10)) {
			t.Fatalf("row %d is %.20q, of %d bytes", row, got, len(got))
		}
	}

	const largest = wire.MaxResponse - 2<<10
	for range 2 {
		if got := mustCall(t, conn, "Repeat", "n", fmt.Sprint(largest)).Text; len(got) != largest {
			t.Errorf("%d bytes came back", len(got))
		}
	}
	if _, err := call(t.Context(), conn, "", "Repeat", "n", fmt.Sprint(wire.MaxResponse)); wire.CodeOf(err) != wire.Limit {
		t.Errorf("an answer past the limit: %v", err)
	}
	for _, name := range []string{"local", "west"} {
		if log := hostLog(h.Host(name)); strings.Contains(log, "crashed") {
			t.Errorf("a guest on %s crashed:\n%s", name, log)
		}
	}
}
