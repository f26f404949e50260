//go:build linux

package integration

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/gatewaysim"
	"capsule.example/capsule/internal/localca"
	"capsule.example/capsule/orchestrator"
)

// The exit codes.
const (
	failed    = 1
	invalid   = 2
	denied    = 3
	untrusted = 4
	pending   = 5
	unknown   = 6
	limit     = 7
)

func check(err error) { harness.Must(0, err) }

func example(t *testing.T, name string) string {
	return string(harness.Must(os.ReadFile(harness.Repository(t, "examples", name))))
}

// edit replaces pairs of old and new text, each of which must be there.
func edit(text string, pairs ...string) string {
	for i := 0; i < len(pairs); i += 2 {
		if !strings.Contains(text, pairs[i]) {
			panic(fmt.Sprintf("no %q in:\n%s", pairs[i], text))
		}
		text = strings.ReplaceAll(text, pairs[i], pairs[i+1])
	}
	return text
}

// onEast puts an example's capsules on the first shared host.
func onEast(declarations string) string {
	return edit(declarations, "\n  image ", "\n  host = \"east\"\n  image ")
}

// newOwner returns a home with the keys alice and shop, and the shared host east.
func newOwner(t *testing.T, moreKeys ...string) *harness.Home {
	return harness.NewHome(t, append([]string{"alice", "shop"}, moreKeys...)...).Use("east")
}

// echoCapsule lets shop call within a budget. More goes into its block.
func echoCapsule(name string, calls int, more string) string {
	return fmt.Sprintf(`
capsule %q {
  image = "echo"
  owner = "alice"
  host  = "east"
  allow "Echo" {
    to = ["shop"]
    budget "calls" {
      limit = %d
      spend = 1
    }
  }
  %s
}
`, name, calls, more)
}

func echo(h *harness.Home, name string, flags ...string) harness.Result {
	return h.Run(append([]string{"call", name, "Echo", "text=hi", "--as", "shop"}, flags...)...)
}

const greeting = "correct horse battery staple"

const notesCapsule = `
capsule "notes" {
  image = "./notes"
  owner = "alice"
  host  = "east"
  data  = { greeting = "` + greeting + `" }
  allow "Put" {
    to = ["shop"]
    budget "puts" {
      limit = 1000
      spend = 1
    }
  }
  allow "Echo" {
    to = ["shop"]
  }
}
`

// writeNotes makes the folder of the layer in testdata/notes, with some edits.
func writeNotes(h *harness.Home, edits ...string) {
	if _, err := os.Stat(h.Path("notes")); err != nil {
		h.OK("init", "--layer", "notes")
		check(os.Remove(h.Path("notes/layer_test.go")))
	}
	h.Write("notes/layer.go", edit(string(harness.Must(os.ReadFile("testdata/notes/layer.go"))), edits...))
}

func put(h *harness.Home, key, text string, flags ...string) harness.Result {
	return h.Run(append([]string{"call", "notes", "Put", "key=" + key, "text=" + text, "--as", "shop"}, flags...)...)
}

func note(h *harness.Home, key string) string {
	return harness.JSON[struct{ Text string }](h.OK("call", "notes", "Get", "key="+key, "--as", "alice")).Text
}

type inside struct {
	Version, Echoes int
	Greeting        string
	LiveBytes       int `json:"live_bytes"`
}

func inspect(h *harness.Home) inside {
	return harness.JSON[inside](h.OK("call", "notes", "Inspect", "--as", "alice"))
}

func status(h *harness.Home, name string) orchestrator.Status {
	return harness.JSON[orchestrator.Status](h.OK("status", name, "--json"))
}

func wantLeft(t *testing.T, h *harness.Home, name, budget, want string) {
	t.Helper()
	budgets := status(h, name).Budgets
	for _, b := range budgets {
		if b.Name == budget && b.Left.String() == want {
			return
		}
	}
	t.Errorf("want %s left of %s's budget %s: %+v", want, name, budget, budgets)
}

func want[T comparable](t *testing.T, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s: got %.300v, want %.300v", what, fmt.Sprint(got), fmt.Sprint(wanted))
	}
}

const (
	cardNumber  = "4556737586899855"
	merchantKey = "shop-key-7f3a91"
)

func newGateway(t *testing.T) *gatewaysim.Gateway {
	gateway := harness.Must(gatewaysim.Start(gatewaysim.Config{Merchants: map[string]string{"shop-account": merchantKey}}))
	t.Cleanup(func() { gateway.Close() })
	return gateway
}

// cardCapsule is examples/card.hcl on east, for a gateway at address. Its budget
// has no period, since a test may run over the end of a month.
func cardCapsule(t *testing.T, h *harness.Home, address, ca string) string {
	h.Env = append(h.Env, "CARD_NUMBER="+cardNumber)
	h.Write("gateway-ca.pem", ca)
	_, capsule, _ := strings.Cut(example(t, "card.hcl"), "\n}\n")
	return onEast(edit(capsule, "localhost:8443", address, `per   = "month"`, "", " per month", ""))
}

func charge(h *harness.Home, name, amount string, flags ...string) harness.Result {
	return h.Run(append([]string{"call", name, "Charge", "amount=" + amount, "merchant=shop-account", "key=" + merchantKey, "--as", "shop"}, flags...)...)
}

// serveTLS returns the HOST:PORT and the CA of an HTTPS server on loopback.
func serveTLS(t *testing.T, handler http.HandlerFunc) (address, ca string) {
	identity := harness.Must(localca.New())
	server := httptest.NewUnstartedServer(handler)
	server.TLS = harness.Must(identity.ServerConfig())
	server.StartTLS()
	t.Cleanup(server.Close)
	return server.Listener.Addr().String(), identity.CA
}

// holds reports whether data has secret: as it is, in hex, or in base64 at any offset.
func holds(data []byte, secret string) bool {
	forms := []string{secret, hex.EncodeToString([]byte(secret))}
	for skip := range 3 {
		whole := secret[skip:][:(len(secret)-skip)/3*3]
		forms = append(forms, base64.StdEncoding.EncodeToString([]byte(whole)), base64.URLEncoding.EncodeToString([]byte(whole)))
	}
	for _, form := range forms {
		if bytes.Contains(data, []byte(form)) {
			return true
		}
	}
	return false
}

// filesUnder reads every regular file in some folders.
func filesUnder(dirs ...string) map[string][]byte {
	files := map[string][]byte{}
	for _, dir := range dirs {
		_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				files[path], _ = os.ReadFile(path) // a running host may have removed it
			}
			return nil
		})
	}
	return files
}
