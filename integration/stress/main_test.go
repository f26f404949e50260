//go:build linux

// Package stress tests real hosts and guests under kills, cut links, hostile
// callers and numbers. The long forms are behind flags:
//
//	go test ./integration/stress -timeout 1h -run Kills -kills 200
//	go test ./integration/stress -timeout 1h -run ManyGuests -guests 100 -v
//	go test ./integration/stress -timeout 1h -run ManyCapsules -capsules 10000 -v
package stress

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/policies"
)

func TestMain(m *testing.M) { os.Exit(harness.Main(m)) }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

const addBudget = 1_000_000

// tallyCapsule lets shop call the layer in testdata/tally. More goes into its block.
func tallyCapsule(t *testing.T, h *harness.Home, more string) string {
	h.OK("init", "--layer", "tally")
	check(t, os.Remove(h.Path("tally/layer_test.go")))
	h.Write("tally/layer.go", string(harness.Must(os.ReadFile(filepath.Join("testdata", "tally", "layer.go")))))
	block := fmt.Sprintf(`
capsule "tally" {
  image = "./tally"
  owner = "alice"
  %s
  allow "Add" {
    to = ["shop"]
    budget "adds" {
      limit = %d
      spend = 1
    }
  }
`, more, addBudget)
	for _, method := range []string{"Count", "Put", "Get", "Echo", "Repeat", "Memory"} {
		block += fmt.Sprintf("  allow %q {\n    to = [\"shop\"]\n  }\n", method)
	}
	return block + "}\n"
}

func echoCapsule(name string) string {
	return fmt.Sprintf("capsule %q {\n  image = \"echo\"\n  owner = \"alice\"\n  allow \"Echo\" {\n    to = [\"shop\"]\n  }\n}\n", name)
}

// reach is how key gets to a capsule, with all the patience of the tests.
func reach(h *harness.Home, name string, key ed25519.PrivateKey) session.Config {
	record := h.Record(name)
	return session.Config{Capsule: hubapi.Ref{Owner: record.Owner, ID: record.ID}, Address: record.Address, Key: key, RetryFor: harness.Patience}
}

func connect(t testing.TB, config session.Config) *session.Conn {
	conn := session.New(config)
	t.Cleanup(func() { conn.Close() })
	return conn
}

// answer has the fields of every result that the tests read.
type answer struct {
	N                        int
	Text, Confirmation, Body string
}

// call takes pairs of an argument's name and text. An empty id is made up.
func call(ctx context.Context, conn *session.Conn, id, method string, args ...string) (a answer, err error) {
	result, err := conn.Call(ctx, session.Call{Method: method, ID: id, Text: pairs(args)})
	if err == nil {
		err = json.Unmarshal(result, &a)
	}
	return a, err
}

func pairs(args []string) map[string]string {
	text := map[string]string{}
	for i := 0; i < len(args); i += 2 {
		text[args[i]] = args[i+1]
	}
	return text
}

func mustCall(t testing.TB, conn *session.Conn, method string, args ...string) answer {
	t.Helper()
	a, err := call(t.Context(), conn, "", method, args...)
	check(t, err)
	return a
}

// left returns what remains of a capsule's only budget.
func left(h *harness.Home, name string) policies.Number {
	return harness.JSON[orchestrator.Status](h.OK("status", name, "--json")).Budgets[0].Left
}

// logged returns the outcome of each call of method in the verified audit log, by id.
func logged(t *testing.T, h *harness.Home, name, method string) map[string]string {
	t.Helper()
	outcomes := map[string]string{}
	for _, event := range harness.JSON[[]orchestrator.Event](h.OK("audit", name, "--json")) {
		if event.What != method {
			continue
		}
		if outcomes[event.ID] != "" {
			t.Errorf("the call %s is in the log twice", event.ID)
		}
		outcomes[event.ID] = event.Outcome
	}
	return outcomes
}

func operate(t testing.TB, h *harness.Home, host harness.Host) *hubapi.Control {
	control, err := hubapi.Connect(t.Context(), nil, host.Address, &host.Machine, h.Key(""))
	check(t, err)
	t.Cleanup(func() { control.Close() })
	return control
}

func hostLog(host harness.Host) string { return string(harness.Must(os.ReadFile(host.LogFile))) }
