//go:build linux

package hosttpm

import (
	"encoding/json"
	"encoding/pem"
	"os"
	"path/filepath"
	"testing"
	"time"

	"capsule.example/capsule/internal/tpmtest"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

func version1(name string) []byte { return must(os.ReadFile(filepath.Join("testdata", "v1", name))) }

// machineOfVersion1 has the stored host, and the TPM that it was made on with
// swtpm 0.7.1 and libtpms 0.9.2.
func machineOfVersion1(t *testing.T) *machine {
	m := &machine{TB: t, tpm: tpmtest.New(t), dir: t.TempDir()}
	m.tpm.PowerOff()
	check(t, os.WriteFile(filepath.Join(filepath.Dir(m.tpm.Path), "tpm2-00.permall"), version1("tpm2-00.permall"), 0o600))
	m.tpm.Boot("expected")
	check(t, os.CopyFS(m.dir, os.DirFS("testdata/v1/anchor")))
	check(t, json.Unmarshal(version1("identity.json"), &m.id))
	m.id.Device = m.tpm.Path
	return m
}

func TestAHostOfVersion1Opens(t *testing.T) {
	m := machineOfVersion1(t)
	a := m.open()
	if got := policies.KeyOf(a.MachineKey()); got != m.id.Machine {
		t.Errorf("the machine key is %s", got)
	}
	guard := a.Guard(first, wire.Digest{})
	wantError(t, errOf(guard.Admit(version1("older-state"))), wire.Untrusted, "older")
	if got := must(guard.Admit(version1("newest-state"))); string(got) != "newest" {
		t.Errorf("the state is %q", got)
	}
	if got := guard.Key(); string(got) != string(version1("state-key")) {
		t.Errorf("the state's key is %x", got)
	}
}

func TestTheProofOfVersion1IsRead(t *testing.T) {
	m := machineOfVersion1(t)
	ca := Authority{Key: keyOf(1), Roots: version1("maker.pem"), Now: time.Unix(must(decode[challenge](version1("challenge.pem"))).Terms.Expires, 0)}
	answers := [][]byte{
		version1("answer.pem"),
		must(Answer(m.id, version1("challenge.pem"))),
		must(Answer(m.id, must(ca.Challenge(version1("request.pem"))))),
	}
	for i, file := range answers {
		if proof, err := ca.Verify(file); err != nil || proof.Machine != m.id.Machine {
			t.Errorf("answer %d proves %+v, %v", i, proof, err)
		}
	}
}

func TestFilesOfANewerReleaseAreRefused(t *testing.T) {
	block, _ := pem.Decode(version1("request.pem"))
	block.Bytes[0] = messageVersion + 1
	wantError(t, errOf(decode[request](pem.EncodeToMemory(block))), wire.Invalid, "has format version 2")
	block.Bytes[0] = 0
	wantError(t, errOf(decode[request](pem.EncodeToMemory(block))), wire.Invalid, "is damaged")

	f, body := newFloors(t.TempDir(), secret("secret")), wire.Encode(epochRecord{Version: epochVersion + 1})
	check(t, os.WriteFile(filepath.Join(f.dir, epochFile), append(authenticate(f.key, body), body...), 0o600))
	wantError(t, errOf(f.load()), wire.Failed, "has format version 2")
}
