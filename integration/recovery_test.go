//go:build linux

package integration

import (
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

// destructive is what no hint may advise while a capsule's state may be there.
var destructive = []string{"--replace", "--force", "not_found"}

// releasedCapsule declares a capsule of the first release's image.
func releasedCapsule(h *harness.Home, name, more string) string {
	file := harness.Must(os.Open("testdata/echo-v1.img.gz"))
	defer file.Close()
	h.Write("v1.img", string(harness.Must(io.ReadAll(harness.Must(gzip.NewReader(file))))))
	return edit(echoCapsule(name, 100, more), `image = "echo"`, `image = "v1.img"`)
}

// onlyFile returns the one file that matches a pattern.
func onlyFile(t *testing.T, pattern ...string) string {
	t.Helper()
	found := harness.Must(filepath.Glob(filepath.Join(pattern...)))
	if len(found) != 1 {
		t.Fatalf("%q matches %q", pattern, found)
	}
	return found[0]
}

func TestALostImageIsSentAgain(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop")
	east := h.StartHost("east")
	declaration := releasedCapsule(h, "hello", "")
	h.Apply(declaration)
	echo(h, "hello").Exits(0)
	stored := onlyFile(t, east.Dir, "launcher", "images", "*")

	// The guest still runs, and would not wake again.
	check(os.Truncate(stored, 1000))
	h.OK("apply", "--yes").Says("sent again")

	h.OK("stop", "hello")
	check(os.RemoveAll(filepath.Dir(stored)))
	echo(h, "hello", "--json").Exits(failed).Says("no image", "capsule apply").Omits(destructive...)
	h.Fails(pending, "plan", "--detailed-exitcode").Says("send the image").Omits(destructive...)
	if _, err := os.Stat(stored); err == nil {
		t.Error("plan has sent the image")
	}
	h.OK("apply", "--yes").Says("sent again")
	wantLeft(t, h, "hello", "calls", "99")

	// Only the old image opens the state, and it is no longer declared.
	h.OK("stop", "hello")
	check(os.WriteFile(stored, []byte("garbage"), 0o600))
	writeLayerAround(h)
	h.Write("main.hcl", edit(declaration, "v1.img", "./again"))
	kept, aside := filepath.Join(h.Dir, "images-v1"), h.Path("aside")
	check(os.Rename(kept, aside))
	h.Fails(failed, "apply", "--yes").Says("its state is kept", filepath.Base(stored)).Omits(destructive...)
	h.Fails(untrusted, "destroy", "--yes").Says("no receipt").Omits(destructive...)
	check(os.Rename(aside, kept))
	h.OK("apply", "--yes").Says("sent again", "1 upgraded")
	wantLeft(t, h, "hello", "calls", "99")

	h.OK("stop", "hello")
	check(os.RemoveAll(filepath.Dir(stored)))
	h.OK("start", "hello", "--as", "alice")
	h.OK("stop", "hello")
	check(os.RemoveAll(filepath.Dir(stored)))
	h.OK("destroy", "--yes").Omits("warning")
	if left := harness.Must(os.ReadDir(kept)); len(left) > 0 {
		t.Errorf("the home still keeps %v", left)
	}
}

func TestCapsulesOutliveTheirHostsRecords(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop")
	east := h.StartHost("east")
	hub := func(name string) string { return filepath.Join(east.Dir, "hub", name) }
	gateway := newGateway(t)
	card := cardCapsule(t, h, gateway.Address, gateway.CA)
	h.Apply(card + releasedCapsule(h, "hello", "memory = 48"))
	h.OK("share", "card", "--to", "east", "--name", "copy", "--as", "alice")
	echo(h, "hello").Exits(0)

	// The hub notices while it runs, and its successor takes the mirror.
	check(os.Truncate(hub("records.db"), 8192))
	charge(h, "card", "1").Exits(0)
	onlyFile(t, hub("records.db.damaged-*"))

	// The first release keeps no mirror. The launcher's records and images go too.
	h.OK("host", "stop", "east")
	check(os.Remove(hub("records.mirror")))
	check(os.WriteFile(hub("records.db"), []byte("garbage"), 0o600))
	check(os.Remove(filepath.Join(east.Dir, "launcher", "images", image.Measure([]byte(h.Read("v1.img"))).String())))
	for _, record := range harness.Must(filepath.Glob(filepath.Join(east.Dir, "launcher", "instances", "*", "record"))) {
		check(os.Remove(record))
	}
	h.StartHost("east")
	charge(h, "card", "1").Exits(failed).Says("egress")
	echo(h, "hello", "--json").Exits(failed).Says("cannot tell", "no image").Omits(destructive...)
	h.OK("apply", "--yes").Says("sent again", "other egress", "-> 48 MiB", "2 updated")
	h.OK("apply", "--yes").Says("No changes.")
	wantLeft(t, h, "hello", "calls", "99")
	charge(h, "card", "1").Exits(0)
	h.OK("start", "copy", "--as", "alice")
	charge(h, "copy", "1").Exits(0)

	h.OK("host", "stop", "east")
	instances, aside := filepath.Join(east.Dir, "launcher", "instances"), h.Path("aside")
	check(os.Rename(instances, aside))
	h.StartHost("east")
	h.Fails(untrusted, "apply", "--yes", "--json").Says("vTPM").Omits(destructive...)
	h.OK("host", "stop", "east")
	check(errors.Join(os.Remove(instances), os.Rename(aside, instances)))
	h.StartHost("east")
	charge(h, "card", "1").Exits(0)
}

func TestAMissingMachineKeyIsNotReplaced(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop")
	local := h.StartHost("local")
	declaration := edit(releasedCapsule(h, "hello", ""), `"east"`, `"local"`)
	h.Apply(declaration)
	echo(h, "hello").Exits(0)
	key, backup := filepath.Join(local.Dir, "machine.key"), h.Path("backup")
	check(os.Rename(key, backup))
	echo(h, "hello").Exits(0)
	h.OK("host", "stop")
	want(t, "processes after a stop", len(h.Processes()), 0)
	for _, command := range [][]string{{"host", "start"}, {"host", "run"}, {"host", "key"}, {"host", "status"}, {"apply", "--yes"}, {"migrate", "hello", "--to", "local"}} {
		if r := h.Run(command...).Says("machine.key", "from a backup"); r.Code == 0 {
			t.Errorf("it went on: %s", r)
		}
	}
	h.Fails(untrusted, "host", "start", "--tpm", "/nonexistent").Says("machine.key")
	if _, err := os.Stat(key); err == nil {
		t.Fatal("a new key was made")
	}
	check(os.Rename(backup, key))
	wantLeft(t, h, "hello", "calls", "98")

	// Without a backup, another key lets the owner take her data out.
	h.OK("host", "stop")
	h.OK("host", "key", "spare")
	check(os.Rename(filepath.Join(h.Dir, "hosts", "spare", "machine.key"), key))
	h.OK("host", "start")
	h.OK("export", "hello", "--as", "alice", "-o", "hello.age")
	h.Write("main.hcl", edit(declaration, `owner =`, `from_export = "hello.age"`+"\nowner ="))
	h.OK("apply", "--yes", "--replace", "hello")
	wantLeft(t, h, "hello", "calls", "98")
}

func TestMigrateFinishesAMoveWhoseRecordsWereLost(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop").Use("west")
	east, hub := h.StartHost("east"), h.Behind("west", harness.SharedHost(t, "west"))
	h.Apply(releasedCapsule(h, "hello", `may_move_to = ["west"]`))
	echo(h, "hello").Exits(0)
	harness.Intercept(hub, wire.OpConclude, func(wire.Signed[wire.Decision], wire.Peer) (*wire.Signed[wire.Concluded], error) {
		return nil, wire.Errorf(wire.Unavailable, "not now")
	})
	h.Fails(failed, "migrate", "hello", "--to", "west", "--as", "alice").Says("has committed")

	h.OK("host", "stop", "east")
	check(errors.Join(os.Remove(filepath.Join(east.Dir, "hub", "records.db")), os.Remove(filepath.Join(east.Dir, "hub", "records.mirror"))))
	hub.Reform()
	h.StartHost("east")
	h.OK("migrate", "hello", "--to", "west", "--as", "alice").Says("runs on west")
	wantLeft(t, h, "hello", "calls", "99")
}
