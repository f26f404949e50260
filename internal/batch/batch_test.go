package batch

import (
	"bufio"
	"encoding/json"
	"errors"
	"io"
	"strings"
	"testing"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/session"
	fake "capsule.example/capsule/internal/session/sessiontest"
	"capsule.example/capsule/runtime/wire"
)

func box(t *testing.T) (*fake.Guest, *session.Conn) {
	guest := fake.NewGuest("alice", wire.ID{1})
	guest.Fate = func(_ int, request fake.Request) fake.Fate {
		if code := request.Args["key"]; code != "" {
			return fake.Refuse(wire.Code(code))
		}
		return fake.Answer
	}
	conn := session.New(session.Config{
		Capsule: hubapi.Ref{Owner: fake.Public("alice"), ID: wire.ID{1}}, Address: fake.NewHub(t, guest).Address, Key: fake.Private("shop"),
	})
	t.Cleanup(func() { conn.Close() })
	return guest, conn
}

var lines = []struct{ in, out string }{
	{`{"method": "Write", "args": {"amount": 123456789012.000001}}`, `{"amount":"123456789012.000001"}`},
	{`{"method": "Write", "args": {"key": "denied"}}`, `{"$error":{"code":"denied","message":"the capsule says denied"`},
	{` `, ``},
	{`{"method": "Write", "args": {"text": "secret"`, `{"$error":{"code":"invalid","message":"calls: line 4: the JSON is malformed`},
	{`{"method": "Write", "arg": {}}`, `line 5: unknown field \"arg\"`},
	{`{"args": {}}`, `line 6: the method is missing`},
	{`{"method": "Write", "args": []}`, `line 7: args: expected a JSON object`},
	{`{"method": "Nope"}`, `"code":"invalid","message":"the capsule has no method \"Nope\"","hint":"it has Read, Write, Sign"`},
	{`{"method": "Write", "args": {"key": "unknown"}}`, `"id":"run-9"}}`},
	{`{"method": "Write", "args": {"key": "unknown"}, "id": "own"}`, `"id":"own"}}`},
	{`{"method": "Read", "args": {"text": "last"}}`, `{"text":"last"}`},
}

func TestEachCallGetsALine(t *testing.T) {
	var in, want []string
	for _, line := range lines {
		if in = append(in, line.in); line.out != "" {
			want = append(want, line.out)
		}
	}
	windows := strings.Join(in, "\r\n")
	for _, input := range []string{strings.Join(in, "\n") + "\n\n", "\uFEFF" + windows, "\xff\xfe" + strings.Join(strings.Split(windows, ""), "\x00") + "\x00"} {
		_, conn := box(t)
		var out strings.Builder
		err := Batch{Name: "calls", Input: strings.NewReader(input), ID: "run"}.Run(t.Context(), conn, &out)
		got := strings.Split(strings.TrimSuffix(out.String(), "\n"), "\n")
		if wire.CodeOf(err) != wire.Denied || len(got) != len(want) || strings.Contains(out.String(), "secret") {
			t.Fatalf("got %v and\n%s", err, &out)
		}
		for i := range want {
			if !strings.Contains(got[i], want[i]) || !json.Valid([]byte(got[i])) {
				t.Errorf("got %s, want %s", got[i], want[i])
			}
		}
	}
}

func TestResultComesBeforeTheNextLine(t *testing.T) {
	_, conn := box(t)
	input, typed := io.Pipe()
	shown, output := io.Pipe()
	done := make(chan error)
	go func() { done <- Batch{Input: input}.Run(t.Context(), conn, output) }()
	results := bufio.NewScanner(shown)
	for range 3 {
		_, _ = io.WriteString(typed, lines[0].in+"\r\n")
		if results.Scan(); results.Text() != lines[0].out {
			t.Errorf("got %s", results.Text())
		}
	}
	typed.Close()
	if err := <-done; err != nil {
		t.Error(err)
	}
}

func TestBatchStopsWhenNobodyReads(t *testing.T) {
	guest, conn := box(t)
	shown, output := io.Pipe()
	shown.Close()
	err := Batch{Input: strings.NewReader(strings.Repeat(lines[0].in+"\n", 1000))}.Run(t.Context(), conn, output)
	if err == nil || len(guest.Requests()) > 64 {
		t.Errorf("got %v after %d calls", err, len(guest.Requests()))
	}
}

func FuzzParseLine(f *testing.F) {
	for _, line := range lines {
		f.Add([]byte(line.in))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		call, err := parseLine(text)
		if err == nil && (call.Method == "" || !json.Valid(text)) || err != nil && wire.CodeOf(err) != wire.Invalid {
			t.Fatalf("got %+v, %v", call, err)
		}
	})
}

// tiringWriter fails at its third line.
type tiringWriter struct{ lines int }

func (w *tiringWriter) Write(line []byte) (int, error) {
	if w.lines++; w.lines >= 3 {
		return 0, io.ErrClosedPipe
	}
	return len(line), nil
}

func TestABatchThatStopsReportsAnUnknownOutcome(t *testing.T) {
	_, conn := box(t)
	input := strings.Join([]string{lines[1].in, lines[8].in, lines[0].in}, "\n")
	err := Batch{Name: "calls", Input: strings.NewReader(input)}.Run(t.Context(), conn, &tiringWriter{})
	if wire.CodeOf(err) != wire.Unknown || !errors.Is(err, ErrStopped) {
		t.Errorf("got %s: %v", wire.CodeOf(err), err)
	}
}
