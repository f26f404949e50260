package guesttest

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"capsule.example/capsule/internal/kvm"
)

// Patience is how long a test waits for a guest, on however busy a machine.
const Patience = 2 * time.Minute

// Machine is a QEMU microvm. Its zero fields have working defaults.
type Machine struct {
	Image       []byte
	MemoryMiB   int
	CPU         string
	CommandLine string
	VhostSocket string   // where a vhost-user vsock back end listens, if any
	Extra       []string // more arguments for QEMU
}

// Guest is a running QEMU, which ends with the test.
type Guest struct {
	t          testing.TB
	qemu       *exec.Cmd
	keyboard   io.Writer
	screen     *os.File
	lines      *bufio.Reader
	console    strings.Builder
	complaints strings.Builder
	monitor    *os.File
	replies    *json.Decoder
}

func (m Machine) arguments(imagePath string) []string {
	memory := fmt.Sprintf("%dM", cmp.Or(m.MemoryMiB, 32))
	args := []string{
		"-machine", "microvm,acpi=off,pit=off,pic=off,rtc=on,memory-backend=ram",
		"-object", "memory-backend-memfd,id=ram,share=on,size=" + memory, "-m", memory, "-cpu", cmp.Or(m.CPU, "max"),
		"-nodefaults", "-no-user-config", "-no-reboot", "-display", "none", "-serial", "stdio",
		"-chardev", "socket,id=monitor,fd=3", "-mon", "chardev=monitor,mode=control",
		"-global", "virtio-mmio.force-legacy=false", "-kernel", imagePath, "-append", m.CommandLine,
	}
	if kvm.Present() {
		args = append(args, "-accel", "kvm")
	}
	args = append(args, "-accel", "tcg")
	if m.VhostSocket != "" {
		args = append(args, "-chardev", "socket,id=vsock,path="+m.VhostSocket, "-device", "vhost-user-vsock-device,chardev=vsock")
	}
	return append(args, m.Extra...)
}

// Boot starts a guest.
func Boot(t testing.TB, m Machine) *Guest {
	t.Helper()
	g := &Guest{t: t}
	imagePath := filepath.Join(t.TempDir(), "image")
	g.check(os.WriteFile(imagePath, m.Image, 0o600))

	pair, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC|syscall.SOCK_NONBLOCK, 0)
	g.check(err)
	g.monitor = os.NewFile(uintptr(pair[0]), "monitor")
	theirMonitor := os.NewFile(uintptr(pair[1]), "monitor")
	defer theirMonitor.Close()
	screen, theirScreen, err := os.Pipe()
	g.check(err)
	defer theirScreen.Close()
	g.screen, g.lines = screen, bufio.NewReader(screen)

	g.qemu = exec.Command("qemu-system-x86_64", m.arguments(imagePath)...)
	g.qemu.Stdout, g.qemu.Stderr, g.qemu.ExtraFiles = theirScreen, &g.complaints, []*os.File{theirMonitor}
	g.qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	g.keyboard, err = g.qemu.StdinPipe()
	g.check(err)
	g.check(g.qemu.Start())
	t.Cleanup(g.stop)
	return g
}

func (g *Guest) stop() {
	_ = g.qemu.Process.Kill()
	_ = g.qemu.Wait()
	if g.t.Failed() {
		rest, _ := io.ReadAll(g.lines)
		g.t.Logf("console:\n%s%s\nQEMU:\n%s", &g.console, rest, &g.complaints)
	}
	g.screen.Close()
	g.monitor.Close()
}

func (g *Guest) check(err error) {
	g.t.Helper()
	if err != nil {
		g.t.Fatal(err)
	}
}

// Type sends a line to the serial port.
func (g *Guest) Type(line string) {
	g.t.Helper()
	_, err := io.WriteString(g.keyboard, line+"\n")
	g.check(err)
}

// Await returns the rest of the next console line that starts with prefix.
func (g *Guest) Await(prefix string) string {
	g.t.Helper()
	g.check(g.screen.SetReadDeadline(time.Now().Add(Patience)))
	for {
		line, err := g.lines.ReadString('\n')
		g.console.WriteString(line)
		if err != nil {
			g.t.Fatalf("waiting for %q on the console: %v", prefix, err)
		}
		if rest, found := strings.CutPrefix(line, prefix); found {
			return strings.TrimSuffix(rest, "\n")
		}
	}
}

// Wait returns all of the console and QEMU's exit status, once it has ended.
func (g *Guest) Wait() (console string, status int) {
	g.t.Helper()
	g.check(g.screen.SetReadDeadline(time.Now().Add(Patience)))
	_, err := io.Copy(&g.console, g.lines)
	g.check(err)
	_ = g.qemu.Wait()
	return g.console.String(), g.qemu.ProcessState.ExitCode()
}

// Pause stops the guest for a while.
func (g *Guest) Pause(duration time.Duration) {
	g.t.Helper()
	if g.replies == nil {
		g.replies = json.NewDecoder(g.monitor)
		g.execute("qmp_capabilities")
	}
	g.execute("stop")
	time.Sleep(duration)
	g.execute("cont")
}

func (g *Guest) execute(command string) {
	g.t.Helper()
	g.check(g.monitor.SetDeadline(time.Now().Add(Patience)))
	g.check(json.NewEncoder(g.monitor).Encode(map[string]string{"execute": command}))
	for {
		var reply struct{ Return, Error json.RawMessage }
		g.check(g.replies.Decode(&reply))
		if reply.Error != nil {
			g.t.Fatalf("QEMU refused %s: %s", command, reply.Error)
		}
		if reply.Return != nil {
			return
		}
	}
}

// CPUTime returns how much of the host's CPU QEMU has used.
func (g *Guest) CPUTime() time.Duration {
	g.t.Helper()
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", g.qemu.Process.Pid))
	g.check(err)
	// proc(5): utime and stime are fields 14 and 15, in hundredths of a second.
	var user, system int64
	_, err = fmt.Sscan(strings.Join(strings.Fields(string(stat))[13:15], " "), &user, &system)
	g.check(err)
	return time.Duration(user+system) * 10 * time.Millisecond
}
