package client_test

import (
	"context"
	"encoding/json"
	"errors"
	"log"
	"os"
	"strings"
	"testing"

	"capsule.example/capsule/client"
	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/keyring"
	"capsule.example/capsule/internal/records"
	fake "capsule.example/capsule/internal/session/sessiontest"
	"capsule.example/capsule/orchestrator/host"
	"capsule.example/capsule/runtime/wire"
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

// TestMain gives the examples a home, a folder and a capsule under two names.
func TestMain(m *testing.M) {
	if host.RunChild() {
		return
	}
	dir := must(os.MkdirTemp("", "client"))
	defer os.RemoveAll(dir)
	check(errors.Join(os.Chdir(dir), os.Setenv(home.Variable, dir)))
	guest := fake.NewGuest("alice", wire.ID{1})
	guest.Greeting.Manifest.Methods = []wire.Method{{Name: "Echo", Kind: wire.KindQuery}, {Name: "Charge", Kind: wire.KindProxy}}
	guest.Fate = func(_ int, request fake.Request) fake.Fate {
		if request.Method == "Charge" {
			return fake.Refuse(wire.Denied)
		}
		return fake.Answer
	}
	hub := must(fake.StartHub(guest))
	defer hub.Stop()
	record := hub.Record(wire.ID{1})
	for _, record.Name = range []string{"card", "hello"} {
		check(records.Open(home.Home(dir)).Put(record))
	}
	keys := keyring.Open(home.Home(dir))
	must(keys.AddPrivate("shop", fake.Private("shop"), ""))
	check(os.WriteFile("shop.key", must(keys.ExportPrivate("shop")), 0o600))
	check(os.WriteFile("hello.ref", must(records.SignReference(record, fake.Private("alice"))), 0o600))
	m.Run()
}

func box(t *testing.T) (*fake.Guest, *fake.Hub, *client.Client) {
	id := wire.NewID()
	guest := fake.NewGuest("alice", id)
	hub := fake.NewHub(t, guest)
	check(records.Open(must(home.Default())).Put(hub.Record(id)))
	c := must(client.Open("box", "shop"))
	t.Cleanup(func() { c.Close() })
	return guest, hub, c
}

func TestAnEmptyIDIsRefused(t *testing.T) {
	guest, _, c := box(t)
	if err := c.Call(t.Context(), "Write", nil, nil, client.WithID("")); !errors.Is(err, client.ErrInvalid) || len(guest.Requests()) > 0 {
		t.Errorf("got %v after %d requests", err, len(guest.Requests()))
	}
}

func TestEachErrorIsOfOneKind(t *testing.T) {
	kinds := map[wire.Code]error{
		wire.Denied: client.ErrDenied, wire.Invalid: client.ErrInvalid, wire.Untrusted: client.ErrUntrusted,
		wire.Unknown: client.ErrUnknown, wire.Limit: client.ErrLimit, wire.NotFound: client.ErrNotFound, wire.Failed: nil,
	}
	guest, _, c := box(t)
	guest.Fate = func(_ int, request fake.Request) fake.Fate { return fake.Refuse(wire.Code(request.Args["text"])) }
	for code := range kinds {
		err := c.Call(t.Context(), "Write", map[string]wire.Code{"text": code}, nil, client.WithID("order-1"))
		for other, kind := range kinds {
			if kind != nil && errors.Is(err, kind) != (other == code) {
				t.Errorf("%v and %v", err, kind)
			}
		}
		if failure, ok := errors.AsType[*client.Error](err); !ok || failure.Hint == "" || (failure.ID == "order-1") != (code == wire.Unknown) {
			t.Errorf("%s: %#v", code, err)
		}
	}
}

func TestContextEndsACall(t *testing.T) {
	guest, _, c := box(t)
	ctx, cancel := context.WithCancel(t.Context())
	guest.Fate = func(int, fake.Request) fake.Fate {
		cancel()
		return fake.Silence
	}
	for _, want := range []error{client.ErrUnknown, client.ErrUnavailable} {
		if err := c.Call(ctx, "Write", nil, nil); !errors.Is(err, want) || !errors.Is(err, context.Canceled) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func TestArgumentsAndResults(t *testing.T) {
	guest, _, c := box(t)
	type args struct {
		Text   string      `json:"text"`
		Amount json.Number `json:"amount"`
		List   []uint64    `json:"list"`
		Blob   []byte      `json:"blob"`
		Key    *string     `json:"key"`
	}
	var result json.RawMessage
	check(c.Call(t.Context(), "Write", &args{"é\uFFFD", "999999999999.999999", []uint64{1<<64 - 1}, []byte{0xFF}, nil}, &result, client.WithStatements([]byte("s"))))
	if want := `{"amount":"999999999999.999999","blob":"/w==","list":"[18446744073709551615]","text":"é` + "\uFFFD" + `"}`; string(result) != want {
		t.Errorf("got %s", result)
	}
	for name, bad := range map[string]any{
		"field": args{Text: "caf\xe9"}, "nested": map[string]any{"free": []any{map[string]int{"\xe9": 1}}},
		"JSON": []byte("{\"text\":\"\xe9\"}"), "no object": "text", "no JSON": map[string]any{"text": t.Name},
	} {
		if err := c.Call(t.Context(), "Write", bad, nil); !errors.Is(err, client.ErrInvalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if err := c.Call(t.Context(), "Write", args{Text: strings.Repeat("x", 2<<20)}, nil); !errors.Is(err, client.ErrLimit) {
		t.Error(err)
	}
	if err := c.Call(t.Context(), "Write", nil, result); !errors.Is(err, client.ErrInvalid) {
		t.Error(err)
	}
	if got := guest.Requests(); len(got) != 1 || len(got[0].Statements) != 1 {
		t.Errorf("the capsule received %d requests", len(got))
	}
	if err := c.Call(t.Context(), "Write", args{}, new(int)); !errors.Is(err, client.ErrResult) {
		t.Error(err)
	}
}

func TestMoveIsRemembered(t *testing.T) {
	guest, east, c := box(t)
	west := fake.NewHub(t, guest.Migrated())
	east.Forward(west.Address)
	check(c.Call(t.Context(), "Write", nil, nil))
	if got := must(records.Open(must(home.Default())).Find("box")); got.Address != west.Address || got.Machine != fake.Public("west") {
		t.Errorf("%#v", got)
	}
}

func TestOpenRefuses(t *testing.T) {
	for _, c := range []struct {
		name, as string
		want     error
	}{{"nothing", "shop", client.ErrNotFound}, {"hello", "nobody", client.ErrNotFound}, {"hello", "", client.ErrInvalid}} {
		if _, err := client.Open(c.name, c.as); !errors.Is(err, c.want) {
			t.Errorf("%+v: %v", c, err)
		}
	}
	altered := strings.Replace(string(must(os.ReadFile("hello.ref"))), `"hello"`, `"card"`, 1)
	if _, err := client.OpenReference([]byte(altered), fake.Private("shop")); !errors.Is(err, client.ErrUntrusted) {
		t.Error(err)
	}
	if _, err := client.OpenReference(nil, nil); !errors.Is(err, client.ErrInvalid) {
		t.Error(err)
	}
}
