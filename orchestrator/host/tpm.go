package host

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"capsule.example/capsule/orchestrator/internal/hosttpm"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/wire"
)

// tpmIdentity reports false unless machineKeyFile describes a key in a TPM.
func (f folder) tpmIdentity() (hosttpm.Identity, bool) {
	id, err := readFile[hosttpm.Identity](f.path(machineKeyFile))
	return id, err == nil && id.Device != ""
}

// publicKey never needs the TPM.
func (f folder) publicKey() (wire.Key, error) {
	if id, inTPM := f.tpmIdentity(); inTPM {
		return id.Machine, nil
	}
	key, err := f.readMachineKey()
	if errors.Is(err, fs.ErrNotExist) && f.holdsState() {
		return wire.Key{}, fmt.Errorf("%q %w", f.path(machineKeyFile), errKeyMissing)
	} else if err != nil {
		return wire.Key{}, err
	}
	return policies.KeyOf(key), nil
}

// errKeyMissing keeps a host from getting a new key, which no owner has allowed
// and no capsule's identity names.
var errKeyMissing = wire.Errorf(wire.Untrusted, "is missing, and the host has capsules that are bound to it").
	WithHint("put it back from a backup, with mode 600; without a backup, see docs/recovery.md")

// holdsState reports whether the host has, or may have, a vTPM or sealed state.
func (f folder) holdsState() bool {
	for _, name := range []string{launcherDir + "/instances", hubDir + "/blobs"} {
		if entries, err := os.ReadDir(f.path(name)); len(entries) > 0 || err != nil && !errors.Is(err, fs.ErrNotExist) {
			return true
		}
	}
	return false
}

// ensureKey gives a new host a key in a file, unless it is to have one in
// a TPM, which only its launcher makes.
func (f folder) ensureKey(given Settings) error {
	if _, err := f.publicKey(); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	settings, err := f.merged(given)
	if err == nil && !settings.wantsTPM() {
		_, err = f.machineKey()
	}
	return err
}

func (s Settings) wantsTPM() bool { return s.TPM != "" || len(s.TPMPCRs) > 0 }

func findTPM(homeDir, name string) (hosttpm.Identity, error) {
	f, err := folderOf(homeDir, name)
	if err == nil {
		_, err = f.status()
	}
	if err != nil {
		return hosttpm.Identity{}, err
	}
	id, inTPM := f.tpmIdentity()
	if !inTPM {
		return id, f.errKeyInFile()
	}
	settings, err := f.settings()
	id.Device = cmp.Or(settings.TPM, id.Device)
	return id, err
}

func (f folder) errKeyInFile() error {
	return wire.Errorf(wire.Invalid, "the machine key of %s is in a file, and a key that has been on a disk cannot move into a TPM", f.name).
		WithHint("start a new host with `capsule host start NAME --tpm /dev/tpmrm0`, and migrate the capsules to it")
}

// TPMRequest returns the file with which a host asks a certifying authority to
// vouch for its TPM.
func TPMRequest(homeDir, name string) ([]byte, error) {
	id, err := findTPM(homeDir, name)
	if err != nil {
		return nil, err
	}
	return hosttpm.Request(id)
}

// TPMAnswer has a host's TPM answer the authority's challenge. The host may be
// running or stopped.
func TPMAnswer(homeDir, name string, challenge []byte) ([]byte, error) {
	id, err := findTPM(homeDir, name)
	if err != nil {
		return nil, err
	}
	return hosttpm.Answer(id, challenge)
}
