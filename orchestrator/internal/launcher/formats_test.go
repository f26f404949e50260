//go:build linux

package launcher

import (
	"os"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

func TestAnInstanceOfVersion1IsReadAndANewerOneRefused(t *testing.T) {
	id, s := wire.ID{1}, instanceStore{t.TempDir(), t.TempDir()}
	if err := os.CopyFS(s.dir, os.DirFS("testdata/v1/instances")); err != nil {
		t.Fatal(err)
	}
	r := record{Version: 1, Measurement: wire.Digest{2}, MemoryMiB: 32, Provisioned: true, LastExit: "out of memory"}
	if got := must(s.load(id)); got != r {
		t.Errorf("read %+v", got)
	}
	if got := string(s.loadConsole(id)); got != "ready\n" {
		t.Errorf("the console has %q", got)
	}

	r.Version = recordVersion + 1
	if err := s.save(id, r); err != nil {
		t.Fatal(err)
	}
	if _, err := s.load(id); err == nil || !strings.Contains(err.Error(), "newer") {
		t.Errorf("a newer record gave %v", err)
	}
}
