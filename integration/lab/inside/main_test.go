//go:build inlab

package inside

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"capsule.example/capsule/integration/conformance"
)

const capsule = "/opt/capsule/capsule"

func TestMain(m *testing.M) {
	if line, _ := os.ReadFile("/proc/cmdline"); !slices.Contains(strings.Fields(string(line)), "capsule.lab") {
		fmt.Fprintln(os.Stderr, "these tests run only in the lab: use make test-lab")
		os.Exit(1)
	}
	m.Run()
}

// shell runs a script that must succeed, and returns its output.
func shell(t *testing.T, script string) string {
	t.Helper()
	output, err := exec.Command("bash", "-euo", "pipefail", "-c", script).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, output)
	}
	return strings.TrimSpace(string(output))
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(3 * time.Minute); !holds(); time.Sleep(time.Second) {
		if time.Now().After(giveUp) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

const echoDeclaration = `
capsule "hello" {
  image = "echo"
  owner = "alice"

  allow "Echo" {
    to = ["shop"]

    budget "calls" {
      limit = 100
      spend = 1
    }
  }
}`

// installEcho returns a home whose host runs alice's capsule hello, for shop.
func installEcho(t *testing.T, flags ...string) conformance.Home {
	home := conformance.NewHome(t, capsule)
	home.Must(t, "key", "new", "alice", "shop")
	home.StartHost(t, "local", append(flags, "--pool", "0", "--idle", "3600")...)
	home.Write(t, "main.hcl", echoDeclaration)
	home.Must(t, "apply", "--yes")
	return home
}

func echo(t *testing.T, home conformance.Home) {
	t.Helper()
	if got := home.Must(t, "call", "hello", "Echo", "text=hi", "--as", "shop"); got != "{\"text\":\"hi\"}\n" {
		t.Fatalf("the echo is %q", got)
	}
}

// checkClockOverPause pauses the one guest of a libvirtd, and then checks its clock.
func checkClockOverPause(t *testing.T, home conformance.Home, uri string) {
	const pause = 12 * time.Second
	virsh := "virsh -c '" + uri + "' "
	domain := shell(t, virsh+"list --name | grep capsule-")
	shell(t, virsh+"suspend "+domain)
	time.Sleep(pause)
	shell(t, virsh+"resume "+domain)
	checkClock(t, home)
}

// checkClock compares the time that the guest puts on a call with this machine's.
func checkClock(t *testing.T, home conformance.Home) {
	const tolerance = 5 * time.Second
	before := time.Now()
	echo(t, home)
	after := time.Now()
	var events []struct{ Time time.Time }
	if err := json.Unmarshal([]byte(home.Must(t, "audit", "hello", "--as", "alice", "--json")), &events); err != nil || len(events) == 0 {
		t.Fatalf("the audit has %d events: %v", len(events), err)
	}
	if got := events[len(events)-1].Time; got.Before(before.Add(-tolerance)) || got.After(after.Add(tolerance)) {
		t.Errorf("a call between %v and %v has the time %v", before, after, got)
	}
}
