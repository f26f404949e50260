//go:build linux

package hypervisor

import (
	"errors"
	"io"
	"net"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"capsule.example/capsule/runtime/wire"
)

func openPorts(t *testing.T) (*socketPorts, func(port uint32) *net.UnixConn) {
	ports, ends, err := newSocketPorts()
	must(0, err)
	t.Cleanup(ports.close)
	t.Cleanup(func() { closeFiles(ends) })
	return ports, func(port uint32) *net.UnixConn {
		conn := must(net.FileConn(ends[port-1]))
		t.Cleanup(func() { conn.Close() })
		return conn.(*net.UnixConn)
	}
}

// receive takes a stream as a guest does, or returns nil for a refusal.
func receive(t *testing.T, port *net.UnixConn) *os.File {
	control := make([]byte, unix.CmsgSpace(4))
	_, size, _, _, err := port.ReadMsgUnix(make([]byte, 1), control)
	if must(size, err) == 0 {
		return nil
	}
	file := os.NewFile(uintptr(must(unix.ParseUnixRights(&must(unix.ParseSocketControlMessage(control))[0]))[0]), "stream")
	t.Cleanup(func() { file.Close() })
	return file
}

func TestAProcessDialsOnlySoManyStreams(t *testing.T) {
	ports, guestEnd := openPorts(t)
	listener, guest := must(ports.Listen(wire.PortHub)), guestEnd(wire.PortHub)
	accepted := make(chan net.Conn, maxGuestDialled+1)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			accepted <- conn
		}
	}()
	dial := func() *os.File {
		must(guest.Write([]byte{0}))
		return receive(t, guest)
	}
	for i := range maxGuestDialled {
		if dial() == nil {
			t.Fatalf("stream %d was refused", i)
		}
	}
	if dial() != nil {
		t.Fatal("there is no limit")
	}
	first := <-accepted
	first.Close()
	first.Close()
	if dial() == nil || dial() != nil {
		t.Error("one closed stream does not make room for exactly one")
	}
	for range maxGuestDialled {
		(<-accepted).Close()
	}
}

func TestAProcessThatAcceptsNothingBlocksNobody(t *testing.T) {
	ports, _ := openPorts(t)
	for range 100_000 {
		stream, err := ports.Dial(t.Context(), wire.PortSession)
		if errors.Is(err, ErrBusy) {
			return
		}
		must(stream, err).Close()
	}
	t.Error("streams queue without end")
}

func TestAHalfCloseLosesNoReply(t *testing.T) {
	ports, guestEnd := openPorts(t)
	stream := must(ports.Dial(t.Context(), wire.PortHost))
	defer stream.Close()
	must(io.WriteString(stream, "hello"))
	must(0, stream.CloseWrite())
	guest := receive(t, guestEnd(wire.PortHost))
	must(guest.Write(must(io.ReadAll(guest))))
	guest.Close()
	if got := string(must(io.ReadAll(stream))); got != "hello" {
		t.Errorf("got %q", got)
	}
}
