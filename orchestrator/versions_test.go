package orchestrator

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"capsule.example/capsule/internal/fileformat"
	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

func TestALockfileOfVersion1KeepsWhatIsBeingReplaced(t *testing.T) {
	l := must(readLockfile("testdata/v1/replacing.lock"))
	if got, want := *l.Capsules[0].Replaces, (replaced{wire.ID{4}, "west.example.com:7401", wire.Key{3}}); got != want {
		t.Errorf("read %+v", got)
	}
	if got := fileformat.JSON(l); !bytes.Equal(got, fixture("replacing.lock")) {
		t.Errorf("wrote %s", got)
	}
}

// The remedy for a damaged file would destroy what a newer release wrote.
func TestNewerFilesAreNotCalledDamaged(t *testing.T) {
	o, path := Open(home.Home(t.TempDir())), filepath.Join(t.TempDir(), lockfileName)
	check(os.WriteFile(path, []byte(`{"capsule_lock": 2, "capsules": {}}`), 0o600))
	check(os.WriteFile(o.Home.Path(knownHosts), []byte(`{"capsule_hosts": 2, "hosts": []}`), 0o600))
	_, lockErr := readLockfile(path)
	_, hostsErr := o.addressBook()
	_, exportErr := parseExport([]byte(`{"capsule_export": 2, "signature": {}}`), policies.KeyOf(alice))
	for _, err := range []error{lockErr, hostsErr, exportErr} {
		if err == nil || !strings.Contains(err.Error(), "format version 2") || wire.AsError(err).Hint != "upgrade capsule" {
			t.Errorf("got %v", err)
		}
	}
}
