//go:build !linux

package host

import (
	"context"

	"capsule.example/capsule/runtime/wire"
)

var errNotLinux = wire.Errorf(wire.Failed, "a host runs only on Linux").WithHint("name a host on a Linux machine in a host block")

// RunChild reports false: only Linux has a host's processes.
func RunChild() bool { return false }

// Run fails: a host runs only on Linux.
func Run(context.Context, Config) error { return errNotLinux }

// Start fails: a host runs only on Linux.
func Start(context.Context, Config) (Status, error) { return Status{}, errNotLinux }

// Stop fails: a host runs only on Linux.
func Stop(ctx context.Context, homeDir, name string) error { return errNotLinux }

// Check says that a host runs only on Linux.
func Check(homeDir, name string, given Settings) []Finding { return []Finding{{Problem: errNotLinux}} }

// Rehearse fails: a host runs only on Linux.
func Rehearse(context.Context, Config, func(context.Context, string, Settings) error) error {
	return errNotLinux
}

func (folder) runs(running) bool { return false }

func (folder) originalRuns() bool { return false }

func (running) hubAlive() bool { return false }
