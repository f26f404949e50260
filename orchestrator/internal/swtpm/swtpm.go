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

	"capsule.example/capsule/orchestrator/internal/diskfull"
	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/attest"
	"capsule.example/capsule/runtime/wire"
)

// Config describes a vTPM.
type Config struct {
	// StateDir is a folder for this vTPM alone.
	StateDir string
	// SpareDir, if set, is a path on another file system. swtpm works there when
	// StateDir has no room: the stored state is overwritten in place, and needs none.
	SpareDir string
	// CheckSpare, if set, fails once SpareDir may lie in another user's folder.
	CheckSpare func() error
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
	config   Config
	folder   *folder
	guard    Guard
	greeting attest.Evidence
	served   atomic.Bool
	// life ends with swtpm, unless another takes its place.
	life context.Context
	end  context.CancelCauseFunc

	// mu is held while a command runs and its effect is stored.
	mu    sync.Mutex
	store *store
	// durable is the stored state, as swtpm reads it.
	durable []byte
	closed  bool

	// process is written under both mu and running, so either is enough to read it.
	running sync.Mutex
	process *process
}

var errExited = wire.Errorf(wire.Failed, "the guest's vTPM exited")

// Start returns a vTPM whose PCR shows config.Measurement. State that is
// missing, damaged or made for another measurement is wire.Untrusted. The
// context bounds only the start; the vTPM runs until Close.
func Start(ctx context.Context, config Config) (_ *TPM, err error) {
	if len(config.MachineKey) != ed25519.PrivateKeySize || config.StateDir == "" {
		return nil, errors.New("a vTPM needs a machine key and a state folder")
	}
	t := &TPM{config: config, guard: cmp.Or[Guard](config.Guard, unguarded{})}
	if t.folder, err = lockFolder(ctx, config.StateDir, config.Create); err != nil {
		return nil, err
	}
	t.folder.spare, t.folder.checkSpare = config.SpareDir, config.CheckSpare
	t.life, t.end = context.WithCancelCause(context.Background())
	defer func() {
		if err != nil {
			t.Close()
		}
	}()
	if err := t.load(); err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { t.kill(context.Cause(ctx)) })
	err = t.prepare()
	if !stop() {
		return nil, fmt.Errorf("starting the vTPM: %w", context.Cause(ctx))
	}
	if err != nil {
		return nil, err
	}
	return t, nil
}

// load reads the stored state, if there is any.
func (t *TPM) load() error {
	var state []byte
	var err error
	t.store, state, err = openStore(t.config.StateDir, t.config.Measurement)
	if err != nil {
		return err
	}
	if state == nil && !t.config.Create {
		return errMissing(t.config.StateDir)
	}
	t.durable, err = t.guard.Admit(state)
	return err
}

// powerOn starts swtpm on a working copy of the stored state, and measures.
func (t *TPM) powerOn() error {
	if err := t.folder.writeWorkingCopy(t.durable); err != nil {
		return err
	}
	p, err := t.spawn()
	if err != nil {
		return err
	}
	if err := measure(p, t.config.Measurement); err != nil {
		return p.explain("start", err)
	}
	go func() {
		if <-p.done; !p.replaced.Load() {
			t.end(errExited)
		}
	}()
	return nil
}

// spawn starts no process that kill could miss.
func (t *TPM) spawn() (*process, error) {
	t.running.Lock()
	defer t.running.Unlock()
	if t.life.Err() != nil {
		return nil, net.ErrClosed
	}
	p, err := startProcess(t.folder, t.guard.Key())
	if err == nil {
		p.patience, p.onFrozen, t.process = t.config.Patience, t.config.OnFrozen, p
	}
	return p, err
}

// kill ends the vTPM for good.
func (t *TPM) kill(cause error) {
	t.running.Lock()
	defer t.running.Unlock()
	if t.end(cause); t.process != nil {
		t.process.kill()
	}
}

// powerOnElsewhere is for a working copy that could not be written. If the other
// place fails too, failure says more.
func (t *TPM) powerOnElsewhere(failure error) error {
	t.folder.switchWorkingDir()
	if t.powerOn() != nil {
		return failure
	}
	return nil
}

// prepare takes a TPM from power-on to where its guest may use it.
func (t *TPM) prepare() error {
	config, err := t.config, t.powerOn()
	if diskfull.Is(err) {
		err = t.powerOnElsewhere(err)
	}
	if err != nil {
		return err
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
			err = fmt.Errorf("the vTPM failed: %w", err)
			t.kill(err)
			return err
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
	response, err := t.send(command)
	if err == nil && tpm2.TPMCC(codeOf(command)) == tpm2.TPMCCNVWrite && tpm2.TPMRC(codeOf(response)) == tpm2.TPMRCSuccess {
		err = t.commit()
	}
	return response, err
}

// send gives a command a second try, in a new swtpm. One that could not write its
// working copy refuses everything from then on, which a guest would take for
// tampering. Starting from the stored state drops nothing that was confirmed.
func (t *TPM) send(command []byte) ([]byte, error) {
	for retried := false; ; retried = true {
		response, err := t.process.Send(command)
		if err != nil || tpm2.TPMRC(codeOf(response)) != tpm2.TPMRCFailure {
			return response, err
		}
		t.process.replaced.Store(true)
		failure := t.process.explain("run a command", tpm2.TPMRCFailure)
		if retried {
			return nil, failure
		}
		if err := t.powerOnElsewhere(failure); err != nil {
			return nil, err
		}
	}
}

func (t *TPM) commit() error {
	state, err := t.folder.readWorkingCopy()
	if err == nil {
		err = t.guard.Store(state, t.store.save)
	}
	if err != nil {
		return fmt.Errorf("storing the vTPM's state: %w", err)
	}
	t.durable = state
	return nil
}

// PID is that of swtpm.
func (t *TPM) PID() watchdog.PID {
	t.running.Lock()
	defer t.running.Unlock()
	return t.process.pid()
}

// Done is closed once swtpm has ended, for whatever reason. Close is still due.
func (t *TPM) Done() <-chan struct{} { return t.life.Done() }

// Err says why Done is closed.
func (t *TPM) Err() error { return context.Cause(t.life) }

// Close kills and reaps swtpm and releases the state. It may be repeated.
func (t *TPM) Close() error {
	t.kill(errExited)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return nil
	}
	t.closed = true
	if t.process != nil {
		<-t.process.done
	}
	if t.store != nil {
		t.store.close()
	}
	return t.folder.release()
}
