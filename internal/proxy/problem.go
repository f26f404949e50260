package proxy

import (
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/runtime/wire"
)

// problem is an error as RFC 9457 has it. Code, hint, id and mark are extensions.
type problem struct {
	Type   string    `json:"type"`
	Title  string    `json:"title"`
	Status int       `json:"status"`
	Detail string    `json:"detail"`
	Code   wire.Code `json:"code"`
	Hint   string    `json:"hint,omitempty"`
	session.Unsettled
}

// statuses avoids 5xx for a definite failure, such as a declined card, since
// HTTP clients repeat those by themselves.
var statuses = map[wire.Code]int{
	wire.Invalid:     http.StatusBadRequest,
	wire.Denied:      http.StatusForbidden,
	wire.NotFound:    http.StatusNotFound,
	wire.Failed:      http.StatusUnprocessableEntity,
	wire.Limit:       http.StatusTooManyRequests,
	wire.Untrusted:   http.StatusBadGateway,
	wire.Unavailable: http.StatusServiceUnavailable,
	wire.Moved:       http.StatusServiceUnavailable,
	wire.Unknown:     http.StatusGatewayTimeout,
}

func problemOf(err error) *problem {
	status, known := statuses[wire.CodeOf(err)]
	if !known {
		status = http.StatusInternalServerError
	}
	if errors.Is(err, session.ErrTooLarge) {
		status = http.StatusRequestEntityTooLarge
	}
	p := refuse(status, wire.AsError(err))
	if p.Unsettled = session.UnsettledIn(err); p.ID != "" {
		p.Hint = "repeat it only with this id as its Idempotency-Key"
		if p.Mark != "" {
			p.Hint += ", and this mark as its " + repeatHeader
		} else if unknown, _ := errors.AsType[*session.UnknownError](err); unknown.Repeat {
			p.Hint += ", and " + repeatHeader + ": true"
		}
	}
	return p
}

func refuse(status int, err *wire.Error) *problem {
	return &problem{Type: "about:blank", Title: http.StatusText(status), Status: status, Detail: err.Message, Code: err.Code, Hint: err.Hint}
}

func (p *problem) write(w http.ResponseWriter) {
	switch p.Status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
	case http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	writeJSON(w, p.Status, "application/problem+json", p)
}

func writeJSON[T any](w http.ResponseWriter, status int, contentType string, value T) {
	// A client that does not read must not hold its turn for ever.
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(bodyTimeout))
	w.Header().Set("Content-Type", contentType)
	w.WriteHeader(status)
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(value) // fails only if the client has gone
}
