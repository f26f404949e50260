package client

import (
	"errors"

	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/runtime/wire"
)

// The kinds of failure, for [errors.Is]. An [Error] is of at most one kind. One
// of no kind is a definite failure, such as a declined card.
var (
	// ErrDenied is a call that the owner's policy does not allow.
	ErrDenied = errors.New("denied by policy")
	// ErrInvalid is a wrong method, argument, name, key or reference.
	ErrInvalid = errors.New("invalid")
	// ErrUntrusted is a failed check of an identity, a signature or stored state.
	ErrUntrusted = errors.New("trust failure")
	// ErrUnknown is a call that may or may not have happened. Repeat it only
	// with [WithID] and [AsRepeat], and the [Error]'s ID and Mark.
	ErrUnknown = errors.New("outcome unknown")
	// ErrLimit is a limit of size, rate or steps.
	ErrLimit = errors.New("limit reached")
	// ErrNotFound is a capsule or key that is not known, or is gone.
	ErrNotFound = errors.New("not found")
	// ErrUnavailable is a call that changed nothing, and may work later.
	ErrUnavailable = errors.New("unavailable")
	// ErrResult is a call that succeeded, with an answer that does not fit the
	// result's type.
	ErrResult = errors.New("unexpected result")
)

var kinds = map[wire.Code]error{
	wire.Denied:      ErrDenied,
	wire.Invalid:     ErrInvalid,
	wire.Untrusted:   ErrUntrusted,
	wire.Unknown:     ErrUnknown,
	wire.Limit:       ErrLimit,
	wire.NotFound:    ErrNotFound,
	wire.Unavailable: ErrUnavailable,
	wire.Moved:       ErrUnavailable,
}

// Error is the type of every error of this package. If a context ended the
// call, it also matches the context's error.
type Error struct {
	Message string
	// Hint names the remedy, or is empty.
	Hint string
	// ID is the call's id, if the error is [ErrUnknown].
	ID string
	// Mark then comes before the call's first try, or is empty.
	Mark string

	kind, cause error
}

func (e *Error) Error() string { return e.Message }

// Is reports whether target is the error's kind.
func (e *Error) Is(target error) bool { return target == e.kind }

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.cause }

func public(err error) error {
	if err == nil {
		return nil
	}
	report := wire.AsError(err)
	open := session.UnsettledIn(err)
	e := &Error{Message: report.Message, Hint: report.Hint, ID: open.ID, Mark: open.Mark, kind: kinds[report.Code], cause: err}
	if e.ID != "" {
		e.Hint = "repeat it only with client.WithID and this error's ID, and client.AsRepeat and its Mark"
	}
	return e
}
