package imagesig

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/runtime/wire"
)

var measurement = wire.Digest(sha256.Sum256([]byte("an image")))

func signedBy(seed byte) Signature {
	return Sign(ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize)), measurement)
}

func fixture(t testing.TB) string {
	content, err := os.ReadFile("testdata/v1.sig")
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

// The fixture's signatures were made by OpenSSL, from the documented message.
func TestFormatOneIsKept(t *testing.T) {
	want := fixture(t)
	for _, signatures := range [][]Signature{{signedBy(1), signedBy(2)}, {signedBy(2), signedBy(1)}} {
		if got := string(Encode(measurement, signatures)); got != want {
			t.Errorf("got\n%s", got)
		}
	}
	for _, saved := range []string{want, "\ufeff" + strings.ReplaceAll(want, "\n", "\r\n")} {
		if signed, signatures, err := Decode("f", []byte(saved)); err != nil || signed != measurement || len(signatures) != 2 {
			t.Errorf("got %s, %d signatures, %v", signed, len(signatures), err)
		}
	}
}

func TestBadFilesAreRefused(t *testing.T) {
	good := fixture(t)
	for name, c := range map[string]struct {
		content string
		want    wire.Code
	}{
		"empty":             {"", wire.Untrusted},
		"cut short":         {good[:len(good)/2], wire.Untrusted},
		"other measurement": {strings.Replace(good, measurement.String(), wire.Digest{}.String(), 1), wire.Untrusted},
		"other key":         {strings.Replace(good, signedBy(1).Key.String(), signedBy(3).Key.String(), 1), wire.Untrusted},
		"newer":             {`{"version": 2, "signatures": {}}`, wire.Invalid},
		"too long":          {good + strings.Repeat(" ", MaxFile), wire.Limit},
		"too many":          {string(Encode(measurement, slices.Repeat([]Signature{signedBy(1)}, MaxSignatures+1))), wire.Limit},
	} {
		if _, _, err := Decode("f", []byte(c.content)); wire.CodeOf(err) != c.want {
			t.Errorf("%s: got %v, want %s", name, err, c.want)
		}
	}
}

func TestAForgeryDoesNotHideASignature(t *testing.T) {
	forged := Signature{Key: signedBy(1).Key, Value: signedBy(2).Value}
	valid := Valid(measurement, []Signature{forged, {Key: signedBy(3).Key}, signedBy(1), signedBy(1)})
	if len(valid) != 1 || !bytes.Equal(valid[0].Value, signedBy(1).Value) {
		t.Errorf("got %v", valid)
	}
}

func TestTheStoreKeepsEverySigner(t *testing.T) {
	const signers = 4
	store := Store{Home: home.Home(t.TempDir())}
	var all sync.WaitGroup
	for seed := range byte(signers) {
		all.Go(func() {
			if err := store.Add(t.Context(), measurement, []Signature{signedBy(seed)}); err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
	if kept, err := store.Get(measurement); len(kept) != signers {
		t.Errorf("kept %d: %v", len(kept), err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte(fixture(f)))
	f.Fuzz(func(t *testing.T, content []byte) {
		signed, signatures, err := Decode("f", content)
		if err != nil {
			return
		}
		if again, kept, err := Decode("f", Encode(signed, signatures)); err != nil || again != signed || len(kept) != len(signatures) {
			t.Errorf("it does not survive being written: %v", err)
		}
	})
}
