//go:build linux

package integration

import (
	"strings"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

func TestDeniedWakesLockOutNeitherOwnerNorNeighbour(t *testing.T) {
	t.Parallel()
	h := harness.NewHome(t, "alice", "shop", "mallory")
	// With room for one guest, each wake puts the other capsule to sleep at once.
	h.StartHost("east", "--driver=process", "--memory=32")
	hello := edit(onEast(example(t, "echo.hcl")), "\n  image ", "\n  accept_process = true\n  image ")
	h.Apply(hello + edit(hello, `"hello"`, `"other"`))
	harness.Eventually(t, "the denied caller's wakes to be refused", func() bool {
		h.OK("start", "other")
		result := h.Run("call", "hello", "Echo", "text=hi", "--as", "mallory")
		return result.Code != denied && strings.Contains(result.Exits(limit).Stderr, "with your key")
	})

	h.Write("main.hcl", edit(hello, "limit = 3", "limit = 4"))
	for _, command := range [][]string{
		{"call", "hello", "Echo", "text=hi", "--as", "shop"},
		{"call", "hello", "Echo", "text=hi", "--as", "alice"},
		{"attest", "hello"},
		{"status", "hello"},
		{"plan"},
		{"apply", "--yes"},
		{"revoke", "hello", strings.Repeat("ab", 32)},
		{"destroy", "--yes", "--name", "hello"},
	} {
		h.OK("stop", "hello")
		if result := h.Run(command...); result.Code != 0 && (command[0] != "plan" || result.Code != pending) {
			t.Error(result)
		}
	}
}
