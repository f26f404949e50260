package access_test

import (
	"compress/gzip"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"html"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"capsule.example/capsule/images/access"
	"capsule.example/capsule/internal/localca"
	"capsule.example/capsule/runtime/layer/layertest"
	"capsule.example/capsule/runtime/wire"
)

const (
	secret = `tok_9f/Qx+7Z<k>"2%41\n?v~R8sT0`
	bearer = `"bearer": "tok_9f/Qx+7Z<k>\"2%41\\n?v~R8sT0"`
)

type result struct {
	Status         int
	Body, Withheld string
}

type origin struct {
	*httptest.Server
	ca       string
	requests atomic.Int32
}

func startOrigin(t *testing.T, handle http.HandlerFunc) *origin {
	t.Helper()
	identity, err := localca.New()
	if err != nil {
		t.Fatal(err)
	}
	o := &origin{ca: identity.CA}
	o.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.requests.Add(1)
		handle(w, r)
	}))
	if o.TLS, err = identity.ServerConfig(); err != nil {
		t.Fatal(err)
	}
	o.Config.ErrorLog = log.New(io.Discard, "", 0)
	o.StartTLS()
	t.Cleanup(o.Close)
	return o
}

func (o *origin) data(credential string) string {
	return fmt.Sprintf(`{"origin": {"url": %q, "ca": %q}, %s}`, o.URL, o.ca, credential)
}

func (o *origin) install(t *testing.T, credential string) *layertest.Capsule {
	t.Helper()
	c := layertest.New(t, access.Layer, o.data(credential))
	c.Dial = func(address string) (net.Conn, error) {
		if address != o.Listener.Addr().String() {
			t.Fatalf("dialled %s", address)
		}
		return net.Dial("tcp", address)
	}
	return c
}

func get(c *layertest.Capsule, path string) result {
	return layertest.Result[result](c, "Request", layertest.Args{"method": "GET", "path": path})
}

func TestRequestCarriesTheCredential(t *testing.T) {
	for credential, want := range map[string][2]string{
		`"bearer": "abcdef123456\n"`:                                  {"Authorization", "Bearer abcdef123456"},
		`"basic": {"username": "Aladdin", "password": "open sesame"}`: {"Authorization", "Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="},
		`"header": {"name": "X-Api-Key", "value": "abcdef123456"}`:    {"X-Api-Key", "abcdef123456"},
	} {
		o := startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			w.WriteHeader(http.StatusCreated)
			fmt.Fprintf(w, "%v %s %s %s %s", r.Header.Get(want[0]) == want[1], r.Method, r.RequestURI, r.Header.Get("Content-Type"), body)
		})
		got := layertest.Result[result](o.install(t, credential), "Request", layertest.Args{"method": "post", "path": "/%61/é?q=a%2Fb", "body": "ü\r\n\r\nx"})
		if got != (result{Status: 201, Body: "true POST /a/%C3%A9?q=a%2Fb application/json ü\r\n\r\nx"}) {
			t.Errorf("%s: got %+v", credential, got)
		}
	}
}

func TestBadRequestsSendNothing(t *testing.T) {
	o := startOrigin(t, func(http.ResponseWriter, *http.Request) {})
	c := o.install(t, bearer)
	requests := []layertest.Args{{"method": "GET", "path": "/", "body": "GET /admin HTTP/1.1\r\n\r\n"}}
	for _, method := range []string{"TRACE", "trace", "TRACK", "CONNECT", "", "GET /admin", "GET\r\n"} {
		requests = append(requests, layertest.Args{"method": method, "path": "/"})
	}
	for _, path := range []string{
		"", "*", "pub", "https://localhost/", "//localhost/", "/pub//x", "/pub/../x", "/pub/..", "/pub/./x", "/pub/..?x", "/pub/...", "/pub/..%20/x",
		"/pub/%2e%2E/x", "/pub/.%2e/x", "/pub/..%2fx", "/pub/a%2F..%2F..%2Fx", `/pub/..\x`, "/pub/..%5cx", "/pub/%252e%252e/x", "/pub/%%32e",
		"/pub/..;/x", "/pub/..%3b/x", "/pub/%c0%ae%c0%ae/x", "/pub/%u002e", "/pub/．．/x", "/pub/..／x", "/pub/..%00/x", "/pub/.\t./x",
		"/pub/..%3f", "/pub/..#", "/pub\r\nRange: bytes=0-3", "/pub%0d%0aA:b", "/pub?a HTTP/1.1", "/pub?a\r\nA:b", "/" + strings.Repeat("a", 4096),
	} {
		requests = append(requests, layertest.Args{"method": "GET", "path": path})
	}
	for _, request := range requests {
		if _, err := c.Call("Request", request); wire.CodeOf(err) != wire.Invalid {
			t.Errorf("%.60q gave %v", request, err)
		}
	}
	if o.requests.Load() != 0 {
		t.Error("a request was sent")
	}
}

func TestRedirectsAreNotFollowed(t *testing.T) {
	o := startOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Location", "/admin?token="+url.QueryEscape(secret))
		w.WriteHeader(http.StatusTemporaryRedirect)
	})
	text, err := o.install(t, bearer).Call("Request", layertest.Args{"method": "GET", "path": "/"})
	if err != nil || text != `{"status":307,"body":""}` || o.requests.Load() != 1 {
		t.Errorf("got %s, %v after %d requests", text, err, o.requests.Load())
	}
}

func each(format, text string) (escaped string) {
	for _, b := range []byte(text) {
		escaped += fmt.Sprintf(format, b)
	}
	return escaped
}

func TestEchoesAreWithheld(t *testing.T) {
	asJSON := func(s string) string { b, _ := json.Marshal(s); return strings.ReplaceAll(string(b), "/", `\/`) }
	asBase64 := func(s string) string { return base64.StdEncoding.EncodeToString([]byte(s)) }
	encodings := map[string]func(string) string{
		"plain":          func(s string) string { return "%" + s },
		"capitals":       strings.ToUpper,
		"base64":         asBase64,
		"base64 after 1": func(s string) string { return asBase64("a" + s + "z") },
		"base64url":      func(s string) string { return base64.RawURLEncoding.EncodeToString([]byte("ab" + s + "z")) },
		"wrapped base64": func(s string) string { return asJSON(asBase64(s)[:9] + "\r\n" + asBase64(s)[9:]) },
		"base64 in URL":  func(s string) string { return each("%%%02X", asBase64(s)) },
		"hex":            func(s string) string { return strings.ToUpper(hex.EncodeToString([]byte(s))) },
		"percent":        url.QueryEscape,
		"percent twice":  func(s string) string { return url.QueryEscape(each("%%%02x", s)) },
		"JSON":           asJSON,
		"JSON twice":     func(s string) string { return asJSON(asJSON(s)) },
		"JSON in full":   func(s string) string { return each(`\u%04x`, s) },
		"HTML":           html.EscapeString,
		"HTML in full":   func(s string) string { return each("&#%d;", s) },
		"UTF-16":         func(s string) string { return each("%c\x00", s) },
	}
	var echoed atomic.Value
	o := startOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
		for _, b := range []byte(echoed.Load().(string)) {
			_, _ = w.Write([]byte{b})
			w.(http.Flusher).Flush()
		}
	})
	for credential, secrets := range map[string][]string{
		bearer: {secret},
		`"basic": {"username": "alice", "password": "open sesame"}`:          {"open sesame", asBase64("alice:open sesame")},
		`"basic": {"username": "key_51Hx9QpL", "password": "x"}`:             {"key_51Hx9QpL"},
		`"header": {"name": "Cookie", "value": "id=a81bc07de93f4; lang=en"}`: {"a81bc07de93f4"},
	} {
		c := o.install(t, credential)
		for name, encode := range encodings {
			for _, s := range secrets {
				echoed.Store(encode(s))
				if got := get(c, "/"); got.Body != "" || got.Withheld == "" || got.Status != 200 {
					t.Errorf("%s of %q: got %+v", name, s, got)
				}
			}
			if echoed.Store(encode("alice has nothing to hide")); name != "UTF-16" && get(c, "/").Body != echoed.Load() {
				t.Errorf("%s of harmless text was changed", name)
			}
		}
	}
}

func TestAGuessAtAPieceIsNotConfirmed(t *testing.T) {
	o := startOrigin(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.URL.RawQuery) })
	c := o.install(t, `"bearer": "tok_0123456789abcdefghijklmnop"`)
	for _, guess := range []string{"tok_0123456789abcdefghijklmno", "tok_0123456789abcdefghijklmnX"} {
		if got := get(c, "/?"+guess); got.Body != guess {
			t.Errorf("got %+v", got)
		}
	}
}

func TestBodiesThatCannotBeSearchedAreWithheld(t *testing.T) {
	raw := func(reply string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			conn, _, _ := w.(http.Hijacker).Hijack()
			defer conn.Close()
			fmt.Fprint(conn, reply)
		}
	}
	for name, handle := range map[string]http.HandlerFunc{
		"gzip": func(w http.ResponseWriter, _ *http.Request) {
			z := gzip.NewWriter(w)
			defer z.Close()
			fmt.Fprint(z, secret)
		},
		"a coding":       raw("HTTP/1.1 200 OK\r\nContent-Encoding: br\r\nContent-Length: 6\r\n\r\n" + secret[:6]),
		"206":            raw("HTTP/1.1 206 Partial Content\r\nContent-Length: 6\r\n\r\n" + secret[:6]),
		"Content-Range":  raw("HTTP/1.1 200 OK\r\nContent-Range: bytes 0-5/30\r\nContent-Length: 6\r\n\r\n" + secret[:6]),
		"cut":            raw("HTTP/1.1 200 OK\r\n\r\n" + secret[:20]),
		"cut to nothing": raw("HTTP/1.1 200 OK\r\n\r\n"),
		"deep escapes":   raw("HTTP/1.1 200 OK\r\nContent-Length: 23\r\n\r\n%" + strings.Repeat("25", 10) + "41"),
	} {
		if got := get(startOrigin(t, handle).install(t, bearer), "/"); got.Body != "" || got.Withheld == "" {
			t.Errorf("%s: got %+v", name, got)
		}
	}
	for name, handle := range map[string]http.HandlerFunc{
		"no reply":   raw(""),
		"bad status": raw(secret + "\r\n\r\n"),
		"bad header": raw("HTTP/1.1 200 OK\r\n" + secret + "\r\n\r\n"),
		"too long":   raw("HTTP/1.1 200 OK\r\nContent-Length: 1048577\r\n\r\n"),
	} {
		_, err := startOrigin(t, handle).install(t, bearer).Call("Request", layertest.Args{"method": "GET", "path": "/"})
		if wire.CodeOf(err) != wire.Unknown || strings.Contains(err.Error(), secret[:6]) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// shutConn fails to write once it has carried room bytes.
type shutConn struct {
	net.Conn
	room int
}

func (c *shutConn) Write(data []byte) (int, error) {
	if c.room -= len(data); c.room < 0 {
		return 0, io.ErrClosedPipe
	}
	return c.Conn.Write(data)
}

func TestAReplyBeforeTheWholeBodyIsSentCounts(t *testing.T) {
	o := startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", "0")
		w.WriteHeader(http.StatusRequestEntityTooLarge)
		w.(http.Flusher).Flush()
		_, _ = io.Copy(io.Discard, r.Body) // Hanging up could reset the connection and lose the reply.
	})
	c := o.install(t, bearer)
	c.Dial = func(address string) (net.Conn, error) {
		conn, err := net.Dial("tcp", address)
		return &shutConn{conn, 16 << 10}, err
	}
	got := layertest.Result[result](c, "Request", layertest.Args{"method": "PUT", "path": "/", "body": strings.Repeat("x", 512<<10)})
	if got != (result{Status: http.StatusRequestEntityTooLarge}) {
		t.Errorf("got %+v", got)
	}
}

func TestLargestReply(t *testing.T) {
	body := strings.Repeat("0123456789abcde\n", 1<<16)
	o := startOrigin(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, body) })
	if got := get(o.install(t, bearer), "/"); got.Body != body {
		t.Errorf("got %d bytes, withheld: %q", len(got.Body), got.Withheld)
	}
}

func TestWrongCertificateGetsNothing(t *testing.T) {
	o := startOrigin(t, func(http.ResponseWriter, *http.Request) {})
	o.ca = startOrigin(t, nil).ca
	_, err := o.install(t, bearer).Call("Request", layertest.Args{"method": "GET", "path": "/"})
	if wire.CodeOf(err) != wire.Untrusted || o.requests.Load() != 0 {
		t.Errorf("got %v after %d requests", err, o.requests.Load())
	}
}

func TestBadData(t *testing.T) {
	o := startOrigin(t, nil)
	for _, credential := range []string{
		`"bearer": ""`, `"bearer": "abc"`, `"bearer": "hush1\r\nHost: x"`, `"bearer": "hush1", "header": {"name": "A", "value": "hush2"}`,
		`"basic": {"username": "a:b", "password": "hush1"}`, `"basic": {}`, `"bearer": "hush1", "content_type": "a\nb"`,
		`"header": {"name": "Host", "value": "hush1"}`, `"header": {"name": "A: b", "value": "hush1"}`, `"header": {"value": "hush1"}`,
	} {
		if err := access.Layer.Validate([]byte(o.data(credential))); wire.CodeOf(err) != wire.Invalid || strings.Contains(err.Error(), "hush") {
			t.Errorf("%s gave %v", credential, err)
		}
	}
	o.URL += "/v1"
	if access.Layer.Validate([]byte(o.data(bearer))) == nil {
		t.Error("an origin with a path was accepted")
	}
}
