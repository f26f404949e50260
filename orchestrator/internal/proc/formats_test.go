//go:build linux

package proc

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// The fixture is the name of an entry. It is of no boot, so nothing is killed.
func TestAnEntryOfVersion1IsReadAndANewerOneLeftAlone(t *testing.T) {
	old := strings.TrimSpace(string(must(os.ReadFile("testdata/entry-v1.txt"))))
	for name, readable := range map[string]bool{old: true, strings.Replace(old, "v1", "v2", 1): false} {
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
