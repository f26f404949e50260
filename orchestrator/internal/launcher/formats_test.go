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

	for want, stored := range map[string]map[int]any{
		"has format version 2": {1: 2},
		"has format version 3": {1: 3, 3: "a field of another type"},
		"is damaged":           {1: 1, 3: "a field of another type"},
	} {
		if err := os.WriteFile(s.path(id, recordFile), wire.Encode(stored), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := s.load(id); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v gave %v", stored, err)
		}
	}
}
