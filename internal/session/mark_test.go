package session_test

import (
	"errors"
	"strings"
	"testing"

	"capsule.example/capsule/internal/session"
	fake "capsule.example/capsule/internal/session/sessiontest"
	"capsule.example/capsule/runtime/wire"
)

func markedBox(t *testing.T) (*fake.Guest, *fake.Hub) {
	guest, hub := box(t)
	guest.Greeting.Mark = wire.MarkAt(1, 7)
	return guest, hub
}

func TestARepeatSaysSoAndKeepsItsFirstMarkAndArguments(t *testing.T) {
	guest, hub := markedBox(t)
	// The upgrade has renamed every method.
	next := guest.Migrated()
	next.Greeting.Mark, next.Greeting.Manifest.Methods = wire.MarkAt(2, 1), nil
	guest.Fate = func(int, fake.Request) fake.Fate {
		hub.Lead(next)
		return fake.HangUp
	}
	made := session.Call{Method: "Sign"}
	made.JSON, _ = session.ParseArgs([]byte(`{"free": "a JSON string"}`))
	_, err := connect(t, configFor(hub)).Call(t.Context(), made)
	wantCode(t, err, "")
	first, again := guest.Requests()[0], next.Requests()[0]
	if first.Repeat || !again.Repeat || first.Since != guest.Greeting.Mark || again.Since != first.Since || again.Args["free"] != first.Args["free"] {
		t.Errorf("the first try was %+v, and the repeat %+v", first.Call, again.Call)
	}
}

func TestAServiceThatRestartedRepeatsWithItsMark(t *testing.T) {
	guest, hub := markedBox(t)
	guest.Fate = script(fake.Refuse(wire.Unknown))
	_, err := connect(t, configFor(hub)).Call(t.Context(), call("Write", "a"))
	kept := session.UnsettledIn(err)
	stored, parseErr := session.ParseMark(kept.Mark)
	if parseErr != nil || !strings.Contains(wire.AsError(err).Hint, "--repeat --since "+kept.Mark) {
		t.Fatalf("%v, %v: %s", err, parseErr, wire.AsError(err).Hint)
	}
	for i, want := range []struct {
		given session.Mark
		sent  wire.Mark
	}{{stored, guest.Greeting.Mark}, {session.Mark{}, wire.Origin}} {
		_, err := connect(t, configFor(hub)).Call(t.Context(), session.Call{Method: "Write", ID: kept.ID, Repeat: true, Since: want.given})
		if got := guest.Requests()[1+i]; err != nil || !got.Repeat || got.Since != want.sent {
			t.Errorf("sent %+v: %v", got.Call, err)
		}
	}

	// The name has passed to a new capsule, which counts anew.
	replacement := fake.NewGuest("alice", wire.ID{2})
	replacement.Greeting.Mark = wire.MarkAt(1, 9)
	config := configFor(fake.NewHub(t, replacement))
	config.Capsule.ID = wire.ID{2}
	_, err = connect(t, config).Call(t.Context(), session.Call{Method: "Write", ID: kept.ID, Repeat: true, Since: stored})
	if wantCode(t, err, wire.Unknown); len(replacement.Requests()) > 0 {
		t.Error("the new capsule was sent the repeat")
	}
}

func TestAnImageWithoutMarksIsSentNoDeclaredRepeat(t *testing.T) {
	guest, hub := box(t)
	conn := connect(t, configFor(hub))
	_, err := conn.Call(t.Context(), session.Call{Method: "Write", ID: "order", Repeat: true})
	if wantCode(t, err, wire.Unknown); len(guest.Requests()) > 0 || !strings.Contains(wire.AsError(err).Hint, "upgrade") {
		t.Errorf("%v, after %d requests", err, len(guest.Requests()))
	}
	_, err = conn.Mark(t.Context())
	wantCode(t, err, wire.Invalid)
	_, err = conn.Call(t.Context(), session.Call{Method: "Write", Repeat: true})
	wantCode(t, err, wire.Invalid)
}

func TestAChosenIDIsLookedUpThoughItsMethodIsGone(t *testing.T) {
	guest, hub := markedBox(t)
	guest.Fate = script(fake.Answer, fake.Refuse(wire.Invalid))
	conn := connect(t, configFor(hub))
	for i, id := range []string{"known", "new", ""} {
		if _, err := conn.Call(t.Context(), session.Call{Method: "Gone", ID: id}); errors.Is(err, session.ErrNoMethod) != (i > 0) {
			t.Errorf("with the id %q: %v", id, err)
		}
	}
	if sent := len(guest.Requests()); sent != 2 {
		t.Errorf("%d calls were sent", sent)
	}
}

func FuzzMark(f *testing.F) {
	for _, seed := range []string{"", "true", "01000000000000000010000000007000", strings.Repeat("0", 32), strings.Repeat("A", 32)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if mark, err := session.ParseMark(text); err == nil && mark.String() != text {
			t.Errorf("%q came back as %q", text, mark)
		}
	})
}
