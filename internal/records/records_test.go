package records_test

import (
	"bytes"
	"fmt"
	"os"
	"reflect"
	"strings"
	"sync"
	"testing"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/internal/records"
	fake "capsule.example/capsule/internal/session/sessiontest"
	"capsule.example/capsule/runtime/wire"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantCode(t *testing.T, err error, code wire.Code) {
	t.Helper()
	if wire.CodeOf(err) != code {
		t.Fatalf("got code %q (%v), want %q", wire.CodeOf(err), err, code)
	}
}

func card(owner string, id byte) records.Record {
	return records.Record{Owner: fake.Public(owner), OwnerName: owner, Name: "card", ID: wire.ID{id}, Address: "east.example:7000", Machine: fake.Public("east")}
}

func reference(record records.Record, signer string) records.Reference {
	return must(records.ParseReference(must(records.SignReference(record, fake.Private(signer)))))
}

func TestVersion1Files(t *testing.T) {
	want := card("alice", 1)
	text := must(os.ReadFile("testdata/v1.ref"))
	if got := must(records.ParseReference(text)).Record(); !reflect.DeepEqual(got, want) {
		t.Errorf("the reference gave %#v", got)
	}
	want.Host, want.Declaration, want.Revoked = "east", &wire.Declaration{Policy: "# none", Expires: 1}, []wire.Digest{{2}}
	if got := must(records.Open("testdata/v1").Find("alice/card")); !reflect.DeepEqual(got, want) {
		t.Errorf("the record gave %#v", got)
	}
}

func TestFind(t *testing.T) {
	h := home.Home(t.TempDir())
	store := records.Open(h)
	_, err := store.Find("card")
	wantCode(t, err, wire.NotFound)
	wantCode(t, store.Put(card("alice", 1)), "")
	must(keyring.Open(h).AddPublic("customer", fake.Public("alice")))
	for _, name := range []string{"card", "alice/card", "customer/card", fake.Public("alice").String() + "/card"} {
		if got := must(store.Find(name)); got.ID != (wire.ID{1}) {
			t.Errorf("%s gave %v", name, got)
		}
	}
	wantCode(t, store.Put(card("bob", 2)), "")
	for name, code := range map[string]wire.Code{
		"card": wire.Invalid, "bob/card": "", "carol/card": wire.NotFound, "Card": wire.NotFound,
		"../card": wire.Invalid, "alice/../card": wire.Invalid, "alice/": wire.Invalid, "/card": wire.Invalid,
	} {
		if _, err := store.Find(name); wire.CodeOf(err) != code {
			t.Errorf("%s gave %v", name, err)
		}
	}
	if got := fmt.Sprint(must(store.List())); got != "[alice/card bob/card]" {
		t.Error(got)
	}
	wantCode(t, store.Remove(fake.Public("alice"), "card"), "")
	if got := must(store.Find("card")); got.OwnerName != "bob" {
		t.Error(got)
	}
}

func TestAnOwnersNameIsKeptWhileItFindsCapsules(t *testing.T) {
	store := records.Open(home.Home(t.TempDir()))
	wantCode(t, store.Put(card("alice", 1)), "")
	wantCode(t, store.CheckOwner("alice", fake.Public("alice")), "")
	wantCode(t, store.CheckOwner("alice", fake.Public("bob")), wire.Invalid)
	wantCode(t, store.Remove(fake.Public("alice"), "card"), "")
	wantCode(t, store.CheckOwner("alice", fake.Public("bob")), "")
}

func TestUpdatesAreNotLost(t *testing.T) {
	h := home.Home(t.TempDir())
	wantCode(t, records.Open(h).Put(card("alice", 1)), "")
	var group sync.WaitGroup
	for i := range 12 {
		group.Go(func() {
			if err := records.Open(h).Update(fake.Public("alice"), "card", func(record *records.Record) error {
				record.Revoked = append(record.Revoked, wire.Digest{byte(i)})
				return nil
			}); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	// The move of a capsule that has since been replaced changes nothing.
	wantCode(t, records.Open(h).Moved(card("alice", 9), "old.example:1", wire.Key{}), "")
	if got := must(records.Open(h).Find("card")); len(got.Revoked) != 12 || got.Address != "east.example:7000" {
		t.Errorf("%#v", got)
	}
}

func TestAlteredReferenceIsRefused(t *testing.T) {
	text := string(must(os.ReadFile("testdata/v1.ref")))
	for old, altered := range map[string]string{
		"east.example": "evil.example", `"card"`: `"cart"`, `"alice"`: `"bob"`, `"01000`: `"02000`,
		fake.Public("alice").String(): fake.Public("mallory").String(), fake.Public("east").String(): fake.Public("west").String(),
	} {
		_, err := records.ParseReference([]byte(strings.Replace(text, old, altered, 1)))
		wantCode(t, err, wire.Untrusted)
	}
	must(records.ParseReference([]byte("\uFEFF" + strings.ReplaceAll(text, "\n", "\r\n"))))
	_, err := records.SignReference(card("alice", 1), fake.Private("shop"))
	wantCode(t, err, wire.Denied)
}

func TestReferenceNeverRepinsSilently(t *testing.T) {
	h := home.Home(t.TempDir())
	store := records.Open(h)
	own := card("alice", 1)
	own.Revoked = []wire.Digest{{1}}
	wantCode(t, store.Put(own), "")
	must(keyring.Open(h).AddPublic("bob", fake.Public("bob")))

	for _, claimed := range []string{"alice", "bob"} {
		for _, name := range []string{"card", "other"} {
			posing := card("mallory", 1)
			posing.OwnerName, posing.Name = claimed, name
			_, err := store.Add(reference(posing, "mallory"), records.AddOptions{Replace: true})
			wantCode(t, err, wire.Untrusted)
		}
	}
	_, err := store.Add(reference(card("alice", 2), "alice"), records.AddOptions{})
	wantCode(t, err, wire.Untrusted)

	moved := card("alice", 1)
	moved.Address = "west.example:7000"
	must(store.Add(reference(moved, "alice"), records.AddOptions{}))
	if got := must(store.Find("card")); got.ID != own.ID || got.Address != moved.Address || len(got.Revoked) != 1 {
		t.Errorf("%#v", got)
	}

	namesake := card("mallory", 3)
	namesake.OwnerName = "alice"
	must(store.Add(reference(namesake, "mallory"), records.AddOptions{OwnerName: "alice2"}))
	_, err = store.Find("card")
	wantCode(t, err, wire.Invalid)
	must(store.Add(reference(card("alice", 2), "alice"), records.AddOptions{Replace: true}))
	if must(store.Find("alice/card")).ID != (wire.ID{2}) || must(store.Find("alice2/card")).ID != (wire.ID{3}) {
		t.Error(store.List())
	}
}

func FuzzParseReference(f *testing.F) {
	text := must(os.ReadFile("testdata/v1.ref"))
	f.Add(text)
	f.Add(bytes.ToUpper(text))
	genuine := must(records.ParseReference(text))
	f.Fuzz(func(t *testing.T, data []byte) {
		if got, err := records.ParseReference(data); err == nil && got != genuine {
			t.Fatalf("accepted %+v", got)
		}
	})
}

// BenchmarkFind shows that a lookup does not grow with the number of records.
func BenchmarkFind(b *testing.B) {
	for _, count := range []int{1, 2000} {
		store := records.Open(home.Home(b.TempDir()))
		for i := range count {
			if err := store.Put(card(fmt.Sprint("owner", i), 1)); err != nil {
				b.Fatal(err)
			}
		}
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			for b.Loop() {
				must(store.Find("owner0/card"))
			}
		})
	}
}
