package session

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

// ErrTooLarge is a request that was not sent, as no guest would take it.
var ErrTooLarge error = wire.Errorf(wire.Limit, "the request is too large").WithHint("send less in one call")

// ErrNoMethod is a call that was not sent, as the manifest lacks its method.
var ErrNoMethod = errors.New("the capsule has no method")

func noMethod(name string, manifest wire.Manifest) error {
	var names []string
	for _, method := range manifest.Methods {
		names = append(names, method.Name)
	}
	return fmt.Errorf("%w %w", ErrNoMethod, wire.Errorf(wire.Invalid, "%.40q", name).WithHint("it has %s", printable(strings.Join(names, ", "))))
}

// NoAnswerError is a request that the guest did not answer. Its code is
// wire.Unknown if it was sent, and wire.Unavailable if it never left.
type NoAnswerError struct {
	Sent  bool
	Cause error
}

func (e *NoAnswerError) Error() string { return e.report().Message }

// Unwrap gives the *wire.Error first, so that its code counts.
func (e *NoAnswerError) Unwrap() []error { return []error{e.report(), e.Cause} }

func (e *NoAnswerError) report() *wire.Error {
	if e.Sent {
		return wire.Errorf(wire.Unknown, "the request was sent, but no answer came: %v", e.Cause)
	}
	return wire.Errorf(wire.Unavailable, "the request was not sent: %v", e.Cause)
}

// UnknownError is a call that may or may not have happened. Its code is
// wire.Unknown.
type UnknownError struct {
	// ID is the only id under which the call can safely be repeated.
	ID string
	// Since comes before its first try.
	Since Mark
	// Repeat is set if the caller said that it was one, and so must again.
	Repeat bool
	Cause  error
}

func (e *UnknownError) Error() string { return e.report().Message }

// Unwrap gives the *wire.Error first, so that its code counts.
func (e *UnknownError) Unwrap() []error { return []error{e.report(), e.Cause} }

func (e *UnknownError) report() *wire.Error {
	report := wire.Errorf(wire.Unknown, "the outcome of the call with id %s is unknown: %v", printable(e.ID), e.Cause)
	const sameID = "repeat it only with the same id: --id %s"
	switch {
	case errors.Is(e.Cause, errNoMarks):
		return report.WithHint("%s", errNoMarks.Hint)
	case e.Since == Mark{} && e.Repeat:
		return report.WithHint(sameID+" --repeat", printable(e.ID))
	case e.Since == Mark{}:
		return report.WithHint(sameID, printable(e.ID))
	}
	return report.WithHint(sameID+" --repeat --since %s", printable(e.ID), e.Since)
}

// Unsettled is what a caller must keep of a call in order to repeat it.
type Unsettled struct {
	ID   string `json:"id,omitempty"`
	Mark string `json:"mark,omitempty"`
}

// UnsettledIn returns the call whose outcome err leaves unknown, or the zero value.
func UnsettledIn(err error) Unsettled {
	if unknown, ok := errors.AsType[*UnknownError](err); ok {
		return Unsettled{unknown.ID, unknown.Since.String()}
	}
	return Unsettled{}
}

// harmlessError is a request without an answer that cannot have changed anything.
type harmlessError struct{ cause error }

func (e *harmlessError) Error() string { return e.cause.Error() }

func (e *harmlessError) Unwrap() []error {
	return []error{wire.Errorf(wire.Unavailable, "%v", e.cause).WithHint("it changes nothing, so it can be repeated"), e.cause}
}

func sentUnanswered(err error) bool {
	lost, ok := errors.AsType[*NoAnswerError](err)
	return ok && lost.Sent
}

// hubsWord makes what a hub says safe to print, and keeps it from passing for
// the outcome of a call.
func hubsWord(err error) error {
	if _, moved := errors.AsType[*hubapi.MovedError](err); moved {
		return err
	}
	said := wire.AsError(err)
	switch said.Code {
	case wire.Unavailable, wire.NotFound, wire.Untrusted, wire.Limit, wire.Invalid, wire.Moved:
	default:
		said.Code = wire.Failed
	}
	return &wire.Error{Code: said.Code, Message: printable(said.Message), Hint: printable(said.Hint)}
}

func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, text)
}
