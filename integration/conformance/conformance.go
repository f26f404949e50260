// Package conformance is the suite that every way of running guests must pass.
// It drives a capsule binary as a user would.
package conformance

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
)

// Host is one way to start a host.
type Host struct {
	// Flags follow `capsule host start NAME`.
	Flags []string
	// Drivers are the names that its attestations may give.
	Drivers []string
	// Address and Key, if set, are those of a Peer that runs already, and lets the
	// owner install.
	Address, Key string
}

// Target is what the suite runs on.
type Target struct {
	Binary string
	// Host gets the capsule first and last.
	Host Host
	// Peer is where the capsule migrates to and back from. The default is a second Host.
	Peer *Host
	// Image is the capsule's image, which must be the echo layer. The default is "echo".
	Image string
	// OwnerKey is a file with the private key of the owner. The default is a new key.
	OwnerKey string
	// Attributes are more lines for the capsule's block.
	Attributes string
}

const (
	exitDenied    = 3
	exitUntrusted = 4

	budget = 6

	declaration = `
capsule "hello" {
  image       = %q
  owner       = "alice"
  host        = "first"
  may_move_to = ["second"]
  %s

  allow "Echo" {
    to = ["shop"]

    budget "calls" {
      limit = %d
      spend = 1
    }
  }
}
`
)

type suite struct {
	Home
	installed Status
	spent     int
}

// Run takes one capsule through the whole suite. Each step builds on the last.
func Run(t *testing.T, target Target) {
	s := &suite{Home: NewHome(t, target.Binary)}
	first, second := target.Host, *cmp.Or(target.Peer, &target.Host)
	s.Must(t, "key", "new", "shop", "stranger")
	if target.OwnerKey == "" {
		s.Must(t, "key", "new", "alice")
	} else {
		s.Must(t, "key", "import", "alice", target.OwnerKey)
	}
	s.StartHost(t, "first", first.Flags...)
	if second.Address == "" {
		s.StartHost(t, "second", second.Flags...)
	} else {
		s.Must(t, "host", "add", "second", second.Address, second.Key)
	}
	s.Write(t, "main.hcl", fmt.Sprintf(declaration, cmp.Or(target.Image, "echo"), target.Attributes, budget))

	_ = t.Run("install", func(t *testing.T) { s.install(t, first) }) &&
		t.Run("call", s.call) &&
		t.Run("denial", s.denial) &&
		t.Run("budget across a restart", s.restart) &&
		t.Run("refused rollback", s.rollback) &&
		t.Run("migration", func(t *testing.T) { s.migrate(t, "second", second) }) &&
		t.Run("migration back", func(t *testing.T) { s.migrate(t, "first", first) }) &&
		t.Run("budget runs out", s.exhaust)
}

func (s *suite) install(t *testing.T, on Host) {
	s.Must(t, "apply", "--yes")
	s.installed = s.Report(t, "status", "hello")
	s.checkAttested(t, "first", on)
}

func (s *suite) call(t *testing.T) {
	s.spend(t)
	// This is several windows of the transport, each way. The owner spends nothing.
	var long strings.Builder
	for i := 0; long.Len() < 300<<10; i++ {
		fmt.Fprint(&long, i, " ")
	}
	s.Write(t, "long", long.String())
	if got := s.Must(t, "call", "hello", "Echo", "text=@long", "--as", "alice"); got != echoed(long.String()) {
		t.Errorf("an echo of %d bytes came back changed, as %d", long.Len(), len(got))
	}
	s.checkBudget(t)
}

func (s *suite) denial(t *testing.T) {
	s.Expect(t, exitDenied, "call", "hello", "Echo", "text=hi", "--as", "stranger")
}

func (s *suite) restart(t *testing.T) {
	s.Must(t, "host", "stop", "first")
	s.Must(t, "host", "start", "first")
	s.spend(t)
	s.checkBudget(t)
}

func (s *suite) rollback(t *testing.T) {
	s.Must(t, "snapshot", "hello", "-o", "old")
	s.spend(t)
	s.Expect(t, exitUntrusted, "restore", "hello", "old")
	s.checkBudget(t)
}

func (s *suite) migrate(t *testing.T, name string, to Host) {
	s.Must(t, "migrate", "hello", "--to", name, "--as", "alice")
	s.checkAttested(t, name, to)
	s.spend(t)
	s.checkBudget(t)
}

func (s *suite) exhaust(t *testing.T) {
	for s.spent < budget {
		s.spend(t)
	}
	s.Expect(t, exitDenied, "call", "hello", "Echo", "text=hi", "--as", "shop")
}

func echoed(text string) string { return fmt.Sprintf("{\"text\":%q}\n", text) }

func (s *suite) spend(t *testing.T) {
	t.Helper()
	s.spent++
	text := fmt.Sprint("call ", s.spent)
	if got := s.Must(t, "call", "hello", "Echo", "text="+text, "--as", "shop"); got != echoed(text) {
		t.Fatalf("the echo of %q is %s", text, got)
	}
}

func (s *suite) checkBudget(t *testing.T) {
	t.Helper()
	if got := s.Report(t, "status", "hello").Budgets; len(got) != 1 || got[0].Left != budget-s.spent {
		t.Fatalf("the budgets are %+v, want one with %d left", got, budget-s.spent)
	}
}

func (s *suite) checkAttested(t *testing.T, name string, on Host) {
	t.Helper()
	got := s.Report(t, "attest", "hello")
	if got.Host != name || !slices.Contains(on.Drivers, got.Driver) {
		t.Errorf("attested on %s under %q, want on %s under one of %q", got.Host, got.Driver, name, on.Drivers)
	}
	if got.ID != s.installed.ID || got.Measurement != s.installed.Measurement || got.Measurement == "" {
		t.Errorf("attested %+v, but installed %+v", got, s.installed)
	}
}
