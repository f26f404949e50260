//go:build linux

package swtpm

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"capsule.example/capsule/internal/apparmor"
	"capsule.example/capsule/internal/distro"
	"capsule.example/capsule/orchestrator/internal/proc"
	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/runtime/wire"
)

const (
	// exitPatience is how long a failing swtpm gets to say why.
	exitPatience    = time.Second
	maxResponseSize = 4096
	maxOutputSize   = 1024
)

// process is a running swtpm, and a transport.TPM that reaches it unfiltered.
type process struct {
	command   *exec.Cmd
	conn      net.Conn
	responses *bufio.Reader
	done      <-chan struct{}
	output    firstBytes // complete once done is closed
	patience  watchdog.Patience
	onFrozen  func(*watchdog.Frozen)
	// replaced is set once its end is no longer that of the vTPM.
	replaced atomic.Bool
}

func startProcess(f *folder, key []byte) (*process, error) {
	program, err := exec.LookPath("swtpm")
	if err != nil {
		return nil, wire.Errorf(wire.Failed, "swtpm is not installed").WithHint("%s", distro.InstallHint(distro.Swtpm))
	}
	ours, theirs, err := proc.SocketPair(syscall.SOCK_STREAM)
	if err != nil {
		return nil, fmt.Errorf("connecting to swtpm: %w", err)
	}
	defer theirs.Close()

	p := &process{conn: ours, responses: bufio.NewReader(ours)}
	// The folder is the working directory because swtpm's options have no
	// quoting. Descriptor 3 is the first of ExtraFiles.
	p.command = exec.Command(program, "socket", "--tpm2", "--fd", "3", "--terminate",
		"--tpmstate", "dir=.,mode=0600", "--flags", "not-need-init")
	p.command.Dir = f.workingDir()
	p.command.Env = []string{}
	p.command.ExtraFiles = []*os.File{theirs, f.lock}
	p.command.Stderr = &p.output
	// Its own process group keeps a terminal's Ctrl-C for the launcher.
	p.command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	release, err := passKey(p.command, key)
	if err != nil {
		ours.Close()
		return nil, fmt.Errorf("giving swtpm its key: %w", err)
	}
	defer release()

	if p.done, err = proc.Start(p.command); err != nil {
		ours.Close()
		return nil, fmt.Errorf("starting swtpm: %w", err)
	}
	return p, nil
}

// Send implements transport.TPM. After kill its error is net.ErrClosed. It has no
// time-out, since swtpm may wait for the disk.
func (p *process) Send(command []byte) (response []byte, err error) {
	err = p.patience.Ask(context.Background(), watchdog.VTPM, p.pid().Sample, func(ctx context.Context) error {
		defer context.AfterFunc(ctx, func() { p.conn.Close() })()
		if _, err = p.conn.Write(command); err == nil {
			response, err = readMessage(p.responses, maxResponseSize)
		}
		return err
	})
	if frozen, ok := errors.AsType[*watchdog.Frozen](err); ok && p.onFrozen != nil {
		p.onFrozen(frozen)
	}
	return response, err
}

func (p *process) pid() watchdog.PID { return watchdog.PID(p.command.Process.Pid) }

func (p *process) kill() {
	p.conn.Close()
	_ = p.command.Process.Kill() // it may have ended already
}

// explain ends swtpm and adds what it printed to err.
func (p *process) explain(action string, err error) error {
	if !errors.Is(err, net.ErrClosed) {
		p.conn.Close()
		select {
		case <-p.done:
		case <-time.After(exitPatience):
		}
	}
	p.kill()
	<-p.done
	output := strings.TrimSpace(string(p.output))
	err = fmt.Errorf("swtpm could not %s: %w (%s, output %q)", action, err, p.command.ProcessState, output)
	for _, full := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT} {
		if strings.Contains(strings.ToLower(output), full.Error()) {
			return fmt.Errorf("swtpm could not %s: %w", action, full)
		}
	}
	if strings.Contains(output, "Permission denied") {
		return wire.Errorf(wire.Failed, "%v", err).WithHint("%s", apparmor.Hint())
	}
	return err
}

// firstBytes keeps the start of what is written to it.
type firstBytes []byte

func (b *firstBytes) Write(data []byte) (int, error) {
	*b = append(*b, data[:min(len(data), maxOutputSize-len(*b))]...)
	return len(data), nil
}
