//go:build linux

package swtpm

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"time"

	"capsule.example/capsule/runtime/wire"
)

const (
	commandTimeout = time.Minute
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
	done      chan struct{}
	output    firstBytes // complete once done is closed
}

func startProcess(f *folder, key []byte) (*process, error) {
	program, err := exec.LookPath("swtpm")
	if err != nil {
		return nil, wire.Errorf(wire.Failed, "swtpm is not installed").WithHint("install it, on Debian with `apt install swtpm`")
	}
	ours, theirs, err := socketPair()
	if err != nil {
		return nil, fmt.Errorf("connecting to swtpm: %w", err)
	}
	defer theirs.Close()

	p := &process{conn: ours, responses: bufio.NewReader(ours), done: make(chan struct{})}
	// The folder is the working directory because swtpm's options have no
	// quoting. Descriptor 3 is the first of ExtraFiles.
	p.command = exec.Command(program, "socket", "--tpm2", "--fd", "3", "--terminate",
		"--tpmstate", "dir=.,mode=0600", "--flags", "not-need-init")
	p.command.Dir = f.workingDir()
	p.command.Env = []string{}
	p.command.ExtraFiles = []*os.File{theirs, f.lock}
	p.command.Stderr = &p.output
	// Its own process group keeps a terminal's Ctrl-C for the launcher.
	p.command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	release, err := passKey(p.command, key)
	if err != nil {
		ours.Close()
		return nil, fmt.Errorf("giving swtpm its key: %w", err)
	}
	defer release()

	started := make(chan error)
	go p.run(started)
	if err := <-started; err != nil {
		ours.Close()
		return nil, fmt.Errorf("starting swtpm: %w", err)
	}
	return p, nil
}

func (p *process) run(started chan<- error) {
	// Pdeathsig fires when the starting thread ends, so that thread must last.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	err := p.command.Start()
	started <- err
	if err == nil {
		_ = p.command.Wait() // the status stays in ProcessState
		close(p.done)
	}
}

func socketPair() (ours net.Conn, theirs *os.File, err error) {
	pair, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, err
	}
	file, theirs := os.NewFile(uintptr(pair[0]), "swtpm"), os.NewFile(uintptr(pair[1]), "launcher")
	defer file.Close()
	if ours, err = net.FileConn(file); err != nil {
		theirs.Close()
		return nil, nil, err
	}
	return ours, theirs, nil
}

// Send implements transport.TPM. After kill its error is net.ErrClosed.
func (p *process) Send(command []byte) ([]byte, error) {
	if err := p.conn.SetDeadline(time.Now().Add(commandTimeout)); err != nil {
		return nil, err
	}
	if _, err := p.conn.Write(command); err != nil {
		return nil, err
	}
	return readMessage(p.responses, maxResponseSize)
}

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
	return fmt.Errorf("swtpm could not %s: %w (%s, output %q)", action, err, p.command.ProcessState, strings.TrimSpace(string(p.output)))
}

// firstBytes keeps the start of what is written to it.
type firstBytes []byte

func (b *firstBytes) Write(data []byte) (int, error) {
	*b = append(*b, data[:min(len(data), maxOutputSize-len(*b))]...)
	return len(data), nil
}
