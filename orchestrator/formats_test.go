package orchestrator

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(err error) { must(0, err) }

func testKey(seed byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))
}

var alice, machine = testKey(1), policies.KeyOf(testKey(2))

// The files in testdata/v1 are what releases wrote. They never change.
func fixture(name string) []byte { return must(os.ReadFile(filepath.Join("testdata", "v1", name))) }

func fixtureLock() []lockEntry {
	commit := wire.Sign(alice, wire.Decision{Transfer: wire.ID{9}})
	return []lockEntry{
		{"alice", policies.KeyOf(alice), "card", wire.ID{1}, "east.example.com:7401", machine, records.Pin{}, machine, nil, nil},
		{"alice", policies.KeyOf(alice), "hello", wire.ID{2}, "127.0.0.1:20000", machine, records.Pin{}, wire.Key{3}, &commit, nil},
	}
}

func fixtureExport() exportContent {
	content := exportContent{Name: "notes", ID: wire.ID{1}, Layer: "document", Time: time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)}
	content.add(wire.Piece{Settings: &wire.Settings{Data: []byte(`{"text":"<é & \u2028>"}`)}})
	content.add(wire.Piece{Rows: []wire.Row{{Table: "notes", Key: []byte("k"), Value: wire.Encode("v")}, {Table: "$capsule", Key: []byte{0}, Value: []byte{1}}}})
	content.add(wire.Piece{Entries: [][]byte{{1}, {2, 3}}})
	return content
}

func TestALockfileOfVersion1IsReadAndWrittenAlike(t *testing.T) {
	path := filepath.Join(t.TempDir(), lockfileName)
	checkedOut := "\ufeff" + strings.ReplaceAll(string(fixture(lockfileName)), "\n", "\r\n")
	check(os.WriteFile(path, []byte(checkedOut), 0o600))
	if got := must(readLockfile(path)).Capsules; !reflect.DeepEqual(got, fixtureLock()) {
		t.Errorf("read %+v", got)
	}
	l := &lockfile{Version: lockfileVersion, path: path}
	check(l.put(fixtureLock()[1]))
	check(l.put(fixtureLock()[0]))
	if got := must(os.ReadFile(path)); !bytes.Equal(got, fixture(lockfileName)) {
		t.Errorf("wrote %s", got)
	}

	check(l.remove(policies.KeyOf(alice), "card", wire.ID{7}))
	check(l.remove(policies.KeyOf(alice), "hello", wire.ID{2}))
	if got := must(readLockfile(path)).Capsules; !reflect.DeepEqual(got, fixtureLock()[:1]) {
		t.Errorf("only the entry with the id should go: %+v", got)
	}
}

// Taking a damaged lockfile for an empty one would install a capsule twice.
func TestADamagedLockfileIsRefused(t *testing.T) {
	whole, path := string(fixture(lockfileName)), filepath.Join(t.TempDir(), lockfileName)
	for name, text := range map[string]string{
		"empty": "", "null": "null", "cut short": whole[:len(whole)/2], "newer": strings.Replace(whole, `: 1,`, `: 2,`, 1),
		"a merge conflict":   "<<<<<<< HEAD\n" + whole,
		"a name twice":       strings.Replace(whole, `"hello"`, `"card"`, 1),
		"an entry of no id":  strings.Replace(whole, `"id"`, `"di"`, 1),
		"an entry of no key": strings.Replace(whole, `"owner_key"`, `"key"`, 1),
	} {
		check(os.WriteFile(path, []byte(text), 0o600))
		if _, err := readLockfile(path); wire.CodeOf(err) != wire.Invalid || wire.AsError(err).Hint == "" {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzLockfile(f *testing.F) {
	f.Add(fixture(lockfileName))
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, content []byte) {
		path := filepath.Join(dir, lockfileName)
		check(os.WriteFile(path, content, 0o600))
		l, err := readLockfile(path)
		if err != nil {
			return
		}
		check(os.WriteFile(path, must(json.Marshal(l)), 0o600))
		if again, err := readLockfile(path); err != nil || !reflect.DeepEqual(again.Capsules, l.Capsules) {
			t.Errorf("%+v came back as %+v, %v", l, again, err)
		}
	})
}

const knownHosts = "known-hosts.json"

func TestKnownHostsOfVersion1AreReadAndWrittenAlike(t *testing.T) {
	o, east := Open(home.Home(t.TempDir())), hubapi.Location{Address: "east.example.com:7401", Machine: machine}
	check(o.AddHost(t.Context(), "east", east))
	if got := must(os.ReadFile(o.Home.Path(knownHosts))); !bytes.Equal(got, fixture(knownHosts)) {
		t.Errorf("wrote %s", got)
	}
	if got := must(o.Hosts()); !reflect.DeepEqual(got, []Host{{Name: "east", Location: east}}) {
		t.Errorf("read %+v", got)
	}

	for _, text := range []string{"", "{}", `{"capsule_hosts": 1, "hosts": null}`, `{"capsule_hosts": 2, "hosts": {}}`} {
		check(os.WriteFile(o.Home.Path(knownHosts), []byte(text), 0o600))
		if err := o.AddHost(t.Context(), "west", east); err == nil || string(must(os.ReadFile(o.Home.Path(knownHosts)))) != text {
			t.Errorf("%q was not left alone: %v", text, err)
		}
	}
}

func FuzzKnownHosts(f *testing.F) {
	f.Add(fixture(knownHosts))
	o := Open(home.Home(f.TempDir()))
	f.Fuzz(func(t *testing.T, content []byte) {
		check(os.WriteFile(o.Home.Path(knownHosts), content, 0o600))
		book, err := o.addressBook()
		if err != nil {
			return
		}
		check(os.WriteFile(o.Home.Path(knownHosts), must(json.Marshal(book)), 0o600))
		if again, err := o.addressBook(); err != nil || !reflect.DeepEqual(again, book) {
			t.Errorf("%+v came back as %+v, %v", book, again, err)
		}
	})
}

func TestAnExportOfVersion1IsReadAndWrittenAlike(t *testing.T) {
	if got := must(readExport("testdata/v1/export.age", alice)); !reflect.DeepEqual(got, fixtureExport()) {
		t.Errorf("read %+v", got)
	}
	var file bytes.Buffer
	check(writeExport(&file, fixtureExport(), alice))
	if got, want := must(DecryptExport(&file, alice)), must(DecryptExport(bytes.NewReader(fixture("export.age")), alice)); !bytes.Equal(got, want) {
		t.Errorf("wrote %s", got)
	}
}

func TestAnExportIsTheOwnersOwnAndWhole(t *testing.T) {
	file := fixture("export.age")
	decrypt := func(file []byte, key ed25519.PrivateKey) error {
		_, err := DecryptExport(bytes.NewReader(file), key)
		return err
	}
	parse := func(text []byte) error {
		_, err := parseExport(text, policies.KeyOf(alice))
		return err
	}
	// Anyone can encrypt to her, so what another signed must not pass.
	var others bytes.Buffer
	check(writeExport(&others, fixtureExport(), testKey(3)))
	text := must(DecryptExport(bytes.NewReader(file), alice))
	for name, err := range map[string]error{
		"another key": decrypt(file, testKey(3)), "cut short": decrypt(file[:len(file)-1], alice),
		"another's": parse(must(DecryptExport(&others, testKey(3)))), "edited": parse(bytes.Replace(text, []byte("notes"), []byte("votes"), 1)),
	} {
		if wire.CodeOf(err) != wire.Untrusted {
			t.Errorf("%s: %v", name, err)
		}
	}
	if err := parse(bytes.Replace(text, []byte(`export":1`), []byte(`export":2`), 1)); wire.CodeOf(err) != wire.Invalid {
		t.Errorf("a newer one: %v", err)
	}
}

func TestALargeExportIsCutIntoPiecesThatAGuestTakes(t *testing.T) {
	var again exportContent
	content := exportContent{Floor: 1}
	for i := range 40_000 {
		content.add(wire.Piece{Rows: []wire.Row{{Table: "t", Key: wire.Encode(i), Value: []byte{1}}}, Entries: [][]byte{{byte(i)}}})
	}
	content.add(wire.Piece{Rows: []wire.Row{{Table: "$t", Key: []byte{}, Value: make([]byte, 256<<10)}}, Entries: [][]byte{make([]byte, 1<<20)}})
	for _, piece := range content.pieces() {
		encoded := wire.Encode(piece)
		if len(encoded) > wire.MaxRequest-1<<10 {
			t.Errorf("a piece of %d bytes", len(encoded))
		}
		again.add(must(wire.Decode[wire.Piece](encoded)))
	}
	if !reflect.DeepEqual(again, content) {
		t.Error("the pieces do not add up to the export")
	}
}

func TestAnExportKeepsTheCapsulesTime(t *testing.T) {
	content := fixtureExport()
	floor := func() int64 { return content.pieces()[len(content.pieces())-1].Floor }
	if floor() != content.Time.UnixMilli() {
		t.Errorf("an export of the first release gives the time %d", floor())
	}
	const later = 1_900_000_000_000
	content.add(wire.Piece{Floor: later, Last: true})
	var file bytes.Buffer
	check(writeExport(&file, content, alice))
	if content = must(parseExport(must(DecryptExport(&file, alice)), policies.KeyOf(alice))); floor() != later {
		t.Errorf("the time came back as %d", floor())
	}
}

func FuzzExport(f *testing.F) {
	text := must(DecryptExport(bytes.NewReader(fixture("export.age")), alice))
	f.Add(text)
	f.Fuzz(func(t *testing.T, text []byte) {
		content, err := parseExport(text, policies.KeyOf(alice))
		if err == nil && !reflect.DeepEqual(content, fixtureExport()) {
			t.Errorf("she never signed %+v", content)
		}
	})
}

func TestFilesOfVersion1WithLaterFieldsAreRead(t *testing.T) {
	if got := must(readExport("testdata/v1/export-floor.age", alice)).Floor; got != 1_900_000_000_000 {
		t.Errorf("the export has the time %d", got)
	}
	if got := must(readLockfile("testdata/v1/chain.lock")).Capsules[0].Chain; got != (records.Pin{ID: wire.ID{1}, Links: 2, Last: wire.Digest{7}}) {
		t.Errorf("the lockfile has the chain %+v", got)
	}
}
