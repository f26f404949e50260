// Package diskfull tells a full disk, which passes, from other failures to store.
package diskfull

import (
	"errors"
	"syscall"

	"capsule.example/capsule/runtime/wire"
)

// Is reports whether err comes of a full disk or a used-up quota.
func Is(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// Explain has the error of a full disk say so first, and leaves others as they are.
func Explain(err error) error {
	if !Is(err) {
		return err
	}
	return wire.Errorf(wire.Failed, "the host's disk is full: %v", err).WithHint("its operator must free some space")
}
