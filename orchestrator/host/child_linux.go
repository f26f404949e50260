package host

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"capsule.example/capsule/orchestrator/internal/proc"
	"capsule.example/capsule/orchestrator/internal/sandbox"
	"capsule.example/capsule/runtime/wire"
)

// roleVariable tells a process that it is a part of a host.
const roleVariable = "CAPSULE_HOST_ROLE"

const (
	roleLauncher = "launcher"
	roleHub      = "hub"
)

// The descriptors that a child inherits. A launcher gets only the first.
const (
	lineFD = 3 + iota // a socket to its parent
	callersFD
	guestsFD
	folderFD
	metricsFD
	vsockFD
)

// maxMessage bounds a frame between a host's processes.
const maxMessage = 1 << 20

// RunChild must be the first call of main, and of TestMain. If this process is
// a launcher or a hub that a host started, RunChild runs it and reports true,
// and the caller must then return at once. If it fails, RunChild exits with 1.
func RunChild() bool {
	sandbox.RunChild()
	run, known := map[string]func(context.Context, net.Conn) error{roleLauncher: runDetached, roleHub: runHub}[os.Getenv(roleVariable)]
	if !known {
		return false
	}
	surviveBrokenPipes() // a hub whose launcher has died still closes its records
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	line, err := inherit(lineFD, net.FileConn)
	if err == nil {
		err = os.Unsetenv(roleVariable)
	}
	if err == nil {
		err = run(ctx, line)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "capsule:", err)
		os.Exit(1)
	}
	return true
}

// inherit takes a descriptor over, so that no later child gets it.
func inherit[T any](fd uintptr, as func(*os.File) (T, error)) (T, error) {
	file := os.NewFile(fd, "inherited")
	defer file.Close()
	return as(file)
}

// passedOn is all that a child gets of the environment, where owners keep secrets.
var passedOn = []string{
	"PATH", "HOME", "USER", "LANG", "TZ", "TMPDIR", "XDG_RUNTIME_DIR", "XDG_CACHE_HOME", "GOCOVERDIR", "GORACE", "GOMAXPROCS",
}

// startChild runs this very program, even if its file has since been replaced,
// in a session of its own, and returns a socket to it.
func (f folder) startChild(role string, command *exec.Cmd) (net.Conn, error) {
	line, theirs, err := proc.SocketPair(syscall.SOCK_STREAM)
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	command.Path, command.Args, command.Dir = "/proc/self/exe", []string{"capsule-" + role, f.name}, "/"
	command.ExtraFiles = append([]*os.File{theirs}, command.ExtraFiles...)
	command.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	command.Env = []string{roleVariable + "=" + role}
	for _, name := range passedOn {
		if value, set := os.LookupEnv(name); set {
			command.Env = append(command.Env, name+"="+value)
		}
	}
	if err := command.Start(); err != nil {
		line.Close()
		return nil, fmt.Errorf("start the %s: %w", role, err)
	}
	return line, nil
}

// readiness is a child's first frame.
type readiness struct {
	Error *wire.Error `cbor:"1,keyasint,omitempty"`
}

// awaitChild sends a child its orders, and waits until it is ready or has failed.
func awaitChild[T any](ctx context.Context, role string, line net.Conn, orders T) error {
	defer context.AfterFunc(ctx, func() { line.Close() })()
	var ready readiness
	err := wire.WriteFrame(line, orders)
	if err == nil {
		ready, err = wire.ReadFrame[readiness](line, maxMessage)
	}
	switch {
	case ctx.Err() != nil:
		return wire.Errorf(wire.Unavailable, "gave up waiting for the %s: %v", role, context.Cause(ctx))
	case err != nil:
		return wire.Errorf(wire.Failed, "the %s ended before it was ready", role)
	case ready.Error != nil:
		return ready.Error
	}
	return nil
}
