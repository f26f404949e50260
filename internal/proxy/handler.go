package proxy

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/runtime/wire"
)

const (
	callPrefix      = "/v1/capsules/"
	markPrefix      = "/v1/marks/"
	repeatHeader    = "Capsule-Repeat"
	idHeader        = "Idempotency-Key"
	statementHeader = "Capsule-Statement"
	jsonType        = "application/json"
)

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	// net/http ends a request's context at the client's EOF, but a client that
	// has only closed its sending half still waits for the answer.
	ctx, cancel := context.WithTimeout(s.life, requestTimeout)
	defer cancel()
	began, status := time.Now(), http.StatusOK
	if p := s.route(w, r.WithContext(ctx)); p != nil {
		status = p.Status
		p.write(w)
	}
	s.Logger.Info("request", "method", r.Method, "path", r.URL.EscapedPath(), "status", status, "duration", time.Since(began))
}

func (s *server) route(w http.ResponseWriter, r *http.Request) *problem {
	if p := s.refuseBrowser(r); p != nil {
		return p
	}
	if r.URL.Path == "/healthz" {
		return s.handle(w, r, http.MethodGet, func(w http.ResponseWriter, _ *http.Request) *problem {
			writeJSON(w, http.StatusOK, jsonType, map[string]string{"status": "ok"})
			return nil
		})
	}
	if !s.authorized(r) {
		return refuse(http.StatusUnauthorized, wire.Errorf(wire.Denied, "the token is missing or wrong").WithHint("send the header Authorization: Bearer TOKEN"))
	}
	select {
	case s.turns <- struct{}{}:
		defer func() { <-s.turns }()
	case <-time.After(queueTimeout):
		return problemOf(wire.Errorf(wire.Unavailable, "the proxy is busy with %d other requests", maxRequests))
	case <-r.Context().Done():
		return problemOf(wire.Errorf(wire.Unavailable, "the proxy is stopping"))
	}
	switch {
	case r.URL.Path == "/openapi.json", r.URL.Path == "/v1/openapi.json":
		return s.handle(w, r, http.MethodGet, s.describe)
	case strings.HasPrefix(r.URL.Path, callPrefix):
		return s.handle(w, r, http.MethodPost, s.call)
	case strings.HasPrefix(r.URL.Path, markPrefix):
		return s.handle(w, r, http.MethodGet, s.mark)
	}
	return noRoute()
}

func noRoute() *problem {
	return problemOf(wire.Errorf(wire.NotFound, "there is nothing at this path").WithHint("POST to %sNAME/METHOD, or GET /openapi.json", callPrefix))
}

func (s *server) handle(w http.ResponseWriter, r *http.Request, method string, handler func(http.ResponseWriter, *http.Request) *problem) *problem {
	if r.Method != method && (r.Method != http.MethodHead || method != http.MethodGet) {
		w.Header().Set("Allow", method)
		return refuse(http.StatusMethodNotAllowed, wire.Errorf(wire.Invalid, "this path takes only %s", method))
	}
	return handler(w, r)
}

// refuseBrowser stops what a page can send: a request from its own origin, and
// one to a name of its own that it has pointed at loopback.
func (s *server) refuseBrowser(r *http.Request) *problem {
	site := r.Header.Get("Sec-Fetch-Site")
	if len(r.Header.Values("Origin")) > 0 || site != "" && site != "none" {
		return problemOf(wire.Errorf(wire.Denied, "the proxy takes no request from a web page").WithHint("call it from the service's back end"))
	}
	if host := (&url.URL{Host: r.Host}).Hostname(); s.tcp && !isLoopback(host) {
		return problemOf(wire.Errorf(wire.Denied, "the proxy does not answer to the name %.100q", host).WithHint("address it as 127.0.0.1 or localhost"))
	}
	return nil
}

func (s *server) authorized(r *http.Request) bool {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	given, wanted := sha256.Sum256([]byte(strings.TrimSpace(token))), sha256.Sum256([]byte(s.Token))
	return s.Token == "" || strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(given[:], wanted[:]) == 1
}

func (s *server) call(w http.ResponseWriter, r *http.Request) *problem {
	parts := strings.Split(strings.TrimPrefix(r.URL.Path, callPrefix), "/")
	if len(parts) < 2 || len(parts) > 3 || slices.Contains(parts, "") {
		return noRoute()
	}
	call, p := readCall(w, r)
	if p != nil {
		return p
	}
	call.Method = parts[len(parts)-1]
	record, err := s.Records.Find(strings.Join(parts[:len(parts)-1], "/"))
	if err != nil {
		return problemOf(err)
	}
	result, err := s.conn(record).Call(r.Context(), call)
	if errors.Is(err, session.ErrNoMethod) {
		return refuse(http.StatusNotFound, wire.AsError(err))
	} else if err != nil {
		return problemOf(err)
	}
	writeJSON(w, http.StatusOK, jsonType, json.RawMessage(result))
	return nil
}

func (s *server) mark(w http.ResponseWriter, r *http.Request) *problem {
	record, err := s.Records.Find(strings.TrimPrefix(r.URL.Path, markPrefix))
	if err != nil {
		return problemOf(err)
	}
	mark, err := s.conn(record).Mark(r.Context())
	if err != nil {
		return problemOf(err)
	}
	writeJSON(w, http.StatusOK, jsonType, map[string]string{"mark": mark.String()})
	return nil
}

func readCall(w http.ResponseWriter, r *http.Request) (call session.Call, _ *problem) {
	// A page cannot send this type elsewhere without asking first, which fails.
	kind, parameters, err := mime.ParseMediaType(r.Header.Get("Content-Type"))
	if charset := parameters["charset"]; err != nil || kind != jsonType || charset != "" && !strings.EqualFold(charset, "utf-8") {
		return call, refuse(http.StatusUnsupportedMediaType, wire.Errorf(wire.Invalid, "the body must be JSON in UTF-8").WithHint("send the header Content-Type: %s", jsonType))
	}
	if r.URL.RawQuery != "" {
		return call, problemOf(wire.Errorf(wire.Invalid, "a call takes no query string").WithHint("put its arguments in the body"))
	}
	if call.ID, err = idempotencyKey(r.Header.Values(idHeader)); err != nil {
		return call, problemOf(err)
	}
	if values := r.Header.Values(repeatHeader); len(values) > 0 {
		if call.Repeat = true; !slices.Equal(values, []string{"true"}) {
			if call.Since, err = session.ParseMark(strings.Join(values, ",")); err != nil {
				return call, problemOf(wire.Errorf(wire.Invalid, "%s must be true or a mark", repeatHeader).WithHint("leave it out of a first try"))
			}
		}
	}
	for encoded := range strings.FieldsFuncSeq(strings.Join(r.Header.Values(statementHeader), ","), func(r rune) bool { return r == ',' || r == ' ' }) {
		statement, err := base64.StdEncoding.DecodeString(encoded)
		if err != nil {
			return call, problemOf(wire.Errorf(wire.Invalid, "%s must be a file from `capsule say` in base64", statementHeader))
		}
		call.Statements = append(call.Statements, statement)
	}
	body, p := readBody(w, r)
	if p != nil {
		return call, p
	}
	if call.JSON, err = session.ParseArgs(bytes.TrimPrefix(body, []byte("\uFEFF"))); err != nil {
		return call, problemOf(err)
	}
	return call, nil
}

func readBody(w http.ResponseWriter, r *http.Request) ([]byte, *problem) {
	tooLarge := refuse(http.StatusRequestEntityTooLarge, wire.Errorf(wire.Limit, "the body is over the limit of %d bytes", session.MaxJSON))
	if r.ContentLength > session.MaxJSON {
		return nil, tooLarge
	}
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(bodyTimeout))
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, session.MaxJSON))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return nil, tooLarge
	} else if err != nil {
		return nil, problemOf(wire.Errorf(wire.Invalid, "the body was cut short: %v", err))
	}
	_ = control.SetReadDeadline(time.Time{})
	return body, nil
}

// idempotencyKey takes the header bare or as a quoted string.
func idempotencyKey(values []string) (string, error) {
	if len(values) == 0 {
		return "", nil
	}
	id := values[0]
	if len(values) > 1 || strings.HasPrefix(id, `"`) && json.Unmarshal([]byte(id), &id) != nil || id == "" {
		return "", wire.Errorf(wire.Invalid, "%s must be given once, and hold 1 to %d bytes", idHeader, wire.MaxCallID)
	}
	return id, nil
}
