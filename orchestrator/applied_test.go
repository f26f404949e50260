package orchestrator

import (
	"os"
	"slices"
	"testing"

	"capsule.example/capsule/builder"
	"capsule.example/capsule/internal/image"
	"capsule.example/capsule/runtime/wire"
)

func imageOf(content string) *builder.Image {
	built := &builder.Image{File: []byte(content)}
	built.Measurement = image.Measure(built.File)
	return built
}

func TestAnAppliedImageIsKeptWhileACapsuleUsesIt(t *testing.T) {
	a := appliedImages{t.TempDir()}
	check(os.CopyFS(a.dir, os.DirFS("testdata/images-v1")))
	old, next, first, second := imageOf("an image"), imageOf("another"), wire.ID{1}, wire.ID{2}
	if used := a.usedBy(first); !slices.Equal(used, []wire.Digest{old.Measurement}) {
		t.Errorf("the fixture's capsule uses %v", used)
	}
	check(a.keep(second, old))
	check(a.keep(first, next))
	if a.get(old.Measurement) == nil || a.get(next.Measurement) == nil {
		t.Error("an image in use was removed")
	}
	check(a.release(second, wire.Digest{}))
	if left := must(os.ReadDir(a.dir)); len(left) != 1 {
		t.Errorf("one image is in use, and these are kept: %v", left)
	}
	check(os.WriteFile(a.path(next.Measurement, appliedFile), []byte("damaged"), 0o600))
	if a.get(next.Measurement) != nil {
		t.Error("a damaged image counts as kept")
	}
}
