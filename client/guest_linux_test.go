package client_test

import (
	"context"
	"errors"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"capsule.example/capsule/client"
	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/orchestrator/host"
)

const declaration = `
capsule "hello" {
  image       = "echo"
  owner       = "alice"
  may_move_to = ["local", "west"]

  allow "Echo" {
    to = ["shop"]

    budget "calls" {
      limit = 202
      spend = 1
    }
  }
}
`

// Each call spends 1, so the budget is exact only if each happened once.
func TestRealGuestSpendsOnceOverAMoveAndARestart(t *testing.T) {
	dir := t.TempDir()
	t.Setenv(home.Variable, dir)
	o := orchestrator.Open(home.Home(dir))
	must(o.Keys.Generate("alice", ""))
	must(o.Keys.Generate("shop", ""))
	for _, name := range []string{"local", "west"} {
		t.Cleanup(func() { check(host.Stop(context.Background(), dir, name)) })
		must(host.Start(t.Context(), host.Config{Home: dir, Name: name}))
	}
	check(os.WriteFile(o.Home.Path("hello.hcl"), []byte(declaration), 0o600))
	plan := must(o.Plan(t.Context(), orchestrator.Source{Path: o.Home.Path("hello.hcl")}, nil, true))
	defer plan.Close()
	check(o.Apply(t.Context(), plan))

	// With no record to read again, only the old host can lead it to the new one.
	reference := must(records.SignReference(must(o.Records.Find("hello")), must(o.Keys.Private("alice"))))
	hello := must(client.OpenReference(reference, must(o.Keys.Private("shop"))))
	defer hello.Close()
	echo := func(text string, options ...client.Option) error {
		var result struct{ Text string }
		err := hello.Call(t.Context(), "Echo", map[string]string{"text": text}, &result, options...)
		if err == nil && result.Text != text {
			t.Errorf("%d bytes came back as %d others", len(text), len(result.Text))
		}
		return err
	}
	check(echo(strings.Repeat("é", 1<<19)))
	check(echo("once", client.WithID("first")))

	moved := make(chan struct{})
	var callers sync.WaitGroup
	for range 4 {
		callers.Go(func() {
			for i := range 50 {
				if i == 49 {
					<-moved
				}
				if err := echo("hi"); err != nil {
					t.Error(err)
				}
				select {
				case <-moved:
				case <-time.After(50 * time.Millisecond):
				}
			}
		})
	}
	_, err := o.Migrate(t.Context(), "hello", "west", orchestrator.Actor{Name: "alice"})
	close(moved)
	callers.Wait()
	check(err)

	check(host.Stop(t.Context(), dir, "west"))
	must(host.Start(t.Context(), host.Config{Home: dir, Name: "west"}))
	check(echo("once", client.WithID("first")))
	if err := echo("one too many"); !errors.Is(err, client.ErrDenied) {
		t.Errorf("past the budget: %v", err)
	}
}
