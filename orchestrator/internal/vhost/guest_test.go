//go:build linux

package vhost_test

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"capsule.example/capsule/internal/guesttest"
	"capsule.example/capsule/orchestrator/internal/vhost"
)

// probeGuest is the guest's real driver and this back end, with QEMU between them.
type probeGuest struct {
	*guesttest.Guest
	t      testing.TB
	device *vhost.Device
}

func bootProbe(t testing.TB) *probeGuest {
	t.Helper()
	image := guesttest.Build(t, guesttest.Probe)
	socket := filepath.Join(t.TempDir(), "s")
	device, err := vhost.Open(socket)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { device.Close() })
	g := &probeGuest{guesttest.Boot(t, guesttest.Machine{Image: image, VhostSocket: socket}), t, device}
	if problem := g.Await("ready"); problem != "" {
		t.Fatal(problem)
	}
	return g
}

func (g *probeGuest) check(err error) {
	g.t.Helper()
	if err != nil {
		g.t.Fatalf("%v (device: %v)", err, g.device.Err())
	}
}

func (g *probeGuest) tryDial(port uint32) (*vhost.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), guesttest.Patience)
	defer cancel()
	conn, err := g.device.Dial(ctx, port)
	if err != nil {
		return nil, err
	}
	return conn, conn.SetDeadline(time.Now().Add(guesttest.Patience))
}

func (g *probeGuest) dial(port uint32) *vhost.Conn {
	g.t.Helper()
	conn, err := g.tryDial(port)
	g.check(err)
	return conn
}

func (g *probeGuest) listen(port uint32) net.Listener {
	g.t.Helper()
	listener, err := g.device.Listen(port)
	g.check(err)
	return listener
}

func (g *probeGuest) ask(command string) string {
	g.t.Helper()
	conn := g.dial(guesttest.PortCommand)
	defer conn.Close()
	fmt.Fprintln(conn, command)
	answer, err := bufio.NewReader(conn).ReadString('\n')
	g.check(err)
	return strings.TrimSuffix(answer, "\n")
}

func (g *probeGuest) memory() (used, heap, allocations int) {
	g.t.Helper()
	var total int
	_, err := fmt.Sscan(g.ask("memory"), &used, &total, &heap, &allocations)
	g.check(err)
	return used, heap, allocations
}

func seededBytes(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// sendAllThenRead half-closes after data, and returns all that comes back.
func sendAllThenRead(conn *vhost.Conn, data []byte, pause time.Duration) ([]byte, error) {
	defer conn.Close()
	sent := make(chan error, 1)
	go func() {
		_, err := conn.Write(data)
		sent <- errors.Join(err, conn.CloseWrite())
	}()
	var reply bytes.Buffer
	for {
		time.Sleep(pause)
		if _, err := io.CopyN(&reply, conn, 10_000); errors.Is(err, io.EOF) {
			return reply.Bytes(), <-sent
		} else if err != nil {
			return nil, err
		}
	}
}

func echoOnce(conn net.Conn, message, reply []byte) error {
	if _, err := conn.Write(message); err != nil {
		return err
	}
	if _, err := io.ReadFull(conn, reply); err != nil {
		return err
	}
	if !bytes.Equal(message, reply) {
		return errors.New("the echo differs")
	}
	return nil
}

func TestGuestMegabyteToSlowReaders(t *testing.T) {
	g, data := bootProbe(t), seededBytes(1, 1<<20)

	// The guest is the slow one, and answers only after the half-close.
	reply, err := sendAllThenRead(g.dial(guesttest.PortDigest), data, 0)
	if want := sha256.Sum256(data); err != nil || !bytes.Equal(reply, want[:]) {
		t.Errorf("digest: got %x and %v, want %x", reply, err, want)
	}
	// The host is the slow one, and the guest closes with the end still unread.
	reply, err = sendAllThenRead(g.dial(guesttest.PortEcho), data, 3*time.Millisecond)
	if err != nil || !bytes.Equal(reply, data) {
		t.Errorf("echo: got %d bytes and %v", len(reply), err)
	}
}

func TestGuestDialsTheHost(t *testing.T) {
	g := bootProbe(t)
	listener := g.listen(20)
	go func() {
		if conn, err := listener.Accept(); err == nil {
			greeting, _ := io.ReadAll(conn)
			fmt.Fprintf(conn, "%s yourself", greeting)
			conn.Close()
		}
	}()
	if got := g.ask("dial 20"); got != "hello yourself" {
		t.Errorf("an open port gave %q", got)
	}
	if got := g.ask("dial 21"); !strings.Contains(got, "connection refused") {
		t.Errorf("a closed port gave %q", got)
	}
}

func TestGuestDeadlines(t *testing.T) {
	g := bootProbe(t)
	g.listen(guesttest.PortSilent)
	if got := g.ask("deadlines"); got != "true true" {
		t.Errorf("whether the read and the write timed out: %s", got)
	}
}

func TestGuestBoundsItsConnections(t *testing.T) {
	g := bootProbe(t)
	if _, err := g.tryDial(99); !errors.Is(err, vhost.ErrRefused) {
		t.Errorf("a closed port gave %v", err)
	}
	var conns []*vhost.Conn
	for range 96 {
		conn := g.dial(guesttest.PortEcho)
		g.check(echoOnce(conn, []byte{1}, []byte{0}))
		conns = append(conns, conn)
	}
	if _, err := g.tryDial(guesttest.PortEcho); !errors.Is(err, vhost.ErrRefused) {
		t.Errorf("one connection too many gave %v", err)
	}
	g.memory() // another port still answers

	// All at once, beside a busy goroutine, they overrun both queues.
	g.ask("busy")
	var all sync.WaitGroup
	for i, conn := range conns {
		all.Go(func() {
			data := seededBytes(byte(i), 200<<10)
			if reply, err := sendAllThenRead(conn, data, 0); err != nil || !bytes.Equal(reply, data) {
				t.Errorf("connection %d: got %d bytes and %v", i, len(reply), err)
			}
		})
	}
	all.Wait()
}

func TestGuestMemoryStaysFlat(t *testing.T) {
	g := bootProbe(t)
	message, reply := seededBytes(1, 1024), make([]byte, 1024)
	churn := func(count int) {
		for range count {
			conn := g.dial(guesttest.PortEcho)
			g.check(echoOnce(conn, message, reply))
			conn.Close()
		}
	}
	churn(1000)
	usedBefore, heapBefore, _ := g.memory()
	churn(3000)
	used, heap, allocationsBefore := g.memory()
	if used > usedBefore+1<<20 || heap > heapBefore+128<<10 {
		t.Errorf("RAM went from %d to %d, and the heap from %d to %d", usedBefore, used, heapBefore, heap)
	}

	conn := g.dial(guesttest.PortEcho)
	for range 2000 {
		g.check(echoOnce(conn, message, reply))
	}
	if _, _, allocations := g.memory(); allocations > allocationsBefore+200 {
		t.Errorf("2000 echoes made %d allocations", allocations-allocationsBefore)
	}
}

// Interrupts preempt goroutines, which must be safe at any point of a collection.
func TestGuestEchoesUnderStressAndOverAPause(t *testing.T) {
	g := bootProbe(t)
	conn := g.dial(guesttest.PortEcho)
	done, failed := make(chan struct{}), make(chan error, 1)
	go func() {
		message, reply := seededBytes(1, 1024), make([]byte, 1024)
		for last := false; !last; {
			select {
			case <-done:
				last = true
			default:
			}
			if err := echoOnce(conn, message, reply); err != nil || last {
				failed <- err
				return
			}
		}
	}()
	g.ask("busy")
	if got := g.ask("stress"); got != "corrupt=false collected=true" {
		t.Errorf("stress gave %q", got)
	}
	g.Pause(100 * time.Millisecond)
	close(done)
	g.check(<-failed)
}

// The idle guest is the baseline for the one with a busy goroutine.
func BenchmarkGuestEcho(b *testing.B) {
	for _, load := range []string{"idle", "busy"} {
		b.Run(load, func(b *testing.B) {
			g := bootProbe(b)
			if load == "busy" {
				g.ask("busy")
			}
			conn := g.dial(guesttest.PortEcho)
			message, reply := seededBytes(1, 1024), make([]byte, 1024)
			for b.Loop() {
				g.check(echoOnce(conn, message, reply))
			}
		})
	}
}
