//go:build linux && amd64

package sandbox

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const starterName = "sandbox-starter"

// scratch is open to the sandbox's user, so that only the sandbox stands in its way.
var scratch, probePath string

func TestMain(m *testing.M) {
	RunChild()
	if os.Args[0] == starterName {
		probePath = os.Args[1]
		p := must(Start(probeConfig(Namespaces(must(strconv.Atoi(os.Args[2]))), os.Stdout, "wait", "")))
		must(0, p.Run())
		<-p.Done()
		return
	}
	scratch = must(os.MkdirTemp("/tmp", "sandbox-test-"))
	defer os.RemoveAll(scratch)
	probePath = filepath.Join(scratch, "probe")
	build := exec.Command("go", "build", "-o", probePath, "./testdata/probe")
	build.Env, build.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
	must(0, build.Run())
	must(0, os.Chmod(probePath, 0o755))
	must(0, os.Chmod(scratch, 0o777))
	m.Run()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func guestUser() *syscall.Credential {
	if os.Geteuid() != 0 {
		return nil
	}
	return &syscall.Credential{Uid: 65534, Gid: 65534}
}

func probeConfig(namespaces Namespaces, report *os.File, attempt, argument string) Config {
	return Config{
		Program: must(Seal(must(os.ReadFile(probePath)))), Args: []string{"probe", attempt, argument},
		Files: []*os.File{report}, MemoryMiB: 32, User: guestUser(), Namespaces: namespaces,
	}
}

// eachSandbox runs a test with each set of namespaces that this user can have here.
func eachSandbox(t *testing.T, test func(*testing.T, Namespaces)) {
	for namespaces := must(Try(guestUser())); namespaces <= NoNamespaces; namespaces++ {
		if namespaces != NoUserNamespace || os.Geteuid() == 0 {
			t.Run([]string{"all namespaces", "no user namespace", "no namespaces"}[namespaces], func(t *testing.T) { test(t, namespaces) })
		}
	}
}

func pipe(t *testing.T) (read, write *os.File) {
	read, write, err := os.Pipe()
	must(0, err)
	t.Cleanup(func() { read.Close() })
	must(0, read.SetReadDeadline(time.Now().Add(time.Minute)))
	return read, write
}

// confined starts the probe in a sandbox, and returns its report.
func confined(t *testing.T, namespaces Namespaces, attempt, argument string) (*Process, io.Reader) {
	read, write := pipe(t)
	defer write.Close()
	config := probeConfig(namespaces, write, attempt, argument)
	defer config.Program.Close()
	p := must(Start(config))
	t.Cleanup(p.Close)
	must(0, p.Run())
	return p, read
}

// unconfined starts the probe as the same user, with no sandbox.
func unconfined(t *testing.T, attempt, argument string) (int, io.Reader) {
	read, write := pipe(t)
	defer write.Close()
	probe := exec.Command(probePath, attempt, argument)
	probe.ExtraFiles, probe.SysProcAttr = []*os.File{write}, &syscall.SysProcAttr{Credential: guestUser()}
	must(0, probe.Start())
	t.Cleanup(func() { _, _ = probe.Process.Kill(), probe.Wait() })
	return probe.Process.Pid, read
}

func said[T any](_ T, report io.Reader) string { return string(must(io.ReadAll(report))) }

func waiting[T any](process T, report io.Reader) T {
	must(report.Read(make([]byte, 1)))
	return process
}

func TestWhatAProgramCannotDo(t *testing.T) {
	tcp := must(net.Listen("tcp", "127.0.0.1:0"))
	defer tcp.Close()
	abstract := must(net.Listen("unix", "@"+scratch))
	defer abstract.Close()
	// A descriptor that the launcher itself inherited is not closed on exec.
	null := must(os.OpenFile(os.DevNull, os.O_WRONLY, 0))
	defer null.Close()
	inherited := must(unix.FcntlInt(null.Fd(), unix.F_DUPFD, 100))
	defer unix.Close(inherited)
	t.Setenv("SECRET", "4111")

	for _, c := range [][2]string{
		{"read", probePath}, {"stat", probePath}, {"create", filepath.Join(scratch, "made")}, {"exec", probePath},
		{"tcp", tcp.Addr().String()}, {"unix", abstract.Addr().String()},
		{"signal", strconv.Itoa(waiting(unconfined(t, "wait", "")))},
		{"fork"}, {"dumpable"}, {"outlive"}, {"code"}, {"shared"}, {"memory", "4"}, {"memory", "1024"},
		{"descriptor", strconv.Itoa(inherited)}, {"environment"},
	} {
		t.Run(c[0], func(t *testing.T) {
			if got := said(unconfined(t, c[0], c[1])); got != "done" {
				t.Fatalf("with no sandbox the probe says %q", got)
			}
			eachSandbox(t, func(t *testing.T, namespaces Namespaces) {
				p, report := confined(t, namespaces, c[0], c[1])
				got := said(p, report)
				if killed := c[0] == "exec" && p.ExitCode() == -1; !killed && !strings.HasPrefix(got, "refused") {
					t.Errorf("the probe says %q", got)
				}
			})
		})
	}
}

func TestThreadsAreBounded(t *testing.T) {
	if must(Try(guestUser())) != AllNamespaces || !countsThreadsByNamespace() {
		t.Skip("threads are limited only in a user namespace, from Linux 5.14")
	}
	if got := said(unconfined(t, "threads", "")); got != "done" {
		t.Fatalf("with no sandbox the probe says %q", got)
	}
	if got := said(confined(t, AllNamespaces, "threads", "")); got != "" {
		t.Errorf("the probe says %q", got)
	}
}

func TestItsOwnUserCannotLookInside(t *testing.T) {
	plain := waiting(unconfined(t, "wait", ""))
	if got := said(unconfined(t, "read", fmt.Sprintf("/proc/%d/maps", plain))); got != "done" {
		t.Fatalf("of a plain process the probe says %q", got)
	}
	eachSandbox(t, func(t *testing.T, namespaces Namespaces) {
		pid := waiting(confined(t, namespaces, "wait", "")).PID()
		for attempt, argument := range map[string]string{"trace": strconv.Itoa(pid), "read": fmt.Sprintf("/proc/%d/maps", pid)} {
			if got := said(unconfined(t, attempt, argument)); !strings.HasPrefix(got, "refused") {
				t.Errorf("%s: the probe says %q", attempt, got)
			}
		}
	})
}

func TestWhatLinuxSaysOfIt(t *testing.T) {
	eachSandbox(t, func(t *testing.T, namespaces Namespaces) {
		pid := waiting(confined(t, namespaces, "wait", "")).PID()
		path := func(name string) string { return fmt.Sprintf("/proc/%d/%s", pid, name) }
		status := strings.Join(strings.Fields(string(must(os.ReadFile(path("status"))))+string(must(os.ReadFile(path("limits"))))), " ")
		uid := os.Geteuid()
		if user := guestUser(); user != nil {
			uid = int(user.Uid)
		}
		for _, want := range []string{
			fmt.Sprintf("Uid: %[1]d %[1]d %[1]d %[1]d", uid), "CapPrm: 0000000000000000", "NoNewPrivs: 1", "Seccomp: 2", "Max core file size 0 0",
		} {
			if !strings.Contains(status, want) {
				t.Errorf("no %q in %s", want, status)
			}
		}
		// Only root may see the rest.
		if namespaces == NoNamespaces || os.Geteuid() != 0 {
			return
		}
		for _, name := range []string{"ns/net", "ns/pid", "ns/ipc"} {
			if must(os.Readlink(path(name))) == must(os.Readlink("/proc/self/"+name)) {
				t.Errorf("it shares %s", name)
			}
		}
		if entries, _ := os.ReadDir(path("root")); len(entries) > 0 {
			t.Errorf("its root has %v", entries)
		}
	})
}

func TestItDiesWithItsStarter(t *testing.T) {
	eachSandbox(t, func(t *testing.T, namespaces Namespaces) {
		read, write := pipe(t)
		starter := &exec.Cmd{Path: "/proc/self/exe", Args: []string{starterName, probePath, strconv.Itoa(int(namespaces))}, Stdout: write}
		must(0, starter.Start())
		write.Close()
		must(0, waiting(starter, read).Process.Kill())
		_ = starter.Wait()
		if _, err := io.ReadAll(read); err != nil {
			t.Errorf("the probe still holds its pipe: %v", err)
		}
	})
}

func TestASealedProgramCannotChange(t *testing.T) {
	file := must(Seal([]byte("measured")))
	defer file.Close()
	if _, err := file.WriteAt([]byte("x"), 0); err == nil || file.Truncate(1) == nil || file.Truncate(100) == nil {
		t.Error("it changed")
	}
}

func TestAFailedStepIsNamed(t *testing.T) {
	program := must(Seal([]byte("not a program")))
	defer program.Close()
	err := runToEnd(Config{Program: program, Args: []string{"x"}, User: guestUser(), Namespaces: NoNamespaces})
	if err == nil || !strings.Contains(err.Error(), "start the image: exec format error") {
		t.Errorf("got %v", err)
	}
}
