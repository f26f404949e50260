package records_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/internal/records"
)

func TestNewerFilesAreRefusedAsSuch(t *testing.T) {
	wantNewer := func(what string, err error) {
		if err == nil || !strings.Contains(err.Error(), "format version 2") {
			t.Errorf("%s: %v", what, err)
		}
	}
	_, err := records.ParseReference([]byte(`{"capsule_reference": 2, "owner": {}}`))
	wantNewer("a reference", err)
	for _, pattern := range []string{"records/capsules/card/*.json", "records/owners/alice.json"} {
		dir := t.TempDir()
		wantCode(t, os.CopyFS(dir, os.DirFS("testdata/v1")), "")
		wantCode(t, os.WriteFile(must(filepath.Glob(filepath.Join(dir, pattern)))[0], []byte(`{"version": 2}`), 0o600), "")
		_, err := records.Open(home.Home(dir)).Find("alice/card")
		wantNewer(pattern, err)
	}
}
