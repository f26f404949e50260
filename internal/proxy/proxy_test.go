package proxy

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/records"
	"capsule.example/capsule/internal/session"
	fake "capsule.example/capsule/internal/session/sessiontest"
	"capsule.example/capsule/runtime/wire"
)

const (
	token     = "0123456789abcdef"
	writePath = "/v1/capsules/box/Write"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type rig struct {
	guest   *fake.Guest
	hub     *fake.Hub
	store   *records.Store
	address net.Addr
	stop    func()
}

// start serves a capsule that refuses a call with the code in its argument key.
func start(t *testing.T, address, token string) *rig {
	r := &rig{guest: fake.NewGuest("alice", wire.ID{1}), store: records.Open(home.Home(t.TempDir()))}
	r.guest.Fate = func(_ int, request fake.Request) fake.Fate {
		if code := request.Args["key"]; code != "" {
			return fake.Refuse(wire.Code(code))
		}
		return fake.Answer
	}
	r.hub = fake.NewHub(t, r.guest)
	must(0, r.store.Put(r.hub.Record(wire.ID{1})))
	listener := must(Listen(address))
	ctx, stop := context.WithCancel(t.Context())
	r.address, r.stop = listener.Addr(), stop
	done := make(chan error)
	go func() {
		done <- Serve(ctx, listener, Config{
			Records: r.store, Key: fake.Private("shop"), Token: token,
			Adjust: func(_ records.Record, config *session.Config) { config.RetryFor = -1 },
		})
	}()
	t.Cleanup(func() { must(0, <-done) })
	return r
}

// send takes headers as "Name: value"; one without a value is left out.
func (r *rig) send(method, path, body string, headers ...string) (status int, contentType, text string) {
	request := must(http.NewRequest(method, "http://localhost"+path, strings.NewReader(body)))
	for _, header := range append([]string{"Authorization: Bearer " + token, "Content-Type: application/json"}, headers...) {
		name, value, _ := strings.Cut(header, ": ")
		if request.Header.Set(name, value); value == "" {
			request.Header.Del(name)
		} else if name == "Host" {
			request.Host = value
		}
	}
	transport := &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
		return net.Dial(r.address.Network(), r.address.String())
	}}
	defer transport.CloseIdleConnections()
	response, err := transport.RoundTrip(request)
	if err != nil {
		panic(err)
	}
	defer response.Body.Close()
	return response.StatusCode, response.Header.Get("Content-Type"), string(must(io.ReadAll(response.Body)))
}

func TestCall(t *testing.T) {
	r := start(t, "127.0.0.1:0", token)
	for _, path := range []string{writePath, "/v1/capsules/alice/box/Write"} {
		status, kind, text := r.send("POST", path, `{"amount": 123456789012.000001}`, `Idempotency-Key: "order-1"`, "Capsule-Statement: YQ==, Yg==")
		if status != 200 || kind != jsonType || text != `{"amount":"123456789012.000001"}`+"\n" {
			t.Errorf("got %d %s %s", status, kind, text)
		}
	}
	got := r.guest.Requests()[1]
	if got.ID != "order-1" || got.Caller != fake.Public("shop") || string(slices.Concat(got.Statements...)) != "ab" || r.hub.Openings() != 1 {
		t.Errorf("the capsule received %+v", got)
	}
}

func TestCapsulesErrorsBecomeProblems(t *testing.T) {
	r := start(t, "127.0.0.1:0", token)
	for code, want := range map[wire.Code]int{
		wire.Invalid: 400, wire.Denied: 403, wire.NotFound: 404, wire.Failed: 422, wire.Limit: 429,
		wire.Untrusted: 502, wire.Unavailable: 503, wire.Unknown: 504,
	} {
		status, kind, text := r.send("POST", writePath, `{"key": "`+string(code)+`"}`, "Idempotency-Key: k")
		var p problem
		must(0, json.Unmarshal([]byte(text), &p))
		if status != want || p.Status != want || p.Code != code || kind != "application/problem+json" || (p.ID == "k") != (code == wire.Unknown) {
			t.Errorf("%s: got %d %s", code, status, text)
		}
	}
}

func TestRefusedRequestsReachNoCapsule(t *testing.T) {
	r := start(t, "127.0.0.1:0", token)
	for _, c := range []struct {
		want                       int
		method, path, body, header string
	}{
		{401, "POST", writePath, "{}", "Authorization"},
		{401, "POST", writePath, "{}", "Authorization: Bearer " + token + "0"},
		{401, "POST", writePath, "{}", "Authorization: Basic " + token},
		{401, "GET", "/openapi.json", "", "Authorization"},
		{200, "GET", "/healthz", "", "Authorization"},
		{403, "POST", writePath, "{}", "Origin: https://page.example"},
		{403, "POST", writePath, "{}", "Origin: null"},
		{403, "OPTIONS", writePath, "", "Origin: http://localhost"},
		{403, "POST", writePath, "{}", "Sec-Fetch-Site: cross-site"},
		{403, "POST", writePath, "{}", "Host: localhost.page.example:80"},
		{415, "POST", writePath, "{}", "Content-Type: text/plain"},
		{415, "POST", writePath, "{}", "Content-Type"},
		{415, "POST", writePath, "{}", "Content-Type: application/json; charset=latin1"},
		{405, "GET", writePath, "", ""},
		{404, "POST", "/v1/capsules/nothing/Write", "{}", ""},
		{404, "POST", "/v1/capsules/box/Nope", "{}", ""},
		{404, "POST", "/v1/capsules/box", "{}", ""},
		{400, "POST", "/v1/capsules/../box/Write", "{}", ""},
		{400, "POST", writePath + "?text=a", "{}", ""},
		{400, "POST", writePath, `{"text":"a","text":"b"}`, ""},
		{400, "POST", writePath, "{\"text\":\"\xe9\"}", ""},
		{400, "POST", writePath, "{}", "Idempotency-Key: " + strings.Repeat("k", 129)},
		{400, "POST", writePath, "{}", "Capsule-Statement: !"},
		{413, "POST", writePath, `{"text":"` + strings.Repeat("x", 2<<20) + `"}`, ""},
	} {
		if status, _, text := r.send(c.method, c.path, c.body, c.header); status != c.want || len(r.guest.Requests()) > 0 {
			t.Fatalf("%s %s with %q: got %d %s", c.method, c.path, c.header, status, text)
		}
	}
}

func TestHugeBodyIsRefusedUnread(t *testing.T) {
	r := start(t, "127.0.0.1:0", token)
	conn := must(net.Dial("tcp", r.address.String()))
	defer conn.Close()
	must(io.WriteString(conn, "POST "+writePath+" HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer "+token+"\r\nContent-Type: application/json\r\nContent-Length: 9000000000\r\n\r\n"))
	if reply := string(must(io.ReadAll(conn))); !strings.HasPrefix(reply, "HTTP/1.1 413") {
		t.Error(reply)
	}
}

func TestStopLetsACallFinish(t *testing.T) {
	r := start(t, "127.0.0.1:0", token)
	r.guest.Fate = func(int, fake.Request) fake.Fate {
		r.stop()
		return fake.Answer
	}
	if status, _, text := r.send("POST", writePath, "{}"); status != 200 {
		t.Error(text)
	}
}

func TestTCPNeedsLoopbackAndAToken(t *testing.T) {
	for _, host := range []string{"0.0.0.0", "::", "192.0.2.1", "localhost.example"} {
		if isLoopback(host) {
			t.Errorf("%s passes for loopback", host)
		}
	}
	for _, address := range []string{"192.0.2.1:0", "8080", "http://localhost:0", "unix:", "unix:@abstract", "unix:" + strings.Repeat("x", 200)} {
		if _, err := Listen(address); wire.CodeOf(err) != wire.Invalid {
			t.Errorf("%s: %v", address, err)
		}
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for _, weak := range []string{"", "short"} {
		if err := Serve(ended, must(Listen(":0")), Config{Token: weak}); wire.CodeOf(err) != wire.Invalid {
			t.Errorf("token %q: %v", weak, err)
		}
	}
	path := t.TempDir() + "/token"
	if first := must(TokenFromFile(path)); first != must(TokenFromFile(path)) || must(os.Stat(path)).Mode().Perm() != 0o600 {
		t.Error("the token file changed, or is not private")
	}
}

func TestUnixSocket(t *testing.T) {
	t.Chdir(t.TempDir())
	stale := must(net.ListenUnix("unix", &net.UnixAddr{Name: "socket"}))
	stale.SetUnlinkOnClose(false)
	stale.Close()
	must(0, os.WriteFile("file", nil, 0o600))
	t.Run("serving", func(t *testing.T) {
		r := start(t, "unix:socket", "")
		if status, _, text := r.send("POST", writePath, "", "Authorization", "Host: anything"); status != 200 || must(os.Stat("socket")).Mode().Perm() != 0o600 {
			t.Error(text)
		}
		for _, taken := range []string{"./socket", "./file"} {
			if _, err := Listen(taken); err == nil {
				t.Errorf("took %s over", taken)
			}
		}
	})
	if _, err := os.Stat("socket"); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the socket is left: %v", err)
	}
}

func TestOpenAPI(t *testing.T) {
	r := start(t, "127.0.0.1:0", token)
	impostor := r.hub.Record(wire.ID{2})
	impostor.Name = "other"
	must(0, r.store.Put(impostor))
	_, _, text := r.send("GET", "/openapi.json", "")
	var doc document
	must(0, json.Unmarshal([]byte(text), &doc))
	args := doc.Paths[writePath]["post"].RequestBody.Content[jsonType]["schema"]
	if doc.OpenAPI != "3.1.0" || len(doc.Paths) != 3 || doc.Missing["alice/other"] == "" || len(doc.Security) != 1 ||
		!slices.Equal(args.Required, []string{"text"}) || args.Properties["list"].Type != "array" || args.Properties["key"].Format != "password" {
		t.Error(text)
	}
	if _, _, text := r.send("GET", "/openapi.json?capsule=alice/box", ""); strings.Contains(text, "alice/other") || !strings.Contains(text, writePath) {
		t.Error(text)
	}
}
