package vsock

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestOpenRefusesOtherDevices(t *testing.T) {
	for register, value := range map[uint32]uint32{
		regMagicValue: 0, regDeviceID: 1, regVersion: 1, regDeviceFeatures: 0, regQueueNumMax: 8,
	} {
		f := newFake(t)
		f.values[register] = value
		if _, err := Open(f, f.allocate); err == nil {
			t.Errorf("register %#x at %d was accepted", register, value)
		}
	}
}

func TestBadRingEndsTheDriver(t *testing.T) {
	for name, corrupt := range map[string]func(*fake){
		"unknown buffer": func(f *fake) { f.complete(receiveQueue, queueSize, 0) },
		"overlong":       func(f *fake) { f.complete(receiveQueue, 5, packetSize+1) },
		"returned twice": func(f *fake) { f.complete(receiveQueue, 5, 0); f.complete(receiveQueue, 5, 0) },
		"index jumps":    func(f *fake) { le.PutUint16(f.queues[receiveQueue].used[2:], 1000) },
	} {
		t.Run(name, func(t *testing.T) {
			f, listener := start(t)
			conn := f.connect(listener, 1)
			corrupt(f)
			if err := f.driver.HandleInterrupt(); !errors.Is(err, errBadRing) {
				t.Fatalf("got %v", err)
			}
			_, readErr := conn.Read(make([]byte, 1))
			_, writeErr := conn.Write(make([]byte, 1))
			_, acceptErr := listener.Accept()
			_, dialErr := f.driver.Dial(1)
			for _, err := range []error{readErr, writeErr, acceptErr, dialErr} {
				if !errors.Is(err, errBadRing) {
					t.Errorf("afterwards: got %v", err)
				}
			}
		})
	}
}

func TestBadPacketResetsItsConnection(t *testing.T) {
	for name, change := range map[string]func(*header){
		"length past the buffer": func(h *header) { h.length = 1 },
		"huge length":            func(h *header) { h.length = 1<<32 - 1 },
		"another socket type":    func(h *header) { h.socketType = 2 },
		"unknown operation":      func(h *header) { h.op = 99 },
		"second request":         func(h *header) { h.op = opRequest },
		"stray response":         func(h *header) { h.op = opResponse },
		"consumed the unsent":    func(h *header) { h.fwdCnt = 1 },
	} {
		t.Run(name, func(t *testing.T) {
			f, listener := start(t)
			conn := f.connect(listener, 1)
			h := fromHost(1, opReadWrite)
			change(&h)
			f.deliver(h, nil)
			f.expect(opReset)
			if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, errProtocol) {
				t.Errorf("got %v", err)
			}
			f.connect(listener, 2)
		})
	}
}

func TestPacketsOfOthersAreIgnored(t *testing.T) {
	f, _ := start(t)
	from, to := fromHost(1, opRequest), fromHost(1, opRequest)
	from.srcCID, to.dstCID = 9, 9
	f.deliver(from, nil)
	f.deliver(to, nil)
	f.deliver(fromHost(1, opReset), nil)
	f.expect()
}

func TestWindowIsEnforced(t *testing.T) {
	f, listener := start(t)
	conn := f.connect(listener, 1)
	for range window / 1024 {
		f.deliver(fromHost(1, opReadWrite), make([]byte, 1024))
	}
	f.expect()
	f.deliver(fromHost(1, opReadWrite), []byte{1})
	f.expect(opReset)
	if data, err := io.ReadAll(conn); len(data) != window || !errors.Is(err, errProtocol) {
		t.Errorf("got %d bytes and %v", len(data), err)
	}
}

func TestReadableNeedsNoInterrupt(t *testing.T) {
	f, listener := start(t)
	c := f.connect(listener, 1).(*conn)
	if c.Readable() {
		t.Error("a new connection is readable")
	}
	id, buffer := f.take(receiveQueue)
	f.complete(receiveQueue, id, uint32(copy(buffer, packetOf(fromHost(1, opReadWrite), []byte{7}))))
	if !c.Readable() {
		t.Error("a packet in the ring was not seen")
	}
}

func TestWriteKeepsToCredit(t *testing.T) { synctest.Test(t, testWriteKeepsToCredit) }

func testWriteKeepsToCredit(t *testing.T) {
	f, listener := start(t)
	c := f.connect(listener, 1)
	// The counters are about to wrap.
	const before = 1<<32 - 10
	c.(*conn).sent, c.(*conn).peerConsumed = before, before
	update := fromHost(1, opCreditUpdate)
	update.bufAlloc, update.fwdCnt = 100, before
	for _, want := range []int{100, 30} {
		f.deliver(update, nil)
		_ = c.SetWriteDeadline(time.Now().Add(200 * time.Millisecond))
		if n, err := c.Write(make([]byte, 1000)); n != want || !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("wrote %d with %v, want %d", n, err, want)
		}
		update.fwdCnt += 30
	}
}

func TestFullTransmitQueueLosesNothing(t *testing.T) {
	f, listener := start(t)
	conn := f.connect(listener, 1)
	sent := make([]byte, 3*queueSize*maxPayload)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	go func() {
		_, _ = conn.Write(sent)
		conn.Close()
	}()
	var received []byte
	for closed, limit := false, time.Now().Add(time.Minute); !closed && time.Now().Before(limit); {
		time.Sleep(5 * time.Millisecond)
		headers, data := f.collect()
		received = append(received, data...)
		closed = len(headers) > 0 && headers[len(headers)-1].op == opShutdown
	}
	if !bytes.Equal(received, sent) {
		t.Errorf("got %d bytes of %d", len(received), len(sent))
	}
}

func TestHalfCloseAndClose(t *testing.T) {
	f, listener := start(t)
	conn := f.connect(listener, 1)
	shutdown := fromHost(1, opShutdown)
	shutdown.flags = shutdownSend
	f.deliver(fromHost(1, opReadWrite), []byte("question"))
	f.deliver(shutdown, nil)
	if data, err := io.ReadAll(conn); string(data) != "question" || err != nil {
		t.Fatalf("got %q and %v", data, err)
	}
	_, _ = conn.Write([]byte("answer"))
	conn.Close()
	f.expect(opReadWrite, opShutdown)
	f.deliver(fromHost(1, opCreditUpdate), nil)
	f.expect()
	f.deliver(fromHost(1, opReset), nil)
	if len(f.driver.conns) != 0 || len(f.driver.lingering) != 0 {
		t.Error("the connection is still known")
	}
}

func TestBlockedReadEnds(t *testing.T) {
	for want, interrupt := range map[error]func(*fake, net.Conn){
		net.ErrClosed:          func(_ *fake, c net.Conn) { c.Close() },
		os.ErrDeadlineExceeded: func(_ *fake, c net.Conn) { _ = c.SetDeadline(time.Now().Add(time.Millisecond)) },
		syscall.ECONNRESET:     func(f *fake, _ net.Conn) { _ = f.deliverRaw(eventQueue, make([]byte, eventSize)) },
	} {
		f, listener := start(t)
		conn := f.connect(listener, 1)
		time.AfterFunc(10*time.Millisecond, func() { interrupt(f, conn) })
		if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func TestBacklogAndLingeringAreBounded(t *testing.T) {
	f, listener := start(t)
	for port := range uint32(maxLingering + 1) {
		f.connect(listener, 1000+port).Close()
		if port < maxLingering {
			f.expect(opShutdown)
		} else if oldest := f.expect(opShutdown, opReset)[1].dstPort; oldest != 1000 {
			t.Errorf("port %d was reset", oldest)
		}
	}
	for port := range uint32(maxBacklog) {
		f.deliver(fromHost(port, opRequest), nil)
		f.expect(opResponse)
	}
	f.deliver(fromHost(maxBacklog, opRequest), nil)
	f.expect(opReset)
	for range 2 * maxResets {
		f.deliver(fromHost(maxBacklog, opRequest), nil)
	}
	if len(f.driver.resets) != maxResets {
		t.Errorf("%d resets are waiting", len(f.driver.resets))
	}
}

func TestCostOfARoundTrip(t *testing.T) {
	f, listener := start(t)
	conn := f.connect(listener, 1)
	buffer, packet := make([]byte, 100), packetOf(fromHost(1, opReadWrite), make([]byte, 100))
	const trips = 1000
	allocations := testing.AllocsPerRun(trips, func() {
		_ = f.deliverRaw(receiveQueue, packet)
		_, _ = conn.Read(buffer)
		_, _ = conn.Write(buffer)
		for id, sent := f.take(transmitQueue); sent != nil; id, sent = f.take(transmitQueue) {
			f.complete(transmitQueue, id, 0)
		}
	})
	if allocations != 0 || f.notified < trips || f.notified > trips*11/10 {
		t.Errorf("%v allocations a trip, and %d notifications in %d trips", allocations, f.notified, trips)
	}
}

func TestBufferIsAQueue(t *testing.T) {
	source := rand.NewChaCha8([32]byte{})
	random := rand.New(source)
	var b buffer
	var pool chunkPool
	var model bytes.Buffer
	for range 2000 {
		data := make([]byte, []int{0, 1, chunkSize, random.IntN(3 * chunkSize)}[random.IntN(4)])
		if random.IntN(2) == 0 {
			_, _ = source.Read(data)
			b.write(data, &pool)
			model.Write(data)
		} else if n := b.read(data, &pool); !bytes.Equal(data[:n], model.Next(len(data))) {
			t.Fatal("the bytes differ")
		}
		if b.size == 0 && b.head != nil {
			t.Fatal("an empty buffer holds memory")
		}
	}
}
