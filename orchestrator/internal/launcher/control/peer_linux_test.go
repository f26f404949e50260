package control

import (
	"net"
	"os"
	"strings"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

func TestSocketOfAnotherUserIsNotTakenForTheLauncher(t *testing.T) {
	t.Chdir(t.TempDir())
	listener, err := net.Listen("unix", "socket")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_, _ = wire.ReadFrame[Request](conn, MaxRequestSize)
			_ = wire.WriteFrame(conn, Reply{})
			conn.Close()
		}
	}()
	if err := NewClientOf("socket", os.Geteuid()).Stop(t.Context(), wire.ID{}); err != nil {
		t.Error(err)
	}
	err = NewClientOf("socket", os.Geteuid()+1).Stop(t.Context(), wire.ID{})
	if wire.CodeOf(err) != wire.Unavailable || !strings.Contains(err.Error(), "socket is that of user") {
		t.Errorf("got %v", err)
	}
}
