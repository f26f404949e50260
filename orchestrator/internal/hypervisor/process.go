//go:build linux

package hypervisor

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"capsule.example/capsule/orchestrator/internal/sandbox"
	"capsule.example/capsule/runtime/wire"
)

// ProcessName names the driver that runs guests without a hypervisor.
const ProcessName = "process"

const (
	// guestName is the zeroth argument by which an image knows that it has a launcher.
	guestName = "capsule-guest"
	// sharedImages is how many images stay in memory for further guests to share.
	sharedImages = 4
	// goFatalStatus is how Go's runtime exits after a panic or a fatal error.
	goFatalStatus = 2
)

// Processes runs each guest as a sandboxed process. The program must call
// sandbox.RunChild first thing in main.
type Processes struct {
	user       *syscall.Credential
	namespaces sandbox.Namespaces

	mu     sync.Mutex
	images []sealedImage // the newest last
}

type sealedImage struct {
	content []byte
	file    *os.File
}

// OpenProcesses fails unless the sandbox works. Root runs guests as GuestUser(user).
func OpenProcesses(user string) (*Processes, error) {
	credential, err := guestCredential(user)
	if err != nil {
		return nil, err
	}
	namespaces, err := sandbox.Try(credential)
	if err != nil {
		return nil, wire.Errorf(wire.Failed, "this machine cannot confine a process: %v", err).
			WithHint("it takes x86-64 Linux with seccomp filters and vm.memfd_noexec below 2; or use --driver libvirt")
	}
	return &Processes{user: credential, namespaces: namespaces}, nil
}

// Weakness says what the sandbox lacks on this machine, if anything.
func (p *Processes) Weakness() error {
	const hint = "allow user namespaces: see the sysctls user.max_user_namespaces and kernel.apparmor_restrict_unprivileged_userns"
	switch p.namespaces {
	case sandbox.NoUserNamespace:
		return wire.Errorf(wire.Failed, "guests get no user namespace, so their threads are not limited").WithHint(hint)
	case sandbox.NoNamespaces:
		return wire.Errorf(wire.Failed, "guests get no namespaces, so the system call filter alone confines them").WithHint(hint)
	}
	return nil
}

// Name implements Driver.
func (*Processes) Name() string { return ProcessName }

// Close implements Driver.
func (p *Processes) Close() (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, image := range p.images {
		err = errors.Join(err, image.file.Close())
	}
	p.images = nil
	return err
}

// seal returns a descriptor of the caller's own.
func (p *Processes) seal(content []byte) (*os.File, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.IndexFunc(p.images, func(s sealedImage) bool { return bytes.Equal(s.content, content) })
	if i < 0 {
		file, err := sandbox.Seal(content)
		if err != nil {
			return nil, err
		}
		if len(p.images) == sharedImages {
			p.images[0].file.Close()
			p.images = slices.Delete(p.images, 0, 1)
		}
		i, p.images = len(p.images), append(p.images, sealedImage{bytes.Clone(content), file})
	}
	fd, err := unix.FcntlInt(p.images[i].file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), "image"), nil
}

// processGuest is one sandboxed process.
type processGuest struct {
	*socketPorts
	process *sandbox.Process
	done    chan struct{} // closed after the console's last byte
}

// Create implements Driver. The guest's descriptors are, from 3, its console
// and a socket for each port; runtime/internal/platform has the other half.
func (p *Processes) Create(_ context.Context, spec Spec) (Guest, error) {
	program, err := p.seal(spec.Image)
	if err != nil {
		return nil, err
	}
	defer program.Close()
	console, theirConsole, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer theirConsole.Close()
	ports, theirPorts, err := newSocketPorts()
	if err != nil {
		console.Close()
		return nil, err
	}
	defer closeFiles(theirPorts)
	process, err := sandbox.Start(sandbox.Config{
		Program: program, Args: []string{guestName, strconv.Itoa(spec.MemoryMiB)},
		Files:     append([]*os.File{theirConsole}, theirPorts...),
		MemoryMiB: spec.MemoryMiB, User: p.user, Namespaces: p.namespaces,
	})
	if err != nil {
		console.Close()
		ports.close()
		return nil, err
	}
	g := &processGuest{ports, process, make(chan struct{})}
	go func() {
		defer close(g.done)
		defer console.Close()
		_, _ = io.Copy(spec.Console, console)
		if process.ExitCode() == goFatalStatus {
			fmt.Fprintln(spec.Console, "capsule: halted: panic, or out of memory")
		}
	}()
	return g, nil
}

func (g *processGuest) Resume(ctx context.Context) error {
	defer context.AfterFunc(ctx, g.process.Close)()
	return g.process.Run()
}

func (g *processGuest) Done() <-chan struct{} { return g.done }
func (g *processGuest) Err() error            { return ErrExited }

func (g *processGuest) Close() error {
	g.process.Close()
	g.close()
	<-g.done
	return nil
}
