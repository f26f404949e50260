//go:build linux

package vhost

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
	"testing"
	"time"
)

func randomBytes(n int) []byte {
	b := make([]byte, n)
	must(rand.NewChaCha8([32]byte{1}).Read(b))
	return b
}

func inBackground(task func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- task() }()
	return result
}

func wantError(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func TestDialIsAcceptedRefusedOrGivenUp(t *testing.T) {
	m := runningMachine(t)
	dial := func(ctx context.Context) (<-chan error, portPair) {
		result := inBackground(func() error { _, err := m.device.Dial(ctx, 9); return err })
		h := m.expect(opRequest)
		if h.dstPort != 9 || h.bufAlloc != window {
			t.Fatalf("request is %+v", h)
		}
		return result, portPair{host: h.srcPort, guest: 9}
	}
	result, ports := dial(t.Context())
	m.send(packet(ports, opResponse), nil)
	wantError(t, <-result, nil)

	result, ports = dial(t.Context())
	m.send(packet(ports, opReset), nil)
	wantError(t, <-result, ErrRefused)

	ctx, cancel := context.WithCancel(t.Context())
	result, _ = dial(ctx)
	cancel()
	wantError(t, <-result, context.Canceled)
	m.expect(opReset)
}

func TestAbandonedDialsLeaveNothingQueued(t *testing.T) {
	m := bootMachine(t)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for range 2 * maxDialled {
		_, err := m.device.Dial(ctx, 9)
		wantError(t, err, context.Canceled)
	}
}

func TestWriteKeepsWithinTheGuestsCredit(t *testing.T) {
	for _, guestWindow := range []uint32{1000, 1 << 20, 1<<32 - 1} {
		m := runningMachine(t)
		c := m.connect()
		// The counters start just short of wrapping.
		const start = 1<<32 - 5000
		m.device.mu.Lock()
		c.sent, c.peerConsumed = start, start
		m.device.mu.Unlock()
		credit := packet(simPorts, opCreditUpdate)
		credit.bufAlloc, credit.fwdCnt = guestWindow, start
		m.send(credit, nil)

		sent := randomBytes(1 << 20)
		result := inBackground(func() error { _, err := c.Write(sent); return errors.Join(err, c.CloseWrite()) })
		var got []byte
		for h, data := m.next(); h.op != opShutdown; h, data = m.next() {
			got = append(got, data...)
			unacknowledged := start + uint32(len(got)) - credit.fwdCnt
			if unacknowledged > guestWindow {
				t.Fatalf("%d bytes are in flight with a window of %d", unacknowledged, guestWindow)
			}
			if unacknowledged == guestWindow {
				credit.fwdCnt += unacknowledged
				m.send(credit, nil)
			}
		}
		if wantError(t, <-result, nil); !bytes.Equal(got, sent) {
			t.Fatalf("the guest got %d bytes that differ from those sent", len(got))
		}
	}
}

func TestReadReturnsCreditAndSurvivesTheEndOfTheDevice(t *testing.T) {
	m := runningMachine(t)
	c := m.connect()
	sent := randomBytes(1 << 20)
	var got []byte
	for acknowledged, offset := 0, 0; offset < len(sent); offset += simBufferSize {
		if offset-acknowledged == window {
			got = append(got, must(io.ReadAll(io.LimitReader(c, int64(offset-len(got)))))...)
			acknowledged = int(m.expect(opCreditUpdate).fwdCnt)
			for m.pending() {
				acknowledged = int(m.expect(opCreditUpdate).fwdCnt)
			}
			if acknowledged > len(got) {
				t.Fatalf("credit for %d bytes when %d were read", acknowledged, len(got))
			}
			acknowledged -= acknowledged % simBufferSize
		}
		m.sendData(simPorts, sent[offset:][:simBufferSize])
	}
	m.shutDown(simPorts, shutdownSend)
	m.socket.Close()
	<-m.device.Done()
	wantError(t, m.device.Err(), ErrDisconnected)
	if got = append(got, must(io.ReadAll(c))...); !bytes.Equal(got, sent) {
		t.Fatalf("read %d bytes that differ from those sent", len(got))
	}
}

func TestHalfCloseLosesNoReply(t *testing.T) {
	m := runningMachine(t)
	c := m.connect()
	must(0, c.CloseWrite())
	if h := m.expect(opShutdown); h.flags != shutdownSend {
		t.Fatalf("shutdown flags are %d", h.flags)
	}
	_, err := c.Write([]byte("late"))
	wantError(t, err, syscall.EPIPE)
	m.sendData(simPorts, []byte("reply"))
	m.shutDown(simPorts, shutdownBoth)
	m.expect(opReset)
	if got := must(io.ReadAll(c)); string(got) != "reply" {
		t.Fatalf("read %q", got)
	}
}

func TestResetIsNotAnOrderlyEnd(t *testing.T) {
	m := runningMachine(t)
	c := m.connect()
	m.sendData(simPorts, []byte("part"))
	m.send(packet(simPorts, opReset), nil)
	got, err := io.ReadAll(c)
	if wantError(t, err, ErrReset); string(got) != "part" {
		t.Fatalf("read %q", got)
	}
}

func TestDeadlinesAndCloseWakeCallers(t *testing.T) {
	c := runningMachine(t).connect()
	read := func() error { _, err := c.Read(make([]byte, 1)); return err }
	write := func() error { _, err := c.Write(make([]byte, 1<<20)); return err }

	reading, writing := inBackground(read), inBackground(write)
	must(0, c.SetDeadline(time.Now().Add(20*time.Millisecond)))
	wantError(t, <-writing, os.ErrDeadlineExceeded)
	if err, ok := errors.AsType[net.Error](<-reading); !ok || !err.Timeout() {
		t.Fatalf("got %v, want a time-out", err)
	}

	must(0, c.SetDeadline(time.Time{}))
	reading, writing = inBackground(read), inBackground(write)
	time.Sleep(20 * time.Millisecond)
	must(0, c.Close())
	wantError(t, <-reading, net.ErrClosed)
	wantError(t, <-writing, net.ErrClosed)
}

func TestPauseKeepsStreamsAndResetDropsThem(t *testing.T) {
	m := runningMachine(t)
	c := m.connect()
	for q := range uint32(2) {
		m.tell(setVringBase, m.tell(getVringBase, ringState(q, 0)))
	}
	writing := inBackground(func() error { _, err := c.Write([]byte("held")); return err })
	m.tell(setMemTable, memTable(simMemorySize, 0), m.memoryFile)
	for q := range uint32(2) {
		m.tell(setVringKick, ringState(q, 0), int(m.kick[q].Fd()))
	}
	if _, data := m.next(); string(data) != "held" || <-writing != nil {
		t.Fatalf("after a pause the guest got %q", data)
	}

	m.tell(getVringBase, ringState(txQueue, 0))
	m.tell(setVringBase, ringState(txQueue, 0))
	_, err := c.Read(make([]byte, 1))
	wantError(t, err, ErrReset)
}

func TestMemoryIsReplacedAndUnmappedUnderLoad(t *testing.T) {
	m := runningMachine(t)
	c := m.connect()
	credit := packet(simPorts, opCreditUpdate)
	credit.bufAlloc = maxInFlight
	m.send(credit, nil)
	writing := inBackground(func() error { _, err := c.Write(make([]byte, 8<<20)); return err })
	for range 200 {
		m.expect(opData)
		m.tell(setMemTable, memTable(simMemorySize, 0), m.memoryFile)
	}
	m.device.Close()
	wantError(t, <-writing, ErrClosed)
}

func TestUnexpectedPacketsAreReset(t *testing.T) {
	m := runningMachine(t)
	m.connect()
	seqpacket := packet(simPorts, opRequest)
	seqpacket.socketType = 2
	for _, h := range []header{
		packet(portPair{8, 1}, opRequest),
		packet(portPair{8, 1}, opData),
		seqpacket,
		packet(simPorts, 99),
	} {
		m.send(h, nil)
		if got := m.expect(opReset); got.srcPort != h.dstPort || got.dstPort != h.srcPort {
			t.Fatalf("%+v was answered by %+v", h, got)
		}
	}
	wantError(t, m.device.Err(), nil)
}
