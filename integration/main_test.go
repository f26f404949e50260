//go:build linux

// Package integration uses the capsule binary as a user does, on real guests
// under real libvirt.
package integration

import (
	"os"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

func TestMain(m *testing.M) { os.Exit(harness.Main(m)) }
