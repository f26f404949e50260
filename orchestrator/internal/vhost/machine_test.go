//go:build linux

package vhost

import (
	"errors"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The memory of the simulated machine: per queue, the three parts of its ring
// and then one buffer for each descriptor.
const (
	simRingSize    = 16
	simBufferSize  = 4096
	simQueueSpan   = 32 * simBufferSize
	simMemorySize  = 2 * simQueueSpan
	simAvailOffset = 1024
	simUsedOffset  = 2048
	simGuestBase   = 0x10_0000
	simQEMUBase    = 0x7f00_0000_0000

	rxQueue, txQueue = 0, 1

	simPatience = time.Minute
)

// machine plays QEMU and a guest's driver, over a real socket, memfd and eventfds.
type machine struct {
	t          testing.TB
	device     *Device
	socket     *net.UnixConn
	memoryFile int
	memory     []byte
	kick, call [2]*os.File
	offered    [2]uint16
	seen       uint16 // used entries of the receive queue
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func unixConn(fd int) *net.UnixConn {
	file := os.NewFile(uintptr(fd), "socket")
	defer file.Close()
	return must(net.FileConn(file)).(*net.UnixConn)
}

func memoryFile(t testing.TB, size int64, seals int) int {
	fd := must(unix.MemfdCreate("guest", unix.MFD_ALLOW_SEALING|unix.MFD_CLOEXEC))
	t.Cleanup(func() { unix.Close(fd) })
	must(0, unix.Ftruncate(fd, size))
	must(unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, seals))
	return fd
}

// plugIn returns a machine that has said nothing to its device yet.
func plugIn(t testing.TB) *machine {
	pair := must(unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0))
	m := &machine{t: t, device: New(), socket: unixConn(pair[0])}
	m.device.Attach(unixConn(pair[1]))
	m.memoryFile = memoryFile(t, simMemorySize, unix.F_SEAL_SHRINK)
	m.memory = must(unix.Mmap(m.memoryFile, 0, simMemorySize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
	for q := range 2 {
		m.kick[q] = os.NewFile(uintptr(must(unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK))), "kick")
		m.call[q] = os.NewFile(uintptr(must(unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK))), "call")
	}
	t.Cleanup(func() {
		m.device.Close()
		m.socket.Close()
		for q := range 2 {
			m.kick[q].Close()
			m.call[q].Close()
		}
		must(0, unix.Munmap(m.memory))
	})
	return m
}

// bootMachine returns a machine whose queues run, with no receive buffers yet.
func bootMachine(t testing.TB) *machine {
	m := plugIn(t)
	m.tell(setMemTable, memTable(simMemorySize, 0), m.memoryFile)
	for q := range uint32(2) {
		m.tell(setVringNum, ringState(q, simRingSize))
		m.tell(setVringAddr, ringAddress(q, simQEMUBase+uint64(q)*simQueueSpan))
		m.tell(setVringCall, ringState(q, 0), int(m.call[q].Fd()))
		m.tell(setVringKick, ringState(q, 0), int(m.kick[q].Fd()))
	}
	if err := m.device.Err(); err != nil {
		t.Fatal(err)
	}
	return m
}

// runningMachine returns a machine whose driver is ready for packets.
func runningMachine(t testing.TB) *machine {
	m := bootMachine(t)
	m.offerReceiveBuffers()
	return m
}

func words(values ...uint64) (b []byte) {
	for _, v := range values {
		b = native.AppendUint64(b, v)
	}
	return b
}

func ringState(queue, number uint32) []byte {
	return native.AppendUint32(native.AppendUint32(nil, queue), number)
}

func ringAddress(queue uint32, at uint64) []byte {
	return append(ringState(queue, 0), words(at, at+simUsedOffset, at+simAvailOffset, 0)...)
}

func memTable(size, fileOffset uint64) []byte {
	return append(ringState(1, 0), words(simGuestBase, size, simQEMUBase, fileOffset)...)
}

// tell sends a message and returns the reply, or nil if the device has ended.
func (m *machine) tell(r request, payload []byte, fds ...int) []byte {
	out := message{request: r, flags: flagVersion1 | flagNeedReply, payload: payload}
	var rights []byte
	if len(fds) > 0 {
		rights = unix.UnixRights(fds...)
	}
	if _, _, err := m.socket.WriteMsgUnix(out.marshal(), rights, nil); err != nil {
		return nil
	}
	must(0, m.socket.SetReadDeadline(time.Now().Add(simPatience)))
	reply, _ := readMessage(m.socket)
	return reply.payload
}

func (m *machine) queue(q int) []byte { return m.memory[q*simQueueSpan:][:simQueueSpan] }

func (m *machine) buffer(q int, index uint16) (addr uint64, b []byte) {
	offset := q*simQueueSpan + (1+int(index))*simBufferSize
	return simGuestBase + uint64(offset), m.memory[offset:][:simBufferSize]
}

func (m *machine) describe(q int, index uint16, addr uint64, size uint32, flags, next uint16) {
	desc := m.queue(q)[int(index)*descSize:]
	le.PutUint64(desc, addr)
	le.PutUint32(desc[8:], size)
	le.PutUint16(desc[12:], flags)
	le.PutUint16(desc[14:], next)
}

// offer makes a chain available, and notifies the device only if it asks for that.
func (m *machine) offer(q int, head uint16) {
	avail := m.queue(q)[simAvailOffset:]
	le.PutUint16(avail[ringHeaderSize+int(m.offered[q]%simRingSize)*availEntrySize:], head)
	m.offered[q]++
	atomic.StoreUint32((*uint32)(unsafe.Pointer(&avail[0])), uint32(m.offered[q])<<16)
	if load16(m.queue(q)[simUsedOffset:])&usedFlagNoNotify == 0 {
		must(m.kick[q].Write(words(1)))
	}
}

func (m *machine) offerReceiveBuffers() {
	for i := range uint16(simRingSize) {
		addr, _ := m.buffer(rxQueue, i)
		m.describe(rxQueue, i, addr, simBufferSize, descFlagWrite, 0)
		m.offer(rxQueue, i)
	}
}

func (m *machine) usedIndex(q int) uint16 { return load16(m.queue(q)[simUsedOffset+2:]) }

// await sleeps on the queue's interrupt until ready, or until the device ends.
func (m *machine) await(q int, ready func() bool) bool {
	for giveUp := time.Now().Add(simPatience); !ready(); {
		if m.device.Err() != nil {
			return false
		}
		if time.Now().After(giveUp) {
			panic("the device does not answer")
		}
		must(0, m.call[q].SetReadDeadline(time.Now().Add(20*time.Millisecond)))
		_, _ = m.call[q].Read(make([]byte, 8))
	}
	return true
}

// post queues a packet, with its header and payload in two descriptors.
func (m *machine) post(h header, payload []byte) {
	headerAddr, headerBuffer := m.buffer(txQueue, 0)
	payloadAddr, payloadBuffer := m.buffer(txQueue, 1)
	raw := h.marshal()
	copy(headerBuffer, raw[:])
	m.describe(txQueue, 0, headerAddr, headerSize, descFlagNext, 1)
	m.describe(txQueue, 1, payloadAddr, uint32(copy(payloadBuffer, payload)), 0, 0)
	m.offer(txQueue, 0)
}

// send reports whether the device took the packet and lives.
func (m *machine) send(h header, payload []byte) bool {
	m.post(h, payload)
	return m.await(txQueue, func() bool { return m.usedIndex(txQueue) == m.offered[txQueue] })
}

func (m *machine) pending() bool { return m.usedIndex(rxQueue) != m.seen }

// next returns the next packet from the device, and offers its buffer again.
func (m *machine) next() (header, []byte) {
	m.t.Helper()
	if !m.await(rxQueue, m.pending) {
		m.t.Fatalf("the device ended: %v", m.device.Err())
	}
	entry := m.queue(rxQueue)[simUsedOffset+ringHeaderSize+int(m.seen%simRingSize)*usedEntrySize:]
	m.seen++
	index, size := uint16(le.Uint32(entry)), le.Uint32(entry[4:])
	_, buffer := m.buffer(rxQueue, index)
	h := parseHeader((*[headerSize]byte)(buffer))
	if size != headerSize+h.length || h.srcCID != hostCID || h.dstCID != guestCID {
		m.t.Fatalf("the device wrote %d bytes with header %+v", size, h)
	}
	payload := append([]byte(nil), buffer[headerSize:size]...)
	m.offer(rxQueue, index)
	return h, payload
}

func (m *machine) expect(op operation) header {
	m.t.Helper()
	h, _ := m.next()
	if h.op != op {
		m.t.Fatalf("got packet %+v, want op %d", h, op)
	}
	return h
}

func packet(ports portPair, op operation) header {
	return header{
		srcCID: guestCID, dstCID: hostCID, srcPort: ports.guest, dstPort: ports.host,
		socketType: typeStream, op: op, bufAlloc: 64 << 10,
	}
}

func (m *machine) sendData(ports portPair, data []byte) bool {
	h := packet(ports, opData)
	h.length = uint32(len(data))
	return m.send(h, data)
}

func (m *machine) shutDown(ports portPair, flags uint32) {
	h := packet(ports, opShutdown)
	h.flags = flags
	m.send(h, nil)
}

var simPorts = portPair{host: 7, guest: 1000}

// connect opens a stream from the guest on simPorts.
func (m *machine) connect() *Conn {
	m.t.Helper()
	listener := must(m.device.Listen(simPorts.host))
	defer listener.Close()
	m.send(packet(simPorts, opRequest), nil)
	m.expect(opResponse)
	c := must(listener.Accept()).(*Conn)
	must(0, c.SetDeadline(time.Now().Add(simPatience)))
	return c
}

func (m *machine) expectViolation(cause string) {
	m.t.Helper()
	select {
	case <-m.device.Done():
	case <-time.After(10 * time.Second):
	}
	if err := m.device.Err(); !errors.Is(err, ErrProtocol) || !strings.Contains(err.Error(), cause) {
		m.t.Fatalf("the device ended with %v, want a violation that says %q", err, cause)
	}
}
