package session_test

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"
	"unicode/utf8"

	"capsule.example/capsule/internal/session"
	fake "capsule.example/capsule/internal/session/sessiontest"
	"capsule.example/capsule/runtime/wire"
)

func TestNothingButAVerdictClearsUpALostCall(t *testing.T) {
	cases := map[string]func(*fake.Hub){
		"the hub is gone": func(hub *fake.Hub) { hub.Stop() },
		"an impostor":     func(hub *fake.Hub) { hub.Lead(fake.NewGuest("mallory", boxID)) },
		"a loop":          func(hub *fake.Hub) { hub.Forward(hub.Address) },
	}
	for _, code := range []wire.Code{wire.Failed, wire.Unavailable, wire.NotFound, wire.Denied, wire.Invalid, wire.Limit} {
		cases["the hub says "+string(code)] = func(hub *fake.Hub) { hub.Refuse(wire.Errorf(code, "it did not happen")) }
	}
	for _, code := range []wire.Code{wire.Unavailable, wire.Moved, wire.NotFound, wire.Untrusted, wire.Unknown} {
		cases["the guest says "+string(code)] = func(hub *fake.Hub) {
			next := fake.NewGuest("alice", boxID)
			next.Fate = func(int, fake.Request) fake.Fate { return fake.Refuse(code) }
			hub.Lead(next)
		}
	}
	for name, then := range cases {
		t.Run(name, func(t *testing.T) {
			guest, hub := box(t)
			guest.Fate = func(int, fake.Request) fake.Fate {
				then(hub)
				return fake.HangUp
			}
			config := configFor(hub)
			config.RetryFor = 30 * time.Millisecond
			// A stopped hub's port is no longer this test's to dial.
			if first := true; name == "the hub is gone" {
				config.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
					if !first {
						return nil, net.ErrClosed
					}
					first = false
					return new(net.Dialer).DialContext(ctx, network, address)
				}
			}
			_, err := connect(t, config).Call(t.Context(), call("Write", "a"))
			wantCode(t, err, wire.Unknown)
			if id := guest.Requests()[0].ID; session.UnsettledIn(err).ID != id || !strings.Contains(err.Error(), id) {
				t.Errorf("%v lacks the id %s", err, id)
			}
		})
	}
}

func TestVerdictOnARepeatStands(t *testing.T) {
	guest, hub := box(t)
	guest.Fate = script(fake.HangUp, fake.Refuse(wire.Failed))
	_, err := connect(t, configFor(hub)).Call(t.Context(), call("Write", "a"))
	wantCode(t, err, wire.Failed)
}

func TestLostQueryIsUnknownOnlyIfItMayHaveSpent(t *testing.T) {
	for _, c := range []struct {
		caller, method string
		unmetered      bool
		want           wire.Code
	}{
		{"shop", "Read", false, wire.Unknown},
		{"shop", "Read", true, wire.Unavailable},
		{"alice", "Read", false, wire.Unavailable},
		{"alice", "Write", true, wire.Unknown},
	} {
		guest, hub := box(t)
		guest.Fate, guest.Greeting.Unmetered = script(fake.HangUp), c.unmetered
		config := configFor(hub)
		config.Key, config.RetryFor = fake.Private(c.caller), -1
		if _, err := connect(t, config).Call(t.Context(), call(c.method, "a")); wire.CodeOf(err) != c.want {
			t.Errorf("%+v: got %s: %v", c, wire.CodeOf(err), err)
		}
	}
}

func TestCallIsNotRepeatedOnceItsIDMayBeForgotten(t *testing.T) {
	guest, hub := box(t)
	conn := connect(t, configFor(hub))
	waiting := make(chan struct{})
	guest.Fate = func(number int, request fake.Request) fake.Fate {
		switch {
		case number == 0:
			close(waiting)
			return fake.Silence
		case request.Args["text"] == "cut" && number == 2100:
			return fake.HangUp
		}
		return fake.Answer
	}
	outcome := make(chan error)
	go func() {
		_, err := conn.Call(t.Context(), call("Write", "held"))
		outcome <- err
	}()
	<-waiting
	for range 2100 {
		_, err := conn.Call(t.Context(), call("Write", "cut"))
		wantCode(t, err, "")
	}
	wantCode(t, <-outcome, wire.Unknown)
}

func TestSignedMethodCarriesAuthorship(t *testing.T) {
	guest, hub := box(t)
	_, err := connect(t, configFor(hub)).Call(t.Context(), call("Sign", "a"))
	wantCode(t, err, "")
	got := guest.Requests()[0]
	body := wire.Encode(wire.Authorship{Capsule: boxID, Author: got.Caller, Method: "Sign", Args: got.Args, ID: got.ID})
	_, err = wire.Signed[wire.Authorship]{Body: body, Signature: got.Signature}.Open(fake.Public("shop"))
	wantCode(t, err, "")
}

func TestArgumentsKeepEveryDigit(t *testing.T) {
	guest, hub := box(t)
	members, err := session.ParseArgs([]byte(`{"text": 4111111111111111111, "amount": 999999999999.000001, "key": null,
		"list": [ 9007199254740993, "\ud83d\ude00" ], "free": "quoted", "blob": "AA\u003d="}`))
	wantCode(t, err, "")
	_, err = connect(t, configFor(hub)).Call(t.Context(), session.Call{Method: "Write", JSON: members})
	wantCode(t, err, "")
	want := map[string]string{
		"text": "4111111111111111111", "amount": "999999999999.000001",
		"list": `[9007199254740993,"\ud83d\ude00"]`, "free": `"quoted"`, "blob": "AA==",
	}
	if got := guest.Requests()[0].Args; !maps.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestBadCallsAreRefusedBeforeSending(t *testing.T) {
	guest, hub := box(t)
	conn := connect(t, configFor(hub))
	withJSON := func(value string) session.Call {
		return session.Call{Method: "Write", JSON: map[string]json.RawMessage{"text": []byte(value)}}
	}
	for name, c := range map[string]struct {
		call session.Call
		want wire.Code
	}{
		"invalid UTF-8":    {call("Write", "caf\xe9"), wire.Invalid},
		"too large":        {call("Write", strings.Repeat("x", wire.MaxRequest)), wire.Limit},
		"too large, JSON":  {withJSON(`"` + strings.Repeat(" ", wire.MaxRequest) + `"`), wire.Limit},
		"object as string": {withJSON(`{}`), wire.Invalid},
		"no such method":   {call("Erase", "a"), wire.Invalid},
		"long id":          {session.Call{Method: "Write", ID: strings.Repeat("x", 129)}, wire.Invalid},
		"many statements":  {session.Call{Method: "Write", Statements: make([][]byte, 33)}, wire.Limit},
	} {
		if _, err := conn.Call(t.Context(), c.call); wire.CodeOf(err) != c.want || len(guest.Requests()) > 0 {
			t.Fatalf("%s: got %v after %d requests", name, err, len(guest.Requests()))
		}
	}
	result, err := conn.Call(t.Context(), call("Write", strings.Repeat("x", 1<<20)))
	if wantCode(t, err, ""); len(result) < 1<<20 {
		t.Errorf("1 MiB came back as %d bytes", len(result))
	}
}

var badArgs = []string{
	`[]`, `"a"`, `{"a":1,"a":2}`, `{"a":1}{}`, `{"a":1} x`, `{"a":}`, `{"a":1`, `{"a":1,}`, `{1:2}`, `{"a" 1}`, `{"a":1]`,
	"{\"a\":\"\xff\"}", `{"a":"\ud800"}`, `{"a":["\udc00\ud800"]}`, `{"a":"\`,
}

func TestParseArgsRefuses(t *testing.T) {
	for _, text := range badArgs {
		if _, err := session.ParseArgs([]byte(text)); wire.CodeOf(err) != wire.Invalid {
			t.Errorf("%q: %v", text, err)
		}
	}
	_, err := session.ParseArgs([]byte(`{"a":"\\ud800"}`))
	wantCode(t, err, "")
}

func FuzzParseArgs(f *testing.F) {
	for _, text := range append(badArgs, `{"a":[1,{"b":"\ud83d\ude00"}],"c":1e9}`) {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		got, err := session.ParseArgs(text)
		if err != nil || len(got) == 0 {
			return
		}
		var want map[string]json.RawMessage
		if json.Unmarshal(text, &want) != nil || !utf8.Valid(text) || !maps.EqualFunc(got, want, slices.Equal) {
			t.Fatalf("got %q, and encoding/json %q", got, want)
		}
	})
}

// ordered runs calls, and returns each one's code, with "ok" for none.
func ordered(ctx context.Context, conn *session.Conn, calls ...session.Call) (codes []string, err error) {
	steps := make(chan session.Step, len(calls))
	for _, call := range calls {
		steps <- session.Step{Call: call}
	}
	close(steps)
	err = conn.Ordered(ctx, steps, func(_ []byte, err error) error {
		codes = append(codes, string(cmp.Or(wire.CodeOf(err), "ok")))
		return nil
	})
	return codes, err
}

func texts(requests []fake.Request) (all string) {
	for _, request := range requests {
		all += request.Args["text"]
	}
	return all
}

func TestOrderedResendsInOrderUnderTheSameIDs(t *testing.T) {
	guest, hub := box(t)
	guest.Fate = script(fake.Silence, fake.Silence, fake.HangUp)
	codes, err := ordered(t.Context(), connect(t, configFor(hub)), call("Write", "a"), call("Write", "b"), call("Write", "c"))
	got := guest.Requests()
	if err != nil || fmt.Sprint(codes) != "[ok ok ok]" || texts(got) != "abcabc" {
		t.Fatalf("got %v, %v after %s", codes, err, texts(got))
	}
	for i, request := range got {
		if !request.InOrder || request.ID != got[i%3].ID {
			t.Errorf("request %d: %+v", i, request)
		}
	}
}

func TestOrderedDoesNotRepeatACallThatWasOvertaken(t *testing.T) {
	guest, hub := box(t)
	guest.Fate = script(fake.Silence, fake.HangUp, fake.Refuse(wire.Unavailable))
	codes, _ := ordered(t.Context(), connect(t, configFor(hub)), call("Write", "a"), call("Write", "b"))
	if got := texts(guest.Requests()); fmt.Sprint(codes) != "[unknown ok]" || got != "abab" {
		t.Errorf("got %v after %s", codes, got)
	}
}

func TestOrderedRepeatsCallsThatAllDidNotHappen(t *testing.T) {
	guest, hub := box(t)
	guest.Fate = func(int, fake.Request) fake.Fate {
		if hub.Openings() == 1 {
			return fake.Refuse(wire.Unavailable)
		}
		return fake.Answer
	}
	codes, _ := ordered(t.Context(), connect(t, configFor(hub)), call("Write", "a"), call("Write", "b"))
	if got := texts(guest.Requests()); fmt.Sprint(codes) != "[ok ok]" || !strings.HasSuffix(got, "ab") {
		t.Errorf("got %v after %s", codes, got)
	}
}

func TestOrderedReportsCallsUnderWayWhenCancelled(t *testing.T) {
	guest, hub := box(t)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var seen atomic.Int32
	guest.Fate = func(int, fake.Request) fake.Fate {
		if seen.Add(1) == 2 {
			cancel()
		}
		return fake.Silence
	}
	codes, err := ordered(ctx, connect(t, configFor(hub)), call("Write", "a"), call("Write", "b"))
	if err == nil || fmt.Sprint(codes) != "[unknown unknown]" {
		t.Errorf("got %v, %v", codes, err)
	}
}

func TestAHubCannotFailACall(t *testing.T) {
	_, hub := box(t)
	hub.Refuse(wire.Errorf(wire.Failed, "the card was declined"))
	_, err := connect(t, configFor(hub)).Call(t.Context(), call("Write", "a"))
	wantCode(t, err, wire.Unavailable)
}
