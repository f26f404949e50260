//go:build linux

package proc

import (
	"cmp"
	"net"
	"os"
	"os/exec"
	"runtime"
	"syscall"
)

// Start starts command as a child that dies with this process. Once done is
// closed, the child is reaped and its status is in command.ProcessState.
func Start(command *exec.Cmd) (done <-chan struct{}, err error) {
	command.SysProcAttr = cmp.Or(command.SysProcAttr, &syscall.SysProcAttr{})
	command.SysProcAttr.Pdeathsig = syscall.SIGKILL
	started, ended := make(chan error), make(chan struct{})
	go func() {
		defer close(ended)
		// Pdeathsig fires when the starting thread ends, so that thread must last.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := command.Start()
		started <- err
		if err == nil {
			_ = command.Wait()
		}
	}()
	return ended, <-started
}

// SocketPair returns two connected unix sockets, the second for a child. Kind
// is their type and flags, as in socketpair(2).
func SocketPair(kind int) (ours *net.UnixConn, theirs *os.File, err error) {
	pair, err := syscall.Socketpair(syscall.AF_UNIX, kind|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, err
	}
	file, theirs := os.NewFile(uintptr(pair[0]), "parent"), os.NewFile(uintptr(pair[1]), "child")
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		theirs.Close()
		return nil, nil, err
	}
	return conn.(*net.UnixConn), theirs, nil
}
