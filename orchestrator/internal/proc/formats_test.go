//go:build linux

package proc

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// A fixture is the name of an entry. It is of no boot, so nothing is killed.
func TestEntriesOfVersions1And2AreReadAndANewerOneLeftAlone(t *testing.T) {
	v1 := strings.TrimSpace(string(must(os.ReadFile("testdata/entry-v1.txt"))))
	v2 := strings.TrimSpace(string(must(os.ReadFile("testdata/entry-v2.txt"))))
	if e := must(parseEntry(v2)); e.process != must(parseEntry(v1)).process || e.lister != (Process{4194306, 12345}) {
		t.Errorf("got %+v", e)
	}
	for name, readable := range map[string]bool{v1: true, v2: true, strings.Replace(v2, "v2", "v3", 1): false} {
		path := filepath.Join(t.TempDir(), name)
		if err := os.WriteFile(path, nil, 0o600); err != nil {
			t.Fatal(err)
		}
		_, err := OpenLedger(filepath.Dir(path))
		if _, statErr := os.Stat(path); (err == nil) != readable || errors.Is(statErr, os.ErrNotExist) != readable {
			t.Errorf("%s: %v, and then %v", name, err, statErr)
		}
	}
}
