//go:build linux

// Package netns gives tests machines on a network of their own. The test process
// moves into a new network namespace, which holds a bridge and reaches nothing
// else, and each Node is a further namespace plugged into that bridge.
//
// It needs iproute2 and util-linux, and one of: root, user namespaces, sudo -n.
package netns

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// outerVariable holds the namespace that the test process has left.
const outerVariable = "NETNS_TEST_OUTER"

// Isolated reports whether this process is the one that Main started.
func Isolated() bool {
	outer := os.Getenv(outerVariable)
	return outer != "" && outer != namespace()
}

func namespace() string {
	name, _ := os.Readlink("/proc/self/ns/net")
	return name
}

// Main starts the test binary again in a network namespace of its own, as the
// same user, calls run there, and returns its exit code. Use it in TestMain.
func Main(run func() int) int {
	var code int
	var err error
	if !Isolated() {
		code, err = restart()
	} else if err = ip("link", "set", "dev", "lo", "up"); err == nil {
		code = run()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "netns:", err)
		return 1
	}
	return code
}

// isolation turns a command line into one that runs in a new namespace, with
// the right to make more.
type isolation func(args ...string) *exec.Cmd

func directly(args ...string) *exec.Cmd {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET, Pdeathsig: unix.SIGKILL}
	return cmd
}

func inUserNamespace(args ...string) *exec.Cmd {
	cmd := directly(args...)
	attr := cmd.SysProcAttr
	attr.Cloneflags |= unix.CLONE_NEWUSER
	attr.UidMappings = []syscall.SysProcIDMap{{ContainerID: os.Geteuid(), HostID: os.Geteuid(), Size: 1}}
	attr.GidMappings = []syscall.SysProcIDMap{{ContainerID: os.Getegid(), HostID: os.Getegid(), Size: 1}}
	attr.AmbientCaps = []uintptr{unix.CAP_NET_ADMIN, unix.CAP_SYS_ADMIN}
	return cmd
}

func throughSudo(args ...string) *exec.Cmd {
	const rights = "+net_admin,+sys_admin"
	return exec.Command("sudo", slices.Concat([]string{
		"-n", "-E", "unshare", "--net", "setpriv", "--reuid", strconv.Itoa(os.Geteuid()), "--regid", strconv.Itoa(os.Getegid()),
		"--init-groups", "--inh-caps", rights, "--ambient-caps", rights, "env", "PATH=" + os.Getenv("PATH"), "HOME=" + os.Getenv("HOME"),
	}, args)...)
}

func restart() (int, error) {
	// The child is killed when the thread that started it ends.
	runtime.LockOSThread()
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	ways := []isolation{inUserNamespace, throughSudo}
	if os.Geteuid() == 0 {
		ways = []isolation{directly}
	}
	errs := []error{errors.New("cannot make a network namespace: run as root, or allow user namespaces or sudo -n")}
	for _, isolate := range ways {
		if output, err := isolate(ipProgram(), "link", "add", "name", "probe", "type", "bridge").CombinedOutput(); err != nil {
			errs = append(errs, fmt.Errorf("%w: %s", err, output))
			continue
		}
		cmd := isolate(append([]string{self}, os.Args[1:]...)...)
		cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), outerVariable+"="+namespace()), os.Stdout, os.Stderr
		err := cmd.Run()
		if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
			return exit.ExitCode(), nil
		}
		return 0, err
	}
	return 0, errors.Join(errs...)
}

// ipProgram also looks where an ordinary user's PATH does not.
func ipProgram() string {
	if path, err := exec.LookPath("ip"); err == nil {
		return path
	}
	return "/usr/sbin/ip"
}

func ip(args ...string) error { return run(exec.Command(ipProgram(), args...)) }

func run(cmd *exec.Cmd) error {
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%q: %w: %s", cmd.Args, err, output)
	}
	return nil
}
