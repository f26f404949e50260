//go:build linux

package sandbox

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"capsule.example/capsule/orchestrator/internal/proc"
)

// Namespaces says which namespaces a program gets. The system call filter is
// the same with each.
type Namespaces int

const (
	// AllNamespaces needs a machine that allows user namespaces.
	AllNamespaces Namespaces = iota
	// NoUserNamespace needs root.
	NoUserNamespace
	// NoNamespaces works anywhere.
	NoNamespaces
)

// Config describes a confined program. Its environment is empty, and its
// standard input, output and error are /dev/null.
type Config struct {
	Program    *os.File // from Seal
	Args       []string
	Files      []*os.File // become descriptors 3 and up
	MemoryMiB  int
	User       *syscall.Credential // whom root becomes; nil for anyone else
	Namespaces Namespaces
}

// Process is a sandbox, which dies with the process that started it.
type Process struct {
	command *exec.Cmd
	line    net.Conn // to the child, until it becomes the program
	done    <-chan struct{}
}

// Seal returns a file in memory that holds program and that nobody can change.
// It cannot be read either, so Linux lets no debugger near a process made of it.
func Seal(program []byte) (*os.File, error) {
	const name, flags = "capsule-image", unix.MFD_CLOEXEC | unix.MFD_ALLOW_SEALING
	fd, err := unix.MemfdCreate(name, flags|unix.MFD_EXEC)
	if errors.Is(err, unix.EINVAL) { // before Linux 6.3
		fd, err = unix.MemfdCreate(name, flags)
	}
	if err != nil {
		return nil, fmt.Errorf("make an executable file in memory: %w", err)
	}
	file := os.NewFile(uintptr(fd), name)
	if _, err = file.Write(program); err == nil {
		err = file.Chmod(0o111)
	}
	if err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_WRITE|unix.F_SEAL_GROW|unix.F_SEAL_SHRINK|unix.F_SEAL_SEAL)
	}
	if err != nil {
		file.Close()
		return nil, fmt.Errorf("seal the image in memory: %w", err)
	}
	return file, nil
}

// Start makes a sandbox. No instruction of the program runs before Run.
func Start(config Config) (*Process, error) {
	if runtime.GOARCH != "amd64" {
		return nil, errors.New("images run as processes on x86-64 only")
	}
	if config.User == nil && os.Geteuid() == 0 {
		return nil, errors.New("a sandbox must not run as root")
	}
	root, err := removedFolder()
	if err != nil {
		return nil, err
	}
	defer root.Close()
	line, theirs, err := proc.SocketPair(unix.SOCK_STREAM)
	if err != nil {
		return nil, err
	}
	p := &Process{line: line}
	defer theirs.Close()

	text, err := json.Marshal(orders{config.Args, len(config.Files), config.MemoryMiB, config.User, config.Namespaces})
	if err != nil {
		p.line.Close()
		return nil, err
	}
	p.command = &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{childName, string(text)}, Dir: "/",
		Env:         []string{"GOGC=off", "GODEBUG=asyncpreemptoff=1"}, // see enter
		ExtraFiles:  append(append([]*os.File{}, config.Files...), theirs, config.Program, root),
		SysProcAttr: config.attributes(),
	}
	if p.done, err = proc.Start(p.command); err != nil {
		p.line.Close()
		return nil, fmt.Errorf("start the sandbox: %w", err)
	}
	return p, nil
}

func (c Config) attributes() *syscall.SysProcAttr {
	a := &syscall.SysProcAttr{Setsid: true}
	if c.Namespaces != NoNamespaces {
		a.Cloneflags = unix.CLONE_NEWNET | unix.CLONE_NEWPID | unix.CLONE_NEWIPC | unix.CLONE_NEWUTS
	}
	if c.Namespaces == AllNamespaces {
		a.Cloneflags |= unix.CLONE_NEWUSER
		a.AmbientCaps = []uintptr{unix.CAP_SYS_CHROOT, unix.CAP_SETUID, unix.CAP_SETGID}
		// Our own user stays unmapped. Otherwise the image would belong to the
		// namespace, and whoever owns that could trace the program after all.
		if u := c.User; u != nil {
			a.UidMappings = []syscall.SysProcIDMap{{ContainerID: int(u.Uid), HostID: int(u.Uid), Size: 1}}
			a.GidMappings = []syscall.SysProcIDMap{{ContainerID: int(u.Gid), HostID: int(u.Gid), Size: 1}}
			a.GidMappingsEnableSetgroups = true
		}
	}
	return a
}

// removedFolder returns a folder that is empty for good.
func removedFolder() (*os.File, error) {
	path, err := os.MkdirTemp("", "capsule-root-")
	if err != nil {
		return nil, err
	}
	defer os.Remove(path)
	return os.Open(path)
}

// Run starts the program, or says which part of the sandbox could not be had.
func (p *Process) Run() error {
	_, writeErr := p.line.Write([]byte{0})
	said, readErr := io.ReadAll(io.LimitReader(p.line, maxComplaint))
	switch {
	case string(said) == entering && writeErr == nil && readErr == nil:
		return nil
	case len(said) == 0:
		return errors.New("the sandbox ended before it was ready")
	}
	return fmt.Errorf("the sandbox could not %s", strings.TrimPrefix(string(said), entering))
}

// PID is the process's id, as this process sees it.
func (p *Process) PID() int { return p.command.Process.Pid }

// Done is closed when the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// ExitCode waits for the end, and returns -1 if a signal caused it.
func (p *Process) ExitCode() int {
	<-p.done
	return p.command.ProcessState.ExitCode()
}

// Close ends the process and waits for it.
func (p *Process) Close() {
	_ = p.command.Process.Kill() // it may have ended already
	<-p.done
	p.line.Close()
}
