package builder

import (
	"strings"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

// Package conformance tests BuildNanos with ops, where that is installed.

func TestNanosWithoutOps(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	_, err := New(t.TempDir()).BuildNanos(t.Context(), "echo")
	if err == nil || !strings.Contains(wire.AsError(err).Hint, "github.com/nanovms/ops") {
		t.Errorf("got %v", err)
	}
}

// Without this, a machine with no ops would not notice code that fails to build for Nanos.
func TestNanosProgramLeavesTheKernelOut(t *testing.T) {
	program, _, err := New(t.TempDir()).compileGuest(t.Context(), "echo", builtinSource, nanosProgram)
	if err != nil {
		t.Fatal(err)
	}
	if text := string(program); strings.Contains(text, "internal/kernel") || !strings.Contains(text, "platform/nanos.go") {
		t.Error("it has the wrong platform")
	}
}
