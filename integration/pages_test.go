//go:build linux

package integration

import (
	"os"
	"path/filepath"
	"testing"

	"capsule.example/capsule/integration/internal/harness"
)

// TestPagesThatAssumeAnExample gives each page what its text takes for granted.
func TestPagesThatAssumeAnExample(t *testing.T) {
	t.Parallel()
	apply := func(h *harness.Home, example string, keys ...string) {
		h.OK(append([]string{"key", "new"}, keys...)...)
		h.OK("apply", "--yes", filepath.Join("examples", example))
	}
	for page, prepare := range map[string]func(*harness.Home){
		"keys.md":     func(*harness.Home) {},
		"images.md":   func(*harness.Home) {},
		"process.md":  func(*harness.Home) {},
		"services.md": func(h *harness.Home) { apply(h, "echo.hcl", "alice", "shop") },
		"policy.md": func(h *harness.Home) {
			h.OK("key", "new", "alice", "amazon", "partner")
			h.Apply("capsule \"card\" {\n image = \"echo\"\n owner = \"alice\"\n}\n")
			h.Write("a.policy", "alice says CanInvoke(Charge, shop, $amount) if $amount < 100.")
		},
		"layers/ads.md": func(h *harness.Home) {
			apply(h, "ads.hcl", "alice", "adnet")
			h.Write("ads.json", `[{"id": "shoes", "category": "Sports"}]`)
		},
		"layers/clicks.md": func(h *harness.Home) { h.OK("key", "new", "alice", "bob", "carol", "adnet") },
		"layers/document.md": func(h *harness.Home) {
			apply(h, "document.hcl", "alice", "bob", "auditor")
			h.OK("call", "notes", "Insert", "position=0", "text=hello", "--as", "bob")
		},
	} {
		t.Run(page, func(t *testing.T) {
			t.Parallel()
			h := withExamples(t)
			prepare(h)
			harness.Page{Path: harness.Repository(t, "docs", page), Replace: []string{"127.0.0.1:8080", harness.FreeAddress(t)}, Home: h}.Run(t)
		})
	}
	t.Run("layers/filters.md", func(t *testing.T) {
		t.Parallel()
		h := withExamples(t)
		apply(h, "ads.hcl", "alice", "adnet")
		harness.Page{Path: harness.Repository(t, "docs", "layers", "filters.md"), Replace: []string{"--to east", "--to local"}, Home: h}.Run(t)
	})
}

func withExamples(t *testing.T) *harness.Home {
	h := harness.NewHome(t)
	if err := os.CopyFS(filepath.Join(h.Work, "examples"), os.DirFS(harness.Repository(t, "examples"))); err != nil {
		t.Fatal(err)
	}
	return h
}
