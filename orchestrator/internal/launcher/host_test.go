//go:build linux

package launcher

import (
	"bufio"
	"bytes"
	"context"
	"crypto/ed25519"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"capsule.example/capsule/internal/guesttest"
	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/orchestrator/internal/proc"
	"capsule.example/capsule/runtime/wire"
)

const (
	testGuest  = "capsule.example/capsule/runtime/testdata/launcherguest"
	testMemory = 32
	patience   = 2 * time.Minute

	// With these set, the test binary is a launcher that a test can kill.
	dirVariable = "LAUNCHER_TEST_DIR"
	uriVariable = "LAUNCHER_TEST_URI"
)

var machineKey = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

func TestMain(m *testing.M) {
	dir := os.Getenv(dirVariable)
	if dir == "" {
		os.Exit(m.Run())
	}
	stop := make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM)
	syscall.Umask(0o077)
	l := must(openAndServe(dir, os.Getenv(uriVariable)))
	fmt.Println(l.config.RuntimeDir)
	<-stop
	must(0, l.Close())
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func listenAnew(path string) net.Listener {
	_ = os.Remove(path)
	return must(net.Listen("unix", path))
}

func openAndServe(dir, uri string) (*Launcher, error) {
	runtimeDir := must(MakeRuntimeDir(dir))
	l, err := Open(context.Background(), Config{
		Dir: dir, RuntimeDir: runtimeDir, MachineKey: machineKey, Operators: []wire.Key{{1}},
		LibvirtURI: uri, HubSocket: filepath.Join(runtimeDir, "hub"),
	})
	if err == nil {
		listener := listenAnew(filepath.Join(runtimeDir, "launcher"))
		go func() { must(0, l.Serve(listener)) }()
	}
	return l, err
}

// host is a launcher, seen from its hub.
type host struct {
	*control.Client
	t               testing.TB
	ctx             context.Context
	dir, runtimeDir string
	launcher        *Launcher // nil if it is another process
	stopHub         func()
}

// awkwardDir is long, needs quoting, and lies in a folder that is closed to others.
func awkwardDir(t testing.TB) string {
	parent := must(filepath.EvalSymlinks(t.TempDir()))
	must(0, os.Chmod(parent, 0o700))
	return filepath.Join(parent, `a, b <&"'> `+strings.Repeat("deep", 50), "launcher")
}

func newHost(t testing.TB, dir, runtimeDir string) *host {
	ctx, cancel := context.WithTimeout(context.Background(), 5*patience)
	t.Cleanup(cancel)
	h := &host{Client: control.NewClient(filepath.Join(runtimeDir, "launcher")), t: t, ctx: ctx, dir: dir, runtimeDir: runtimeDir}
	h.startHub()
	return h
}

// openHost runs a launcher in this process, and checks at the end that it leaves nothing.
func openHost(t testing.TB, dir, uri string) *host {
	t.Helper()
	l, err := openAndServe(dir, uri)
	if err != nil {
		t.Fatal(err)
	}
	h := newHost(t, dir, l.config.RuntimeDir)
	h.launcher = l
	t.Cleanup(h.close)
	return h
}

func (h *host) close() {
	h.stopHub()
	if err := h.launcher.Close(); err != nil {
		h.t.Error(err)
	}
	h.checkNothingLeft()
}

func (h *host) checkNothingLeft() {
	if left := h.processes(""); len(left) > 0 {
		h.t.Errorf("processes are left: %v", left)
	}
	if _, err := os.Lstat(h.runtimeDir); err == nil {
		h.t.Errorf("%s is left", h.runtimeDir)
	}
}

// spawnHost runs a launcher as another process, and as user if that is not nil.
func spawnHost(t testing.TB, dir, uri string, user *syscall.Credential) (*host, *exec.Cmd) {
	t.Helper()
	// By way of a descriptor, since the other user cannot reach the test binary's folder.
	binary := must(os.Open(must(os.Executable())))
	defer binary.Close()
	cmd := exec.Command("/proc/self/fd/3")
	cmd.ExtraFiles = []*os.File{binary}
	cmd.Dir = "/"
	cmd.Env = []string{"PATH=/usr/bin:/bin", dirVariable + "=" + dir, uriVariable + "=" + uri}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: user}
	cmd.Stderr = os.Stderr
	output := must(cmd.StdoutPipe())
	must(0, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		_ = cmd.Wait()
	})
	runtimeDir, err := bufio.NewReader(output).ReadString('\n')
	if err != nil {
		t.Fatalf("the launcher did not start: %v", err)
	}
	return newHost(t, dir, strings.TrimSpace(runtimeDir)), cmd
}

// startHub answers each stream from a guest with the instance's id and what the guest sent.
func (h *host) startHub() {
	path := filepath.Join(h.runtimeDir, "hub")
	listener := listenAnew(path)
	must(0, os.Chmod(path, 0o666))
	h.stopHub = sync.OnceFunc(func() { listener.Close() })
	h.t.Cleanup(h.stopHub)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			id, _ := control.ReadInstance(conn)
			said, _ := io.ReadAll(conn)
			fmt.Fprintf(conn, "%s said %s", id, said)
			conn.Close()
		}
	}()
}

func (h *host) ok(err error) {
	h.t.Helper()
	if err != nil {
		h.t.Fatal(err)
	}
}

func (h *host) fails(err error, code wire.Code, text string) {
	h.t.Helper()
	if wire.CodeOf(err) != code || !strings.Contains(err.Error(), text) {
		h.t.Fatalf("got error %v (%s), want %s with %q", err, wire.CodeOf(err), code, text)
	}
	if strings.Contains(err.Error(), "deepdeep") || strings.Contains(err.Error(), h.runtimeDir) {
		h.t.Fatalf("the hub is told a path: %v", err)
	}
}

func (h *host) create() wire.ID {
	h.t.Helper()
	measurement, err := h.PutImage(h.ctx, guesttest.Build(h.t, testGuest))
	h.ok(err)
	id, err := h.Create(h.ctx, measurement, testMemory)
	h.ok(err)
	return id
}

func (h *host) boot() wire.ID {
	h.t.Helper()
	id := h.create()
	h.ok(h.Start(h.ctx, id))
	return id
}

func (h *host) dial(id wire.ID, port uint32) *net.UnixConn {
	h.t.Helper()
	conn, err := h.Dial(h.ctx, id, port)
	h.ok(err)
	h.t.Cleanup(func() { conn.Close() })
	h.ok(conn.SetDeadline(time.Now().Add(patience)))
	return conn.(*net.UnixConn)
}

// ask returns the guest's answer to a line.
func (h *host) ask(id wire.ID, line string) string {
	h.t.Helper()
	conn := h.dial(id, wire.PortHost)
	defer conn.Close()
	fmt.Fprintln(conn, line)
	answer, _ := io.ReadAll(conn)
	return string(answer)
}

func (h *host) expect(id wire.ID, line, want string) {
	h.t.Helper()
	if got := h.ask(id, line); got != want {
		h.t.Fatalf("%s: the guest says %q, want %q", line, got, want)
	}
}

func (h *host) info(id wire.ID) control.Info {
	h.t.Helper()
	info, err := h.Info(h.ctx, id)
	h.ok(err)
	return info
}

func (h *host) eventually(what string, holds func() bool) {
	h.t.Helper()
	for giveUp := time.Now().Add(patience); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(giveUp) {
			h.t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// awaitExit checks that the host's only guest ends for the cause, and leaves no process.
func (h *host) awaitExit(id wire.ID, cause string) {
	h.t.Helper()
	h.eventually("the guest has ended", func() bool { return !h.info(id).Running })
	if got := h.info(id).LastExit; !strings.Contains(got, cause) {
		h.t.Fatalf("the last exit is %q, want %q", got, cause)
	}
	h.checkNoGuests()
}

func (h *host) checkNoGuests() {
	h.t.Helper()
	if left := append(h.processes("qemu"), h.processes("swtpm")...); len(left) > 0 {
		h.t.Fatalf("processes are left: %v", left)
	}
}

// processes finds this host's live processes by a part of their name. It does
// not trust the launcher's records: each has one of the host's folders in its
// arguments, environment or working directory.
func (h *host) processes(name string) (found []proc.Process) {
	for _, entry := range must(os.ReadDir("/proc")) {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		read := func(file string) []byte { b, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file)); return b }
		cwd, _ := os.Readlink(fmt.Sprintf("/proc/%d/cwd", pid))
		ours := strings.HasPrefix(cwd, h.dir) || bytes.Contains(read("cmdline"), []byte(h.runtimeDir+"/")) ||
			bytes.Contains(read("environ"), []byte("XDG_DATA_HOME="+h.runtimeDir+"/v\x00"))
		if p, err := proc.Find(pid); err == nil && ours && bytes.Contains(read("comm"), []byte(name)) {
			found = append(found, p)
		}
	}
	return found
}

func (h *host) only(name string) proc.Process {
	h.t.Helper()
	found := h.processes(name)
	if len(found) != 1 {
		h.t.Fatalf("%s runs as %v", name, found)
	}
	return found[0]
}
