package control

import (
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

func TestSocketOfAnotherUserIsNotTakenForTheLauncher(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can listen as another user")
	}
	const nobody = 65534
	dir, err := os.MkdirTemp("/tmp", "control")
	if err == nil {
		defer os.RemoveAll(dir)
		err = os.Chown(dir, nobody, nobody)
	}
	if err != nil {
		t.Fatal(err)
	}
	socket, listening := filepath.Join(dir, "socket"), make(chan error)
	go func() {
		runtime.LockOSThread() // for good, so that the thread ends with its new user
		if _, _, errno := syscall.RawSyscall(syscall.SYS_SETUID, nobody, 0, 0); errno != 0 {
			listening <- errno
			return
		}
		listener, err := net.Listen("unix", socket)
		if listening <- err; err != nil {
			return
		}
		defer listener.Close()
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			_, _ = wire.ReadFrame[Request](conn, MaxRequestSize)
			_ = wire.WriteFrame(conn, Reply{})
		}
	}()
	if err := <-listening; err != nil {
		t.Fatal(err)
	}
	if err := NewClient(socket).Stop(t.Context(), wire.ID{}); wire.CodeOf(err) != wire.Unavailable || !strings.Contains(err.Error(), "user 65534") {
		t.Errorf("got %v", err)
	}
}
