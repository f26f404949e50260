//go:build linux

package integration

import (
	"encoding/pem"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"capsule.example/capsule/integration/internal/harness"
)

func TestDelegationSharesOneBudget(t *testing.T) {
	t.Parallel()
	h := newOwner(t)
	h.Apply(echoCapsule("hello", 20, `policy = "alice says shop can say CanInvoke(Echo, $partner, $text) state calls = 20 spend 1."`) + echoCapsule("other", 1, ""))

	// The partners are keys that the owner has never heard of.
	partners := harness.NewHome(t, "ann", "bob", "eve")
	h.OK("ref", "hello", "-o", partners.Path("hello.ref"))
	partners.OK("ref", "add", "hello.ref")
	keyOf := func(name string) string { return strings.TrimSpace(partners.OK("key", "export", name).Stdout) }
	say := func(file, statement string, flags ...string) {
		h.OK(append([]string{"say", "--as", "shop", statement, "-o", partners.Path(file)}, flags...)...)
	}
	call := func(who, text string, with ...string) harness.Result {
		args := []string{"call", "hello", "Echo", "text=" + text, "--as", who}
		for _, file := range with {
			args = append(args, "--with", file)
		}
		return partners.Run(args...)
	}
	say("ann", "shop says CanInvoke(Echo, "+keyOf("ann")+", $text).", "--for", "hello", "--expires", "1d")
	say("bob", "CanInvoke(Echo, "+keyOf("bob")+`, "hi")`, "--for-any")
	call("ann", "hi").Exits(denied)
	call("ann", "hi", "ann").Exits(0)
	call("bob", "hi", "ann").Exits(denied)
	call("bob", "other text", "bob").Exits(denied)
	call("bob", "hi", "bob").Exits(0)

	say("for-other", "CanInvoke(Echo, "+keyOf("eve")+", $text)", "--for", "other")
	call("eve", "hi", "for-other").Exits(denied)
	partners.OK("say", "--as", "ann", "CanInvoke(Echo, eve, $text)", "--for-any", "-o", "from-ann")
	say("onward", keyOf("ann")+" can say CanInvoke(Echo, $anyone, $text)", "--for", "hello")
	call("eve", "hi", "ann", "from-ann", "onward").Exits(denied)
	forged, _ := pem.Decode([]byte(partners.Read("ann")))
	forged.Bytes = []byte(edit(string(forged.Bytes), keyOf("ann"), keyOf("eve")))
	partners.Write("forged", string(pem.EncodeToMemory(forged)))
	call("eve", "hi", "forged").Exits(untrusted)

	say("brief", "CanInvoke(Echo, "+keyOf("eve")+`, "hi")`, "--for", "hello", "--expires", "1s")
	spent := 2
	harness.Eventually(t, "the statement to expire", func() bool {
		time.Sleep(time.Second)
		r := call("eve", "hi", "brief")
		if r.Code == 0 {
			spent++
		}
		return r.Code == denied
	})

	partners.Fails(denied, "revoke", "hello", "ann", "--as", "bob")
	call("ann", "hi", "ann").Exits(0)
	h.OK("revoke", "hello", partners.Path("ann"))
	h.OK("stop", "hello")
	call("ann", "hi", "ann").Exits(denied)
	spent++

	batch := partners.Write("calls.jsonl", strings.Repeat(`{"method": "Echo", "args": {"text": "hi"}}`+"\n", 15))
	var callers sync.WaitGroup
	var allowed atomic.Int64
	for range 2 {
		callers.Go(func() {
			allowed.Add(int64(strings.Count(h.Run("call", "hello", "--batch", batch, "--as", "shop").Stdout, `"text"`)))
		})
		callers.Go(func() {
			allowed.Add(int64(strings.Count(partners.Run("call", "hello", "--batch", batch, "--as", "bob", "--with", "bob").Stdout, `"text"`)))
		})
	}
	callers.Wait()
	want(t, "calls allowed to all together", int(allowed.Load())+spent, 20)
	call("bob", "hi", "bob").Exits(denied).Says("budget calls has 0 left")
}

func TestHostingAsInThePaper(t *testing.T) {
	t.Parallel()
	h := newOwner(t, "amazon", "ca", "cloud").Use("west")
	rules, _, _ := strings.Cut(example(t, "paper.policy"), "# Invocation")
	h.Apply(echoCapsule("hello", 3, "policy = <<-EOT\n"+rules+"EOT"))
	say := func(who, statement string) string {
		file := fmt.Sprintf("%s %s.statement", who, statement)
		h.OK("say", "--as", who, statement, "-o", file)
		return "--with=" + file
	}
	migrate := func(with ...string) harness.Result {
		return h.Run(append([]string{"migrate", "hello", "--to", "west"}, with...)...)
	}
	owns, tpm := say("amazon", "OwnsMachine(amazon, west)"), say("ca", "HasTPM(west)")
	migrate().Exits(denied)
	migrate(owns).Exits(denied)
	migrate(owns, say("amazon", "HasTPM(west)")).Exits(denied)
	migrate(owns, say("ca", "HasTPM(east)")).Exits(denied)
	migrate(owns, tpm, "--as", "shop").Exits(denied)
	migrate(owns, tpm).Exits(0)
	want(t, "host", status(h, "hello").Host, "west")
	h.OK("migrate", "hello", "--to", "east")

	// Amazon vouches for another service's machine.
	trusted, coprocessor := say("amazon", "TrustedService(cloud)"), say("ca", "HasSecureCoprocessor(west)")
	cloudOwns, canHost := say("cloud", "OwnsMachine(cloud, west)"), say("amazon", "CanHost(west)")
	migrate(trusted, cloudOwns, canHost).Exits(denied)
	migrate(trusted, cloudOwns, coprocessor).Exits(denied)
	migrate(trusted, cloudOwns, coprocessor, canHost).Exits(0)
}

func TestTimeComesFromTheOwnersSourceAndNeverRunsBackwards(t *testing.T) {
	t.Parallel()
	h := newOwner(t, "partner")
	// It starts at noon two days on, so no host's clock could pass for it.
	start := time.Now().UTC().Truncate(24 * time.Hour).Add(60 * time.Hour)
	var now atomic.Int64
	now.Store(start.Unix())
	address, ca := serveTLS(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Date", time.Unix(now.Load(), 0).UTC().Format(http.TimeFormat))
	})
	// A guest asks again when it wakes.
	set := func(to time.Time) {
		h.OK("stop", "hello")
		now.Store(to.Unix())
	}
	h.Write("ca.pem", ca)
	declaration := fmt.Sprintf(`
capsule "hello" {
  image   = "echo"
  owner   = "alice"
  host    = "east"
  expires = %q
  time_source {
    url       = "https://%s"
    ca        = file("ca.pem")
    max_delay = "1m"
  }
  allow "Echo" {
    to   = ["shop"]
    when = between(now, %q, "2999-01-01")
    budget "daily" {
      limit = 1
      spend = 1
      per   = "day"
    }
  }
  policy = "alice says shop can say CanInvoke(Echo, $partner)."
}`, start.AddDate(0, 0, 10).Format(time.RFC3339), address, start.Format(time.DateOnly))
	h.Apply(declaration)
	h.OK("say", "--as", "shop", "CanInvoke(Echo, partner)", "--for", "hello", "--expires", start.Add(time.Hour).Format(time.RFC3339), "-o", "pass")
	echo(h, "hello").Exits(0)
	echo(h, "hello").Exits(denied).Says("budget daily")
	echo(h, "hello", "--as", "partner", "--with", "pass").Exits(0)

	set(start.AddDate(0, 0, 1))
	echo(h, "hello").Exits(0)
	echo(h, "hello", "--as", "partner", "--with", "pass").Exits(denied)

	set(start)
	echo(h, "hello").Exits(denied)
	echo(h, "hello", "--as", "partner", "--with", "pass").Exits(denied)

	// The hub has no say: a source with another certificate is no source.
	_, otherCA := serveTLS(t, nil)
	h.Write("ca.pem", otherCA)
	h.Apply(declaration).Says("+ time source")
	set(start.AddDate(0, 0, 2))
	h.Fails(failed, "grant", "hello", "daily").Says("cannot tell the time", "certificate")
	h.Write("ca.pem", ca)
	h.Apply(declaration)
	echo(h, "hello").Exits(0)

	h.OK("snapshot", "hello", "-o", "before")
	set(start.AddDate(0, 0, 11))
	echo(h, "hello", "--as", "alice").Exits(failed).Says("expired")
	now.Store(start.Unix())
	h.Fails(untrusted, "restore", "hello", "before", "--rewind", "--as", "alice")
	echo(h, "hello", "--as", "alice").Exits(failed)
}
