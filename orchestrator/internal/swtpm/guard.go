//go:build linux

package swtpm

import (
	"errors"
	"os"
	"os/exec"
	"strconv"
)

// Guard protects a vTPM's stored state from whoever can read or write the disk.
type Guard interface {
	// Key is the AES-256 key with which swtpm encrypts all that it writes.
	Key() []byte
	// Admit undoes Store, or refuses. It gets nil for a vTPM with no state.
	Admit(stored []byte) (state []byte, err error)
	// Store passes the stored form of state to save, which makes it durable.
	Store(state []byte, save func([]byte) error) error
}

// unguarded is the Guard of a host without a TPM.
type unguarded struct{}

func (unguarded) Key() []byte                                       { return nil }
func (unguarded) Admit(stored []byte) ([]byte, error)               { return stored, nil }
func (unguarded) Store(state []byte, save func([]byte) error) error { return save(state) }

// passKey hands swtpm its key, if there is one, in a pipe. Release is due once
// command has started.
func passKey(command *exec.Cmd, key []byte) (release func(), err error) {
	if key == nil {
		return func() {}, nil
	}
	theirs, ours, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	_, err = ours.Write(key)
	if err = errors.Join(err, ours.Close()); err != nil {
		return nil, errors.Join(err, theirs.Close())
	}
	const firstExtraFile = 3
	command.Args = append(command.Args, "--key", "mode=aes-256-cbc,format=binary,fd="+strconv.Itoa(firstExtraFile+len(command.ExtraFiles)))
	command.ExtraFiles = append(command.ExtraFiles, theirs)
	return func() { theirs.Close() }, nil
}
