package host

import (
	"bytes"
	"crypto/ed25519"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/orchestrator/internal/hosttpm"
	"capsule.example/capsule/runtime/wire"
)

var (
	seedOfVersion1     = bytes.Repeat([]byte{1}, ed25519.SeedSize)
	runningOfVersion1  = running{LauncherPID: 1001, Start: "2002", HubPID: 3003, HubStart: "4004", Metrics: "127.0.0.1:9400"}
	identityOfVersion1 = hosttpm.Identity{
		Machine: wire.Key{1}, Device: "/dev/tpmrm0", Boot: hosttpm.Boot{{Index: 4, Value: wire.Digest{2}}},
		Counter: 0x01000003, Unique: []byte("unique"), Wrapped: []byte("wrapped"),
	}
	settingsOfVersion1 = Settings{
		Listen: "0.0.0.0:7400", Metrics: "127.0.0.1:9400", Vsock: "7400", Driver: processDriver, LibvirtURI: "qemu:///system",
		TPM: "/dev/tpmrm0", TPMPCRs: []int{0, 4}, HubUser: "capsule-hub", AllowEgress: []string{"10.0.0.0/8"},
		Operators: []wire.Key{{1}}, Installers: []Installer{{wire.Key{2}, 3}}, ImageSigners: []wire.Key{{4}},
		Limits: Limits{MemoryMiB: 5, GuestMiB: 6, DiskMiB: 7, IdleSeconds: 8, Pool: new(0)},
		Fleet: Fleet{
			Etcd: []string{"https://etcd.example:2379"}, Prefix: "/staging", CA: "/ca.pem", Certificate: "/cert.pem", Key: "/key.pem",
			Advertise: "east.example:7400", Labels: []string{"zone=eu"}, Capacity: 9,
		},
	}
)

func wantStored[T any](t *testing.T, path string, want T) {
	t.Helper()
	if got, err := readFile[T](path); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%s gave %+v, %v", path, got, err)
	}
}

func TestAHostsFilesOfVersion1AreRead(t *testing.T) {
	wantStored(t, "testdata/v1/"+machineKeyFile, seedOfVersion1)
	wantStored(t, "testdata/v1/"+settingsFile, settingsOfVersion1)
	wantStored(t, "testdata/v1/"+statusFile, runningOfVersion1)
	wantStored(t, "testdata/v1-tpm/"+machineKeyFile, identityOfVersion1)
}

func TestAHostOfANewerReleaseIsRefused(t *testing.T) {
	for _, name := range []string{machineKeyFile, settingsFile} {
		f := must(folderOf(t.TempDir(), "east"))
		check(t, os.CopyFS(filepath.Dir(f.path(name)), os.DirFS("testdata/v1")))
		check(t, errOf(f.status()))
		check(t, home.WriteFile(f.path(name), []byte(`{"version": 2, "value": 0}`), 0o600))
		wantError(t, errOf(f.status()), wire.Failed, "format version 2")
	}
}
