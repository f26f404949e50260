package host

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"capsule.example/capsule/internal/home"
	"capsule.example/capsule/orchestrator/internal/hosttpm"
	"capsule.example/capsule/runtime/wire"
)

// anchorDir holds the epoch of a host with a TPM.
const anchorDir = "anchor"

// serveWithKey gets the machine key and serves. The key's own file says whether
// it is in a TPM, so no setting can do without the TPM. The caller holds runLock.
func (s *site) serveWithKey(ctx context.Context) (err error) {
	id, inTPM := s.tpmIdentity()
	if !inTPM && !s.settings.wantsTPM() {
		if s.machine, err = s.readMachineKey(); err != nil {
			return err
		}
		return s.serve(ctx)
	}
	if !inTPM {
		if id, err = s.createInTPM(); err != nil {
			return err
		}
	}
	if bound := id.Boot.Indexes(); len(s.settings.TPMPCRs) > 0 && !slices.Equal(s.settings.TPMPCRs, bound) {
		return wire.Errorf(wire.Invalid, "the machine key of %s is bound to the PCRs %v for good", s.name, bound).
			WithHint("for other PCRs start a new host, and migrate the capsules to it")
	}
	id.Device = cmp.Or(s.settings.TPM, id.Device)
	s.settings.TPM, s.settings.TPMPCRs = id.Device, id.Boot.Indexes()
	if s.anchor, err = hosttpm.Open(id, s.path(anchorDir)); err != nil {
		return err
	}
	s.machine = s.anchor.MachineKey()
	s.log.Info("the machine key is in the TPM", "tpm", id.Device, "pcrs", s.settings.TPMPCRs)

	ctx, stop := context.WithCancel(ctx)
	go func() {
		_ = s.anchor.Watch(ctx, hosttpm.Interval) // Settle repeats the error
		stop()
	}()
	err = s.serve(ctx)
	stop()
	// An epoch that is written to the old path would make the moved folder an old copy.
	if moved := s.pinned.check(); moved != nil {
		return moved
	}
	return errors.Join(err, s.anchor.Settle())
}

func (s *site) createInTPM() (id hosttpm.Identity, err error) {
	if _, err := s.readMachineKey(); !errors.Is(err, fs.ErrNotExist) {
		return id, cmp.Or(err, s.errKeyInFile())
	}
	// A new key would overwrite the epoch of the one that is missing.
	if _, err := os.Stat(s.path(launcherDir)); !errors.Is(err, fs.ErrNotExist) {
		return id, wire.Errorf(wire.Untrusted, "%q is missing", s.path(machineKeyFile)).WithHint("restore it from a backup, or start a host of another name")
	}
	if !filepath.IsAbs(s.settings.TPM) {
		return id, wire.Errorf(wire.Invalid, "a key in a TPM needs the TPM's absolute path").WithHint("add --tpm /dev/tpmrm0")
	}
	if id, err = hosttpm.Create(s.settings.TPM, s.settings.TPMPCRs, s.path(anchorDir)); err != nil {
		return id, err
	}
	return id, home.CreateFile(s.path(machineKeyFile), encodeFile(id), 0o600)
}
