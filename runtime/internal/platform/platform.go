// Package platform is what the base layer knows of the machine under it: byte
// streams to the host, a console for the operator, and a way to stop.
//
// Importing it links the kernel, unless the build tag nanos leaves that job to
// Nanos. The program still runs as a process: under the process driver, or by
// hand, where Open fails and the console is standard error.
package platform

import (
	"errors"
	"net"
)

// Transport carries byte streams between the guest and its host. Connections
// have deadlines and, except under Nanos, a CloseWrite method.
type Transport interface {
	// Listen accepts the host's connections to port.
	Listen(port uint32) (net.Listener, error)
	// Dial connects to port on the host.
	Dial(port uint32) (net.Conn, error)
}

// ErrNotBooted is Open's error in a program that was started by hand.
var ErrNotBooted = errors.New("this program is a capsule image and must be booted as a guest")

// Open starts the transport, and fits Go's memory limit and garbage collector
// to the guest's RAM. Later calls return the same transport.
func Open() (Transport, error) { return open() }

// Log shows the operator one line. The host reads the console, so line must be
// fixed text and never data.
func Log(line string) { log(line) }

// Halt shows the operator "capsule: halted: " and cause, which must be fixed
// text, and ends the guest. It does not return.
func Halt(cause string) { halt(cause) }

// Memory returns the bytes of guest RAM in use and in all, as the kernel counts
// them. A process knows only how much it may have.
func Memory() (used, total uint64) { return memory() }
