package history

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"capsule.example/capsule/images/document"
	"capsule.example/capsule/runtime/layer/layertest"
	"capsule.example/capsule/runtime/wire"
)

func keyOf(seed byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))
}

func public(key ed25519.PrivateKey) wire.Key { return wire.Key(key.Public().(ed25519.PublicKey)) }

var (
	alice, bob, firstGuest, guest = keyOf(1), keyOf(2), keyOf(3), keyOf(4)

	original, elsewhere = wire.ID{1}, wire.ID{2}
	shared              = wire.DeriveID(original, wire.ID{9})
)

func insertion(signer, author ed25519.PrivateKey, capsule wire.ID, position, text string) []byte {
	args := map[string]string{"position": position, "text": text}
	return wire.Encode(wire.Sign(signer, wire.Authorship{Capsule: capsule, Author: public(author), Method: "Insert", Args: args}))
}

func threeEdits() [][]byte {
	return [][]byte{insertion(bob, bob, elsewhere, "0", "é"), insertion(alice, alice, original, " 1", "🌍"), insertion(bob, bob, shared, "1", "x")}
}

// fetched reads entries through the document layer, two a page, from a capsule
// that is a share of the original.
func fetched(t *testing.T, entries [][]byte) *File {
	t.Helper()
	head := wire.JournalHead{Capsule: shared, Journal: wire.History, Count: uint64(len(entries))}
	for _, entry := range entries {
		head.Hash = wire.ExtendHash(head.Hash, entry)
	}
	chain := &wire.Chain{Owner: public(alice), Links: []wire.Signed[wire.Link]{
		wire.Sign(alice, wire.Link{Purpose: wire.Install, Capsule: original, Guest: public(firstGuest)}),
		wire.Sign(firstGuest, wire.Link{Purpose: wire.Share, Transfer: wire.ID{9}, Capsule: shared, Name: "copy", Guest: public(guest)}),
	}}
	c := layertest.New(t, document.Layer, `{}`)
	c.History = func(from wire.Cursor) (wire.JournalPage, error) {
		end := min(from.Index+2, head.Count)
		page := wire.JournalPage{Entries: entries[from.Index:end], Next: wire.Cursor{Index: end}}
		if end == head.Count {
			page.Head, page.Chain = new(wire.Sign(guest, head)), chain
		}
		return page, nil
	}
	file, err := Fetch(t.Context(), public(alice), shared, func(_ context.Context, cursor string) ([]byte, error) {
		answer, err := c.Call("History", layertest.Args{"cursor": cursor})
		return []byte(answer), err
	})
	var saved bytes.Buffer
	if err != nil || file.Write(&saved) != nil {
		t.Fatal(err)
	}
	if file, err = Read(&saved); err != nil {
		t.Fatal(err)
	}
	return file
}

func TestAuthorsImportsAndText(t *testing.T) {
	v, err := fetched(t, threeEdits()).Verify()
	if err != nil || v.Text != "éx🌍" || v.Owner != public(alice) || v.Name != "copy" || len(v.Edits) != 3 {
		t.Fatalf("%+v, %v", v, err)
	}
	if e := v.Edits; e[0].ImportedFrom == nil || *e[0].ImportedFrom != elsewhere || e[1].ImportedFrom != nil || e[2].ImportedFrom != nil ||
		e[1].Author != public(alice) || e[2].Author != public(bob) {
		t.Errorf("%+v", e)
	}
	if v, err := fetched(t, nil).Verify(); err != nil || v.Text != "" {
		t.Errorf("no edits: %+v, %v", v, err)
	}
	long := strings.Repeat("\x01", 1<<19)
	if v, err := fetched(t, [][]byte{insertion(bob, bob, shared, "0", long)}).Verify(); err != nil || v.Text != long {
		t.Errorf("a long edit: %v", err)
	}
}

func TestTamperingIsUntrusted(t *testing.T) {
	for name, change := range map[string]func(*File){
		"cut off":       func(f *File) { f.Entries = f.Entries[:2] },
		"reordered":     func(f *File) { f.Entries[1], f.Entries[2] = f.Entries[2], f.Entries[1] },
		"replaced":      func(f *File) { f.Entries[2] = insertion(bob, bob, shared, "1", "y") },
		"no head":       func(f *File) { f.Head = nil },
		"other owner":   func(f *File) { f.Owner = public(bob) },
		"other capsule": func(f *File) { f.Capsule = original },
		// Even the capsule cannot put words in an author's mouth.
		"forged author": func(f *File) { *f = *fetched(t, [][]byte{insertion(alice, bob, shared, "0", "x")}) },
		"not an edit":   func(f *File) { *f = *fetched(t, [][]byte{{1}}) },
		"past the end":  func(f *File) { *f = *fetched(t, [][]byte{insertion(bob, bob, shared, "1", "x")}) },
	} {
		file := fetched(t, threeEdits())
		change(file)
		if _, err := file.Verify(); wire.CodeOf(err) != wire.Untrusted {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// The fixture came from a real guest.
func TestVersionOne(t *testing.T) {
	fixture, err := os.ReadFile("testdata/v1.json")
	if err != nil {
		t.Fatal(err)
	}
	file, err := Read(strings.NewReader("\ufeff" + string(fixture)))
	if err != nil {
		t.Fatal(err)
	}
	if v, err := file.Verify(); err != nil || v.Text != "Grüße liebe 世界 🌍" {
		t.Errorf("%+v, %v", v, err)
	}
	for _, text := range []string{"", "{}", string(fixture[:100]), string(fixture) + "{}", strings.Replace(string(fixture), `"version": 1`, `"version": 2`, 1),
		strings.Replace(string(fixture), `"version"`, `"text": "unsigned", "version"`, 1)} {
		if _, err := Read(strings.NewReader(text)); wire.CodeOf(err) != wire.Invalid {
			t.Errorf("%.60q: %v", text, err)
		}
	}
}

func TestTextAgainstASlice(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var got text
	var want []rune
	for i := range 2000 {
		position := random.IntN(len(want) + 1)
		count, with := min(random.IntN(1<<random.IntN(16)), len(want)-position), slices.Repeat([]rune{rune('a' + i)}, random.IntN(1<<random.IntN(15)))
		want = slices.Replace(want, position, position+count, with...)
		if !got.replace(position, count, with) || i%20 == 0 && got.String() != string(want) {
			t.Fatalf("edit %d gives another text", i)
		}
	}
}

func FuzzRead(f *testing.F) {
	fixture, _ := os.ReadFile("testdata/v1.json")
	f.Add(fixture)
	f.Fuzz(func(t *testing.T, content []byte) {
		if file, err := Read(bytes.NewReader(content)); err == nil {
			if v, err := file.Verify(); err == nil && v.Text != "Grüße liebe 世界 🌍" {
				t.Errorf("another text verifies: %q", v.Text)
			}
		}
	})
}
