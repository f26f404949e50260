package wire

import (
	"errors"
	"fmt"
	"strings"
)

// Code is the class of a failure. Callers act on the code, never on the text.
type Code string

// The codes, with the exit status of the command line.
const (
	Failed      Code = "failed"      // 1: it did not happen
	Unavailable Code = "unavailable" // 1: it did not happen, and may work if repeated
	NotFound    Code = "not_found"   // 1: no such capsule, instance or image
	Moved       Code = "moved"       // 1: the capsule now runs elsewhere
	Invalid     Code = "invalid"     // 2: wrong usage, declaration or arguments
	Denied      Code = "denied"      // 3: the policy or the host does not allow it
	Untrusted   Code = "untrusted"   // 4: attestation, signature, rollback or tampering
	Unknown     Code = "unknown"     // 6: it may or may not have happened
	Limit       Code = "limit"       // 7: a limit of size, rate or steps was reached
)

// Error is a failure that can cross a connection. Its text never holds a secret.
type Error struct {
	Code    Code   `cbor:"1,keyasint" json:"code"`
	Message string `cbor:"2,keyasint" json:"message"`
	Hint    string `cbor:"3,keyasint,omitempty" json:"hint,omitempty"`
	// Sealed is, in base64, a fuller Error for the source of a transfer alone.
	Sealed string `cbor:"4,keyasint,omitempty" json:"-"`
}

// Errorf returns an Error with a formatted message.
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Message: text(format, args...)}
}

// WithHint returns a copy of e that names the remedy.
func (e *Error) WithHint(format string, args ...any) *Error {
	return &Error{Code: e.Code, Message: e.Message, Hint: text(format, args...)}
}

// text is valid UTF-8, without which an Error could be encoded but not decoded.
func text(format string, args ...any) string {
	return strings.ToValidUTF8(fmt.Sprintf(format, args...), "\ufffd")
}

func (e *Error) Error() string { return e.Message }

// AsError returns err as an Error: the whole text of err, with the code and
// hint of the Error that it wraps, or else Failed. It returns nil for nil.
func AsError(err error) *Error {
	if err == nil {
		return nil
	}
	if inner, ok := errors.AsType[*Error](err); ok {
		return &Error{Code: inner.Code, Message: text("%v", err), Hint: inner.Hint, Sealed: inner.Sealed}
	}
	return &Error{Code: Failed, Message: text("%v", err)}
}

// CodeOf returns the code of err, or "" for nil.
func CodeOf(err error) Code {
	if err == nil {
		return ""
	}
	return AsError(err).Code
}
