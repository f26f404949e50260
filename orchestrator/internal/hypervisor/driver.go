// Package hypervisor runs guests. Driver is what the launcher needs of a
// hypervisor; Libvirt, on Linux, provides it with QEMU microvms.
package hypervisor

import (
	"context"
	"errors"
	"io"
	"net"

	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/runtime/wire"
)

// Driver makes guests.
type Driver interface {
	// Name is how attestations name the isolation that the guests get.
	Name() string
	// Create makes a guest that has not yet run an instruction. After an error
	// nothing of it is left.
	Create(ctx context.Context, spec Spec) (Guest, error)
	// Close lets go of the hypervisor. Close every guest first.
	Close() error
}

// Spec describes a guest.
type Spec struct {
	Instance  wire.ID
	Image     []byte // booted exactly as it is
	MemoryMiB int
	Console   io.Writer // gets untrusted bytes without end, until Guest.Close returns
}

// Guest is one boot of an image. A guest that resets itself ends.
type Guest interface {
	// Listen accepts the Streams that the guest opens to a port. Call it before Resume.
	Listen(port uint32) (net.Listener, error)
	// Resume lets the guest run.
	Resume(ctx context.Context) error
	// Dial opens a stream to the guest, or fails with ErrRefused or ErrBusy.
	Dial(ctx context.Context, port uint32) (Stream, error)
	// PID is the guest's process, or 0 if it is none.
	PID() watchdog.PID
	// Sample says how the guest is scheduled.
	Sample(ctx context.Context) (watchdog.Sample, error)
	// Done is closed when the guest can no longer be reached. Close it then.
	Done() <-chan struct{}
	// Err says why Done is closed: ErrExited, or what the guest did wrong.
	Err() error
	// Close ends the guest. Even after an error its streams are cut for good.
	Close() error
}

// Stream is a connection that can be half-closed.
type Stream interface {
	net.Conn
	CloseWrite() error
}

var (
	// ErrRefused means that the guest does not listen on the port, or not yet.
	ErrRefused = errors.New("the guest does not take the stream")
	// ErrBusy means that the guest has all the streams that it may have.
	ErrBusy = errors.New("the guest has too many open streams")
	// ErrExited means that the guest halted or reset itself, or was killed.
	ErrExited = errors.New("the virtual machine exited")
)
