package layer

import (
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/wire"
)

// A caller reads the text of the errors made here, so keep the secret out of
// them. Of any other error it learns only that the method failed.

// Invalid reports arguments that cannot be used.
func Invalid(format string, args ...any) error { return program.Faultf(wire.Invalid, format, args...) }

// Denied reports a call that the owner's data does not permit.
func Denied(format string, args ...any) error { return program.Faultf(wire.Denied, format, args...) }

// Limit reports that a limit of size or number was reached.
func Limit(format string, args ...any) error { return program.Faultf(wire.Limit, format, args...) }

// Refused reports a definite failure: whatever was sent had no effect. It is the
// only error that refunds a budget once a request has left the guest.
func Refused(format string, args ...any) error {
	return &program.Refusal{Fault: program.Fault{Err: wire.Errorf(wire.Failed, format, args...)}}
}

// Unknown reports a request that may yet have its effect. It stays spent.
func Unknown(format string, args ...any) error { return program.Faultf(wire.Unknown, format, args...) }
