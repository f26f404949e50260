package base

import (
	"crypto/ed25519"
	"fmt"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/internal/store"
	"capsule.example/capsule/runtime/internal/vtpm/vtpmtest"
	"capsule.example/capsule/runtime/wire"
)

var largeAnswer = make([]byte, smallAnswer+1)

// windowAfter returns a window of eight ids that has had a call from each letter
// in turn, and the place of the call that the last of them pushed out.
func windowAfter(t *testing.T, callers string) (w *callWindow, evicted string) {
	tpm := vtpmtest.New(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), nil, wire.Digest{})
	s, err := store.NewVault(tpm, nil, [32]byte{}).Fresh(true)
	if err == nil {
		w, err = loadCallWindow(s, 8)
	}
	if err != nil {
		t.Fatal(err)
	}
	for place, caller := range callers {
		rows := w.add(fmt.Sprint(strings.Repeat(string(caller), len(wire.Key{})), place), callRecord{Answer: largeAnswer}, 0)
		s.Stage(changeOf(rows...))
		evicted = string(rows[0].Key[len(wire.Key{}):])
	}
	return w, evicted
}

func TestWhoseIDGivesWay(t *testing.T) {
	for rule, c := range map[string]struct{ callers, want string }{
		"the newcomer's, if it has more than the average": {"abbbbaac" + "a", "0"},
		"else that of the caller with most":               {"cbbbbaaa" + "c", "1"},
		"though another is older":                         {"abbcdefg" + "z", "1"},
		"else the oldest":                                 {"abcdefgh" + "z", "0"},
		"but never one in the newer half":                 {"abcdeeee" + "e", "0"},
	} {
		// Callers are looked at in no fixed order.
		for range 40 {
			if _, evicted := windowAfter(t, c.callers); evicted != c.want {
				t.Fatalf("%s: call %s went, want %s", rule, evicted, c.want)
			}
		}
	}
}

func TestAWindowAccountsForJustItsIDsAndSoDoesOneThatIsLoaded(t *testing.T) {
	live, _ := windowAfter(t, "ponmlkjihgfedcba")
	loaded, err := loadCallWindow(live.store, live.limit)
	if err != nil {
		t.Fatal(err)
	}
	for _, w := range []*callWindow{live, loaded} {
		if len(w.byCaller) != 8 || w.count != 8 || len(w.large) != 8 || w.largeBytes != 8*len(largeAnswer) || w.victim("z")[0] != 'h' {
			t.Errorf("%d callers have %d ids, with %d large answers of %d bytes, and %.1s is next", len(w.byCaller), w.count, len(w.large), w.largeBytes, w.victim("z"))
		}
	}
}

func TestAnAggregateThatFitsStillFitsOnceReleased(t *testing.T) {
	for _, limit := range []int{minPadded, maxPadded} {
		for size := limit - 24; size < limit; size++ {
			a := aggregate{Total: make([]byte, size)}
			open, _ := a.padded()
			a.Released = true
			if released, _ := a.padded(); len(released) != len(open) {
				t.Fatalf("a total of %d bytes is padded to %d, and to %d once released", size, len(open), len(released))
			}
		}
	}
}
