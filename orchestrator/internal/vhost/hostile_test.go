//go:build linux

package vhost

import (
	"math"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestBadRingsEndTheDevice(t *testing.T) {
	const end = simGuestBase + simMemorySize
	for name, c := range map[string]struct {
		addr              uint64
		size              uint32
		flags, next, head uint16
		cause             string
	}{
		"below memory":     {addr: simGuestBase - 1, size: 64, cause: "outside guest memory"},
		"over the end":     {addr: end - 63, size: 64, cause: "outside guest memory"},
		"wrapping address": {addr: math.MaxUint64 - 8, size: 64, cause: "outside guest memory"},
		"huge length":      {addr: simGuestBase, size: math.MaxUint32, cause: "outside guest memory"},
		"loop":             {addr: simGuestBase, flags: descFlagNext, cause: "loop"},
		"bad next":         {addr: simGuestBase, flags: descFlagNext, next: simRingSize, cause: "past the end"},
		"bad head":         {head: simRingSize, cause: "past the end"},
		"indirect":         {addr: simGuestBase, size: 64, flags: descFlagIndirect, cause: "indirect"},
		"writable":         {addr: simGuestBase, size: 64, flags: descFlagWrite, cause: "wrong direction"},
		"short":            {addr: simGuestBase, size: headerSize - 1, cause: "shorter than its header"},
	} {
		t.Run(name, func(t *testing.T) {
			m, neighbour := runningMachine(t), runningMachine(t)
			m.describe(txQueue, 0, c.addr, c.size, c.flags, c.next)
			m.offer(txQueue, c.head)
			m.expectViolation(c.cause)
			neighbour.connect()
		})
	}
	t.Run("index leap", func(t *testing.T) {
		m := runningMachine(t)
		m.offered[txQueue] += simRingSize
		m.offer(txQueue, 0)
		m.expectViolation("claims to hold")
	})
	t.Run("tiny receive buffer", func(t *testing.T) {
		m := bootMachine(t)
		m.describe(rxQueue, 0, simGuestBase, headerSize-1, descFlagWrite, 0)
		m.offer(rxQueue, 0)
		m.send(packet(simPorts, opRequest), nil)
		m.expectViolation("no room")
	})
}

func TestBadPacketsEndTheDevice(t *testing.T) {
	for cause, spoil := range map[string]func(*header){
		"more payload":  func(h *header) { h.length = 1 },
		"forged source": func(h *header) { h.srcCID = hostCID },
		"never sent":    func(h *header) { h.fwdCnt = 1 },
	} {
		m := runningMachine(t)
		m.connect()
		h := packet(simPorts, opData)
		spoil(&h)
		m.send(h, nil)
		m.expectViolation(cause)
	}
}

func TestIgnoringCreditEndsTheDevice(t *testing.T) {
	m := runningMachine(t)
	m.connect()
	for range window / simBufferSize {
		if !m.sendData(simPorts, make([]byte, simBufferSize)) {
			t.Fatalf("a full window ended the device: %v", m.device.Err())
		}
	}
	m.sendData(simPorts, []byte{0})
	m.expectViolation("more than its credit")
}

func TestGuestStreamsAreBounded(t *testing.T) {
	m := runningMachine(t)
	listener := must(m.device.Listen(simPorts.host))
	request := func(from uint32) { m.send(packet(portPair{simPorts.host, from}, opRequest), nil) }
	// A stream that the guest has reset still holds data, and so still counts.
	for from := range uint32(maxAccepted) {
		request(from)
		m.expect(opResponse)
		m.send(packet(portPair{simPorts.host, from}, opReset), nil)
	}
	request(maxAccepted)
	m.expect(opReset)

	must(listener.Accept()).Close()
	request(maxAccepted)
	m.expect(opResponse)
}

func TestHostStreamsAreBoundedAndClosedOnesGiveWay(t *testing.T) {
	m := runningMachine(t)
	var last *Conn
	dial := func() <-chan error {
		return inBackground(func() (err error) { last, err = m.device.Dial(t.Context(), 9); return err })
	}
	answer := func() { m.send(packet(portPair{m.expect(opRequest).srcPort, 9}, opResponse), nil) }
	for range maxDialled {
		result := dial()
		answer()
		wantError(t, <-result, nil)
	}
	open := last
	wantError(t, <-dial(), ErrBusy)

	open.Close()
	m.expect(opShutdown) // which the guest never acknowledges
	result := dial()
	m.expect(opReset)
	answer()
	wantError(t, <-result, nil)
}

func TestGuestThatTakesNoRepliesIsStalled(t *testing.T) {
	m := bootMachine(t)
	for range maxControl {
		m.send(packet(simPorts, opRequest), nil)
	}
	m.post(packet(simPorts, opRequest), nil)
	m.device.serveAll()
	if taken := m.usedIndex(txQueue); taken != maxControl {
		t.Fatalf("the device took %d packets that it cannot answer", taken)
	}
	m.offerReceiveBuffers()
	for range maxControl + 1 {
		m.expect(opReset)
	}
}

func TestBadMessagesEndTheDevice(t *testing.T) {
	plainFile := must(os.Create(t.TempDir() + "/plain"))
	defer plainFile.Close()
	restart := func(m *machine, at uint64) { m.tell(setVringAddr, ringAddress(txQueue, at)) }
	for _, c := range []struct {
		cause string
		do    func(*machine)
	}{
		{"sealed", func(m *machine) { m.tell(setMemTable, memTable(simMemorySize, 0), memoryFile(t, simMemorySize, 0)) }},
		{"past the end", func(m *machine) { m.tell(setMemTable, memTable(simMemorySize, 4096), m.memoryFile) }},
		{"out of range", func(m *machine) { m.tell(setMemTable, memTable(4096, math.MaxUint64-100), m.memoryFile) }},
		{"do not match", func(m *machine) { m.tell(setMemTable, memTable(simMemorySize, 0)) }},
		{"outside guest memory", func(m *machine) { m.tell(setMemTable, memTable(simQueueSpan, 0), m.memoryFile) }},
		{"outside guest memory", func(m *machine) { restart(m, simQEMUBase+simMemorySize-simUsedOffset) }},
		{"misaligned", func(m *machine) { restart(m, simQEMUBase+1) }},
		{"cannot have", func(m *machine) { m.tell(setVringNum, ringState(0, 0)) }},
		{"cannot have", func(m *machine) { m.tell(setVringNum, ringState(0, 1<<16)) }},
		{"no queue", func(m *machine) { m.tell(setVringNum, ringState(2, 8)) }},
		{"too short", func(m *machine) { m.tell(setVringAddr, ringState(0, 0)) }},
		{"one eventfd", func(m *machine) { m.tell(setVringKick, ringState(0, 0)) }},
		{"not an eventfd", func(m *machine) { m.tell(setVringKick, ringState(0, 0), int(plainFile.Fd())) }},
		{"past the configuration", func(m *machine) { m.tell(getConfig, append(ringState(4, 8), words(0, 0)...)) }},
		{"bytes", func(m *machine) { m.tell(getConfig, make([]byte, maxMessageSize+1)) }},
		{"not supported", func(m *machine) { m.tell(1000, nil) }},
	} {
		t.Run(c.cause, func(t *testing.T) {
			m := runningMachine(t)
			c.do(m)
			m.expectViolation(c.cause)
		})
	}
}

func TestFilesThatAreSentAreClosed(t *testing.T) {
	m := runningMachine(t)
	reader, writer, err := os.Pipe()
	must(0, err)
	defer reader.Close()
	m.tell(setOwner, nil, int(writer.Fd()))
	m.tell(setVringCall, ringState(0, 0), int(writer.Fd()))
	writer.Close()
	m.device.Close()
	state := []unix.PollFd{{Fd: int32(reader.Fd())}}
	for err = unix.EINTR; err != nil; {
		_, err = unix.Poll(state, int((10 * time.Second).Milliseconds()))
	}
	if state[0].Revents&unix.POLLHUP == 0 {
		t.Fatal("the device still holds a file that it was sent")
	}
}
