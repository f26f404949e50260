//go:build linux

package harness

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

// Patience bounds every wait. It is long enough for a machine under heavy load.
const Patience = 4 * time.Minute

// Result is what a command did.
type Result struct {
	Stdout, Stderr string
	// Code is the exit code, or -1 after a signal.
	Code int

	t    testing.TB
	args []string
}

func (r Result) String() string {
	return fmt.Sprintf("%.300q exited with %d\n--- stdout\n%.3000s--- stderr\n%.3000s", r.args, r.Code, r.Stdout, r.Stderr)
}

// Exits ends the test unless the command exited with code.
func (r Result) Exits(code int) Result {
	r.t.Helper()
	if r.Code != code {
		r.t.Fatalf("want exit code %d: %s", code, r)
	}
	return r
}

// Says fails the test unless each text is on standard output or standard error.
func (r Result) Says(texts ...string) Result {
	r.t.Helper()
	for _, text := range texts {
		if !strings.Contains(r.Stdout, text) && !strings.Contains(r.Stderr, text) {
			r.t.Errorf("want %q: %s", text, r)
		}
	}
	return r
}

// Omits fails the test if any text was printed.
func (r Result) Omits(texts ...string) Result {
	r.t.Helper()
	for _, text := range texts {
		if strings.Contains(r.Stdout, text) || strings.Contains(r.Stderr, text) {
			r.t.Errorf("do not want %q: %s", text, r)
		}
	}
	return r
}

// Prints fails the test unless standard output is exactly these lines.
func (r Result) Prints(lines ...string) Result {
	r.t.Helper()
	if want := strings.Join(append(lines, ""), "\n"); r.Stdout != want {
		r.t.Errorf("want the output %.3000q: %s", want, r)
	}
	return r
}

// JSON decodes a command's standard output.
func JSON[T any](r Result) (value T) {
	r.t.Helper()
	if err := json.Unmarshal([]byte(r.Stdout), &value); err != nil {
		r.t.Fatalf("%v: %s", err, r)
	}
	return value
}

// Command returns a capsule command for the caller to run.
func (h *Home) Command(args ...string) *exec.Cmd {
	return h.Program(binDir()+"/capsule", args...)
}

// Program returns any command with this home's environment, and capsule on its PATH.
func (h *Home) Program(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	inherited := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "CAPSULE_") })
	// A host keeps TMPDIR, by which Remains knows its processes.
	own := []string{"CAPSULE_HOME=" + h.Dir, "TMPDIR=" + h.temporary(), "PATH=" + binDir() + ":" + os.Getenv("PATH"), "PWD=" + h.Work, "no_proxy=*"}
	cmd.Dir, cmd.Env = h.Work, slices.Concat(inherited, own, h.Env)
	return cmd
}

// Run runs capsule to its end. It may be called from any goroutine.
func (h *Home) Run(args ...string) Result {
	h.t.Helper()
	return h.Start(h.Command(args...)).Wait()
}

// OK runs capsule, which must succeed.
func (h *Home) OK(args ...string) Result {
	h.t.Helper()
	return h.Run(args...).Exits(0)
}

// Fails runs capsule, which must exit with code.
func (h *Home) Fails(code int, args ...string) Result {
	h.t.Helper()
	return h.Run(args...).Exits(code)
}

// Process is a command under way.
type Process struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr recording
	done           chan struct{}
}

// Start runs cmd in a process group of its own, which ends with the test.
func (h *Home) Start(cmd *exec.Cmd) *Process {
	h.t.Helper()
	p := &Process{t: h.t, cmd: cmd, done: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = io.MultiWriter(&p.stdout, h.printed), io.MultiWriter(&p.stderr, h.printed)
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Setpgid, cmd.WaitDelay = !cmd.SysProcAttr.Setsid, Patience
	if err := cmd.Start(); err != nil {
		h.t.Errorf("%q: %v", cmd.Args, err)
		close(p.done)
		return p
	}
	go func() {
		defer close(p.done)
		_ = cmd.Wait() // its state has the exit code
	}()
	h.t.Cleanup(func() {
		p.Signal(syscall.SIGTERM)
		p.Wait()
	})
	return p
}

// Signal signals the command's process group, as a terminal does, unless it has ended.
func (p *Process) Signal(signal syscall.Signal) {
	if !p.Ended() {
		_ = syscall.Kill(-p.cmd.Process.Pid, signal)
	}
}

// Ended reports whether Wait would return at once.
func (p *Process) Ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Wait returns what the command did.
func (p *Process) Wait() Result {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(Patience):
		p.t.Errorf("%.300q did not end", p.cmd.Args)
		p.Signal(syscall.SIGKILL)
		<-p.done
	}
	result := p.soFar()
	result.Code = p.cmd.ProcessState.ExitCode()
	return result
}

func (p *Process) soFar() Result {
	return Result{Stdout: string(p.stdout.bytes()), Stderr: string(p.stderr.bytes()), t: p.t, args: p.cmd.Args}
}

// Await waits until the command has printed text, and returns its output so far.
func (p *Process) Await(text string) Result {
	p.t.Helper()
	var r Result
	Eventually(p.t, fmt.Sprintf("%q to print %q", p.cmd.Args, text), func() bool {
		ended := p.Ended()
		r = p.soFar()
		found := strings.Contains(r.Stdout, text) || strings.Contains(r.Stderr, text)
		if ended && !found {
			p.t.Fatalf("want %q: %s", text, p.Wait())
		}
		return found
	})
	return r
}

// Eventually waits until done reports true.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	giveUp := time.Now().Add(Patience)
	for pause := 10 * time.Millisecond; !done(); pause = min(2*pause, 500*time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatalf("gave up waiting for %s", what)
		}
		time.Sleep(pause)
	}
}
