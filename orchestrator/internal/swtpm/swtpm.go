//go:build linux

// Package swtpm runs one guest's vTPM: an swtpm process, its durable state, and
// the filter between it and the guest.
package swtpm

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"

	"github.com/google/go-tpm/tpm2"

	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

// Config describes a vTPM.
type Config struct {
	// StateDir is a folder for this vTPM alone.
	StateDir string
	// Create provisions a vTPM if StateDir holds none. It never replaces one.
	Create bool
	// Measurement is the digest of the image that the guest will boot.
	Measurement wire.Digest
	// MachineKey signs the certificate, which states the remaining fields.
	MachineKey ed25519.PrivateKey
	Operators  []wire.Key
	Driver     string
	Instance   wire.ID
	// Guard is nil on a host without a TPM.
	Guard Guard
	// Patience says when swtpm counts as frozen. OnFrozen, if set, is then called,
	// before it is killed.
	Patience watchdog.Patience
	OnFrozen func(*watchdog.Frozen)
}

// TPM is a running vTPM.
type TPM struct {
	folder   *folder
	guard    Guard
	process  *process
	greeting attest.Evidence
	served   atomic.Bool

	// mu is held while a command runs and its effect is stored.
	mu     sync.Mutex
	store  *store
	closed bool
}

// Start returns a vTPM whose PCR shows config.Measurement. State that is
// missing, damaged or made for another measurement is wire.Untrusted. The
// context bounds only the start; the vTPM runs until Close.
func Start(ctx context.Context, config Config) (_ *TPM, err error) {
	if len(config.MachineKey) != ed25519.PrivateKeySize || config.StateDir == "" {
		return nil, errors.New("a vTPM needs a machine key and a state folder")
	}
	t := &TPM{guard: cmp.Or[Guard](config.Guard, unguarded{})}
	if t.folder, err = lockFolder(ctx, config.StateDir, config.Create); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			t.Close()
		}
	}()
	if err := t.launch(config); err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, t.process.kill)
	err = t.prepare(config)
	if !stop() {
		return nil, fmt.Errorf("starting the vTPM: %w", context.Cause(ctx))
	}
	if err != nil {
		return nil, err
	}
	return t, nil
}

// launch starts swtpm on a working copy of the stored state, if there is any.
func (t *TPM) launch(config Config) error {
	var state []byte
	var err error
	t.store, state, err = openStore(config.StateDir, config.Measurement)
	if err != nil {
		return err
	}
	if state == nil && !config.Create {
		return errMissing(config.StateDir)
	}
	if state, err = t.guard.Admit(state); err != nil {
		return err
	}
	if err := t.folder.writeWorkingCopy(state); err != nil {
		return err
	}
	t.process, err = startProcess(t.folder, t.guard.Key())
	if err == nil {
		t.process.patience, t.process.onFrozen = config.Patience, config.OnFrozen
	}
	return err
}

// prepare takes a TPM from power-on to where its guest may use it.
func (t *TPM) prepare(config Config) error {
	if err := measure(t.process, config.Measurement); err != nil {
		return t.process.explain("start", err)
	}
	if t.store.empty() {
		if err := provision(t.process, config.Measurement); err != nil {
			return t.process.explain("be provisioned", err)
		}
		if err := t.commit(); err != nil {
			return err
		}
	}
	quotingKey, err := readQuotingKey(t.process)
	if err != nil {
		return wire.Errorf(wire.Untrusted, "the vTPM in %q has no quoting key: %v", config.StateDir, err)
	}
	t.greeting = attest.Evidence{
		Measurement: config.Measurement,
		Certificate: wire.Sign(config.MachineKey, attest.Certificate{
			Version:    wire.Version,
			Machine:    policies.KeyOf(config.MachineKey),
			QuotingKey: quotingKey,
			Driver:     config.Driver,
			Operators:  config.Operators,
			Instance:   config.Instance,
		}),
	}
	return nil
}

// Serve connects the guest on conn, and closes conn before it returns. It
// returns nil when the guest hangs up or the vTPM ends (see Done). A command
// that the base layer would not send is wire.Denied and ends the stream.
//
// A vTPM has one guest: every call after the first is refused.
func (t *TPM) Serve(conn net.Conn) error {
	defer conn.Close()
	if t.served.Swap(true) {
		return wire.Errorf(wire.Denied, "this vTPM already has a guest")
	}
	finished := make(chan struct{})
	defer close(finished)
	go func() {
		select {
		case <-t.Done():
			conn.Close()
		case <-finished:
		}
	}()
	if wire.WriteFrame(conn, t.greeting) != nil {
		return nil
	}
	return t.relay(conn)
}

func (t *TPM) relay(guest io.ReadWriter) error {
	commands := newFilter(guest)
	for {
		command, err := commands.next()
		if wire.CodeOf(err) == wire.Denied {
			return err
		}
		if err != nil {
			return nil
		}
		response, err := t.execute(command)
		if errors.Is(err, net.ErrClosed) {
			return nil
		}
		if err != nil {
			// The TPM may be ahead of its stored state, so it must say no more.
			t.process.kill()
			return fmt.Errorf("the vTPM failed: %w", err)
		}
		if _, err := guest.Write(response); err != nil {
			return nil
		}
	}
}

// execute holds back the response to a write until the write is durable.
func (t *TPM) execute(command []byte) ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	response, err := t.process.Send(command)
	if err == nil && tpm2.TPMCC(codeOf(command)) == tpm2.TPMCCNVWrite && tpm2.TPMRC(codeOf(response)) == tpm2.TPMRCSuccess {
		err = t.commit()
	}
	return response, err
}

func (t *TPM) commit() error {
	state, err := t.folder.readWorkingCopy()
	if err == nil {
		err = t.guard.Store(state, t.store.save)
	}
	if err != nil {
		return fmt.Errorf("storing the vTPM's state: %w", err)
	}
	return nil
}

// PID is that of swtpm.
func (t *TPM) PID() watchdog.PID { return t.process.pid() }

// Done is closed once swtpm has ended, for whatever reason. Close is still due.
func (t *TPM) Done() <-chan struct{} { return t.process.done }

// Close kills and reaps swtpm and releases the state. It may be repeated.
func (t *TPM) Close() error {
	if t.process != nil {
		t.process.kill()
		<-t.process.done
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return nil
	}
	t.closed = true
	if t.store != nil {
		t.store.close()
	}
	return t.folder.release()
}
