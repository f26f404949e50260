package builder

import (
	"os"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

// A Nanos image that the cache lost would come back with another measurement.
func TestACacheOfVersion1IsRead(t *testing.T) {
	c := cache{t.TempDir()}
	check(t, os.CopyFS(c.dir, os.DirFS("testdata/cache")))
	if got, found := c.find(wire.Digest{1}); !found || string(got.content) != "program" {
		t.Errorf("found: %v, with %q", found, got.content)
	}
}
