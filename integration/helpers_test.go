//go:build linux

package integration

import (
	"os"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

func example(t *testing.T, name string) string {
	return string(harness.Must(os.ReadFile(harness.Repository(t, "examples", name))))
}
