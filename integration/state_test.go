//go:build linux

package integration

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/orchestrator"
	"capsule.example/capsule/runtime/wire"
)

// reseal changes the last byte of a snapshot's blobs and mends its checksums, so
// that only the guest can tell.
func reseal(snapshot string) string {
	file := harness.Must(hubapi.ReadSnapshot(strings.NewReader(snapshot)))
	blobs := map[wire.ID][]byte{}
	check(file.Blobs(func(extent wire.Extent, r io.Reader) (err error) {
		if blobs[extent.Blob], err = io.ReadAll(r); extent.Size > 0 {
			blobs[extent.Blob][extent.Size-1] ^= 1
		}
		return err
	}))
	var forged strings.Builder
	check(hubapi.WriteSnapshot(&forged, file.Header, func(extent wire.Extent) io.Reader { return bytes.NewReader(blobs[extent.Blob]) }))
	return forged.String()
}

func audit(h *harness.Home, name string) string {
	var lines []string
	for _, event := range harness.JSON[[]orchestrator.Event](h.OK("audit", name, "--json")) {
		lines = append(lines, event.Who+" "+event.What+" "+event.Outcome)
	}
	return strings.Join(lines, ", ")
}

func TestOnlyTheNewestSnapshotRestores(t *testing.T) {
	t.Parallel()
	h := newOwner(t)
	writeNotes(h)
	h.Apply(notesCapsule + echoCapsule("hello", 3, ""))
	put(h, "k", "old").Exits(0)
	h.OK("snapshot", "notes", "-o", "old")
	put(h, "k", "newer").Exits(0)
	put(h, "k", "newest").Exits(0)
	h.OK("snapshot", "notes", "-o", "newest")
	h.OK("snapshot", "hello", "-o", "foreign")
	newest := h.Read("newest")
	h.Write("truncated", newest[:len(newest)-100])
	h.Write("altered", newest[:len(newest)-100]+string([]byte{^newest[len(newest)-100]})+newest[len(newest)-99:])
	h.Write("resealed", reseal(newest))
	before := status(h, "notes").Counter
	for file, says := range map[string]string{"old": "stale", "truncated": "truncated", "altered": "altered", "resealed": "altered", "foreign": "foreign"} {
		h.Fails(untrusted, "restore", "notes", file).Says(says)
		want(t, "after the snapshot "+file, note(h, "k"), "newest")
	}
	h.Fails(untrusted, "restore", "notes", "resealed", "--rewind", "--as", "alice")
	h.Fails(denied, "snapshot", "notes", "-o", "shops", "--as", "shop")
	h.OK("restore", "notes", "newest")
	want(t, "counter", status(h, "notes").Counter, before)
	wantLeft(t, h, "notes", "puts", "997")

	// A rewind brings back data only, under her present declaration.
	h.Apply(edit(notesCapsule, "allow \"Echo\" {\n    to = [\"shop\"]\n  }", "") + echoCapsule("hello", 3, ""))
	h.Fails(denied, "restore", "notes", "old", "--rewind")
	h.OK("restore", "notes", "old", "--rewind", "--as", "alice").Says("giving up 3 commits")
	want(t, "after the rewind", note(h, "k"), "old")
	echo(h, "notes").Exits(denied)
	put(h, "k", "x").Exits(denied)
	h.OK("apply", "--yes").Says("capsule grant notes puts")
	put(h, "k", "x").Exits(denied)
	h.Fails(denied, "grant", "notes", "puts", "--as", "shop")
	h.OK("grant", "notes", "puts")
	put(h, "k", "granted").Exits(0)
	h.Fails(invalid, "grant", "notes", "puts")
	h.Fails(untrusted, "restore", "notes", "newest").Says("stale")
	want(t, "the log", audit(h, "notes"), "alice install done, shop Put done, shop Put done, shop Put done, alice update done, alice rewind done, alice grant done, shop Put done")
	h.Fails(denied, "audit", "notes", "--as", "shop")

	// Whoever kept the record cannot bring a destroyed capsule back.
	h.OK("snapshot", "notes", "-o", "last")
	record := h.Record("notes")
	h.Fails(invalid, "destroy").Says("--yes")
	h.OK("destroy", "--yes").Says("2 destroyed")
	h.OK("ls").Omits("notes", "hello")
	h.OK("destroy", "--yes").Says("No changes.")
	check(h.Records().Put(record))
	h.Fails(untrusted, "restore", "notes", "last")
	if r := h.Run("restore", "notes", "last", "--rewind", "--as", "alice"); r.Code != untrusted && r.Code != denied {
		t.Errorf("a rewind of a destroyed capsule: %s", r)
	}
	put(h, "k", "x").Exits(failed)
}

func TestAHubThatLosesOrRewindsItsStorage(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop")
	east := h.StartHost("east", "--disk=1")
	hub, saved := filepath.Join(east.Dir, "hub"), h.Path("saved")
	whileStopped := func(change func() error, flags ...string) {
		h.OK("host", "stop", "east")
		check(change())
		h.StartHost("east", flags...)
	}
	writeNotes(h)
	h.Apply(notesCapsule)
	put(h, "k", "old").Exits(0)
	h.OK("stop", "notes")
	check(os.CopyFS(saved, os.DirFS(filepath.Join(hub, "blobs"))))
	put(h, "k", "new", "--id", "second").Prints(`{"puts":2}`)
	h.OK("snapshot", "notes", "-o", "newest")

	whileStopped(func() error {
		check(os.RemoveAll(filepath.Join(hub, "blobs")))
		return os.Rename(saved, filepath.Join(hub, "blobs"))
	})
	h.Fails(untrusted, "call", "notes", "Get", "key=k", "--as", "alice").Prints()
	h.OK("restore", "notes", "newest")
	want(t, "after a rollback", note(h, "k"), "new")

	whileStopped(func() error { return os.RemoveAll(hub) })
	h.Fails(failed, "call", "notes", "Get", "key=k", "--as", "alice")
	h.Fails(failed, "apply", "--yes").Says("capsule restore").Omits(destructive...)
	h.OK("restore", "notes", "newest")
	h.OK("apply", "--yes").Says("No changes.")
	put(h, "k", "new", "--id", "second").Prints(`{"puts":2}`)
	put(h, "k", "other", "--id", "second").Exits(invalid).Says("other arguments")
	wantLeft(t, h, "notes", "puts", "998")

	// The quota stands in for a full disk.
	large, stored := strings.Repeat("x", 200<<10), 0
	h.Write("large", large)
	for ; ; stored++ {
		if r := put(h, fmt.Sprint(stored), "@large"); r.Code != 0 || stored > 5 {
			r.Exits(failed).Says("nothing was changed", "quota")
			break
		}
	}
	want(t, "the refused note", note(h, fmt.Sprint(stored)), "")
	want(t, "the last stored note", note(h, fmt.Sprint(stored-1)), large)
	wantLeft(t, h, "notes", "puts", fmt.Sprint(998-stored))
	whileStopped(func() error { return nil }, "--disk=16")
	put(h, "more", "@large").Prints(fmt.Sprintf(`{"puts":%d}`, 3+stored))

	// Without its vTPM the state is of no use, and the owner's export is.
	h.OK("export", "notes", "--as", "alice", "-o", "notes.age")
	h.Fails(denied, "export", "notes", "--as", "shop", "-o", "stolen.age")
	h.OK("stop", "notes")
	for _, tpm := range harness.Must(filepath.Glob(filepath.Join(east.Dir, "launcher", "instances", "*", "tpm"))) {
		check(os.RemoveAll(tpm))
	}
	h.Fails(untrusted, "call", "notes", "Get", "key=k", "--as", "alice").Says("vTPM")
	h.OK("host", "stop", "east")
	h.Use("west")
	h.Write("main.hcl", edit(notesCapsule, `"east"`, `"west"`, `data  = { greeting = "`+greeting+`" }`, `from_export = "notes.age"`))
	h.Fails(failed, "apply", "--yes")
	h.OK("apply", "--yes", "--replace", "notes").Says("+ state from")
	want(t, "data from the export", inspect(h).Greeting, greeting)
	want(t, "a note from the export", note(h, "more"), large)
	wantLeft(t, h, "notes", "puts", fmt.Sprint(997-stored))
	h.OK("apply", "--yes").Says("No changes.")
}

func TestAnUpgradeKeepsDataBudgetsAndLog(t *testing.T) {
	t.Parallel()
	h := newOwner(t)
	writeNotes(h)
	h.Apply(notesCapsule)
	put(h, "k", "kept", "--id", "first").Exits(0)
	h.OK("snapshot", "notes", "-o", "old")
	before := status(h, "notes")

	h.Fails(failed, "call", "notes", "Panic", "key=k", "text=lost", "--as", "alice").Omits(greeting)
	want(t, "after a panic", note(h, "k"), "kept")
	h.OK("logs", "notes").Omits(greeting)

	const key, text = "\tKey  string `json:\"key\"`\n", "\tText string `json:\"text\"`\n"
	writeNotes(h, key+text, text+key)
	h.Fails(invalid, "apply", "--yes").Says("Put")
	want(t, "measurement after a refused upgrade", status(h, "notes").Measurement, before.Measurement)

	writeNotes(h, "version = 1", "version = 2")
	h.Fails(pending, "plan", "--detailed-exitcode").Says("~ alice/notes: upgrade", "~ image notes")
	h.OK("apply", "--yes").Says("1 upgraded")
	h.OK("apply", "--yes").Says("No changes.")
	if after := status(h, "notes"); after.ID != before.ID || after.Measurement == before.Measurement {
		t.Errorf("before: %+v\nafter: %+v", before, after)
	}
	want(t, "version", inspect(h).Version, 2)
	want(t, "note", note(h, "k"), "kept")
	put(h, "k", "kept", "--id", "first").Prints(`{"puts":1}`)
	wantLeft(t, h, "notes", "puts", "999")
	want(t, "the log", audit(h, "notes"), "alice install done, shop Put done, alice upgrade done")
	h.Fails(untrusted, "restore", "notes", "old", "--rewind", "--as", "alice")
	h.OK("attest", "notes").Says("install of image", "upgrade of image")
}
