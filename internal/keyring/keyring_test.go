package keyring

import (
	"bytes"
	"crypto/ed25519"
	"crypto/hpke"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"testing"

	"filippo.io/age"
	"filippo.io/age/agessh"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// aliceInbox is the SHA-256 of alice's inbox key, which must never change.
const aliceInbox = "59d3542e72ebb1fac5a99a498e2bd6995367461f4b84281b3821569e930bb6e1"

var alice = func() ed25519.PrivateKey {
	seed := sha256.Sum256([]byte("alice"))
	return ed25519.NewKeyFromSeed(seed[:])
}()

func init() { workFactor = 8 }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func empty(t *testing.T) *Keyring {
	t.Setenv(PassphraseVariable, "open sesame")
	return Open(home.Home(t.TempDir()))
}

func wantError(t *testing.T, err error, code wire.Code, text string) {
	t.Helper()
	if wire.CodeOf(err) != code || !strings.Contains(err.Error(), text) {
		t.Errorf("got %s: %v; want %s: %s", wire.CodeOf(err), err, code, text)
	}
}

func TestVersion1Files(t *testing.T) {
	k := empty(t)
	for _, name := range []string{"plain", "sealed", "public"} {
		if err := home.WriteFile(k.path(name), must(os.ReadFile("testdata/v1/keys/"+name+extension)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	key := policies.KeyOf(alice)
	if got, want := fmt.Sprint(must(k.List())), fmt.Sprint([]Entry{{"plain", key, true, false}, {"public", key, false, false}, {"sealed", key, true, true}}); got != want {
		t.Errorf("listed %s", got)
	}
	for _, name := range []string{"plain", "sealed"} {
		if !must(Open(k.home).Private(name)).Equal(alice) {
			t.Errorf("%s holds another key", name)
		}
	}
	_, err := k.Private("public")
	wantError(t, err, wire.Invalid, "only the public key")
	for text, want := range map[string]string{`{"version": 2}`: "version 2", "{": "not a key file"} {
		_ = home.WriteFile(k.path("odd"), []byte(text), 0o600)
		_, err = k.Lookup("odd")
		wantError(t, err, wire.Failed, want)
	}
}

func TestKeyIsPrivateAndNeverOverwritten(t *testing.T) {
	k := empty(t)
	entry := must(k.Generate("alice", ""))
	if mode := must(os.Stat(k.path("alice"))).Mode().Perm(); mode != 0o600 {
		t.Errorf("mode %o", mode)
	}
	_, err := k.Generate("alice", "")
	wantError(t, err, wire.Invalid, "already exists")
	_, err = k.AddPublic("alice", policies.KeyOf(alice))
	wantError(t, err, wire.Invalid, "already exists")
	_, err = k.Generate("../alice", "")
	wantError(t, err, wire.Invalid, "not a valid key name")
	if policies.KeyOf(must(k.Private("alice"))) != entry.Public {
		t.Error("the key changed")
	}
	_ = os.Chmod(k.path("alice"), 0o640)
	_, err = k.Private("alice")
	wantError(t, err, wire.Untrusted, "open to other users")
}

func TestPassphrase(t *testing.T) {
	k := empty(t)
	must(k.AddPrivate("alice", alice, "another"))
	if file, _, _ := k.read("alice"); file.Seed != nil || bytes.Contains(file.Sealed, alice.Seed()) {
		t.Error("the seed is stored in the clear")
	}
	_, err := k.Private("alice")
	wantError(t, err, wire.Invalid, "wrong passphrase")
	t.Setenv(PassphraseVariable, "")
	k.Passphrase = EnvironmentPassphrase
	_, err = k.Private("alice")
	wantError(t, err, wire.Invalid, "needs a passphrase")
}

func TestOperatorIsMadeOnce(t *testing.T) {
	h := empty(t).home
	keys := make([]ed25519.PrivateKey, 8)
	var group sync.WaitGroup
	for i := range keys {
		group.Go(func() { keys[i] = must(Open(h).Private("")) })
	}
	group.Wait()
	for _, key := range keys {
		if !key.Equal(keys[0]) {
			t.Fatal("two operator keys")
		}
	}
}

func TestImportAndExport(t *testing.T) {
	k := empty(t)
	asNotepadSaves := func(text []byte) []byte {
		saved := []byte{0xFF, 0xFE}
		for _, c := range bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n")) {
			saved = append(saved, c, 0)
		}
		return saved
	}
	line := must(os.ReadFile("testdata/openssh.pub"))
	public := must(k.Import("public", asNotepadSaves(line), ""))
	private := must(k.Import("private", asNotepadSaves(must(os.ReadFile("testdata/openssh"))), ""))
	again := must(k.Import("again", must(k.ExportPrivate("private")), ""))
	text := must(k.Import("text", []byte(public.Public.String()+"\n"), ""))
	if public.Private || !private.Protected || !again.Protected || private.Public != public.Public || again.Public != public.Public || text.Public != public.Public {
		t.Errorf("imported %v, %v, %v, %v", public, private, again, text)
	}
	if !strings.HasPrefix(string(line), FormatOpenSSH(public.Public)+" ") {
		t.Errorf("exported %s", FormatOpenSSH(public.Public))
	}
	t.Setenv(PassphraseVariable, "wrong")
	for data, want := range map[string]string{
		string(must(os.ReadFile("testdata/openssh"))):   "wrong passphrase",
		string(must(os.ReadFile("testdata/ecdsa"))):     "Ed25519",
		string(must(os.ReadFile("testdata/ecdsa.pub"))): "Ed25519",
		string(line) + string(line):                     "more than one",
		"ed25519:short":                                 "43 characters",
		wire.Key{1}.String():                            "not the public half",
		"":                                              "not a public key",
	} {
		_, err := k.Import("bad", []byte(data), "")
		wantError(t, err, wire.Invalid, want)
	}
}

func TestExportedKeyOpensAgeFiles(t *testing.T) {
	k := empty(t)
	entry := must(k.AddPrivate("alice", alice, ""))
	var sealed bytes.Buffer
	w := must(age.Encrypt(&sealed, must(AgeRecipient(entry.Public))))
	must(io.WriteString(w, "data"))
	w.Close()
	for _, identity := range []age.Identity{must(AgeIdentity(alice)), must(agessh.ParseIdentity(must(k.ExportPrivate("alice"))))} {
		if got := must(io.ReadAll(must(age.Decrypt(bytes.NewReader(sealed.Bytes()), identity)))); string(got) != "data" {
			t.Errorf("got %q", got)
		}
	}
}

func TestInbox(t *testing.T) {
	inbox := must(InboxKey(alice))
	if got := fmt.Sprintf("%x", sha256.Sum256(inbox)); got != aliceInbox {
		t.Errorf("the inbox key has changed to %s", got)
	}
	sealed := must(hpke.Seal(must(hpke.MLKEM768X25519().NewPublicKey(inbox)), hpke.HKDFSHA256(), hpke.AES256GCM(), []byte(wire.InboxInfo), []byte("match")))
	if got := must(OpenInbox(alice, sealed)); string(got) != "match" {
		t.Errorf("got %q", got)
	}
	_, err := OpenInbox(must(empty(t).Operator()), sealed)
	wantError(t, err, wire.Untrusted, "another key")
}

func FuzzParse(f *testing.F) {
	for _, name := range []string{"openssh", "openssh.pub", "ecdsa"} {
		f.Add(must(os.ReadFile("testdata/" + name)))
	}
	f.Add([]byte(policies.KeyOf(alice).String()))
	f.Fuzz(func(t *testing.T, data []byte) {
		if key, err := ParsePublic(string(data)); err == nil && must(ParsePublic(FormatOpenSSH(key))) != key {
			t.Fatal("the key does not survive its export")
		}
		if key, err := ParsePrivate(data, func() (string, error) { return "", io.EOF }); err == nil && !ed25519.NewKeyFromSeed(key.Seed()).Equal(key) {
			t.Fatal("the key's halves differ")
		}
	})
}
