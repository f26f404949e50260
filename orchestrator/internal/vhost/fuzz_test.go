//go:build linux

package vhost

import (
	"errors"
	"testing"
	"time"
)

// checkBounds fails if the device holds more than its limits allow, or has
// ended without naming a violation.
func (m *machine) checkBounds() {
	d := m.device
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.err != nil && !errors.Is(d.err, ErrProtocol) && !errors.Is(d.err, ErrDisconnected) {
		m.t.Fatalf("the device ended with %v", d.err)
	}
	if d.accepted < 0 || d.accepted > maxAccepted || len(d.streams) > d.accepted+d.dialled || len(d.control) > 2*maxControl {
		m.t.Fatalf("%d streams, %d accepted, %d queued packets", len(d.streams), d.accepted, len(d.control))
	}
	for _, c := range d.streams {
		if c.received.Len() > window {
			m.t.Fatalf("a stream buffers %d bytes", c.received.Len())
		}
	}
}

// FuzzRings lets the input be the descriptor tables, the available rings and a packet.
func FuzzRings(f *testing.F) {
	seed := runningMachine(f)
	seed.connect()
	seed.device.Close()
	seed.post(packet(simPorts, opCreditRequest), nil)
	_, first := seed.buffer(txQueue, 0)
	const table, avail = simRingSize * descSize, ringHeaderSize + simRingSize*availEntrySize
	rx, tx := seed.queue(rxQueue), seed.queue(txQueue)
	f.Add(rx[:table], rx[simAvailOffset:][:avail], tx[:table], tx[simAvailOffset:][:avail], first[:headerSize])

	f.Fuzz(func(t *testing.T, rxTable, rxAvail, txTable, txAvail, firstBuffer []byte) {
		m := runningMachine(t)
		c := m.connect()
		m.device.mu.Lock()
		copy(m.queue(rxQueue)[:table], rxTable)
		copy(m.queue(rxQueue)[simAvailOffset:][:avail], rxAvail)
		copy(m.queue(txQueue)[:table], txTable)
		copy(m.queue(txQueue)[simAvailOffset:][:avail], txAvail)
		_, buffer := m.buffer(txQueue, 0)
		copy(buffer, firstBuffer)
		m.device.sendData(c, make([]byte, 2*simBufferSize))
		m.device.mu.Unlock()
		m.device.serveQueues()
		c.Close()
		m.checkBounds()
	})
}

// FuzzPackets mixes the guest's packets with the host's use of a stream.
func FuzzPackets(f *testing.F) {
	var all []byte
	for op := opCreditRequest; op >= opRequest; op-- {
		raw := packet(simPorts, op).marshal()
		all = append(append(all, byte(op)), raw[:]...)
		f.Add(append([]byte{byte(op)}, raw[:]...))
	}
	f.Add(all)
	f.Fuzz(func(t *testing.T, script []byte) {
		m := runningMachine(t)
		c := m.connect()
		must(m.device.Listen(simPorts.host))
		payload := make([]byte, simBufferSize)
		for ; len(script) > headerSize && m.device.Err() == nil; script = script[1+headerSize:] {
			m.post(parseHeader((*[headerSize]byte)(script[1:])), payload)
			m.device.serveAll()
			_ = c.SetDeadline(time.Now().Add(100 * time.Microsecond))
			switch script[0] % 8 {
			case 0:
				_, _ = c.Read(payload)
			case 1:
				_, _ = c.Write(payload)
			case 2:
				_ = c.CloseWrite()
			case 3:
				_ = c.Close()
			}
			for m.pending() {
				m.next()
			}
			m.checkBounds()
		}
	})
}

// FuzzMessages sends vhost-user messages to a running device. Each is a request,
// a choice of file, a length and a payload; then comes one stretch of raw bytes.
func FuzzMessages(f *testing.F) {
	const memory, event = 1, 2
	step := func(r request, file byte, payload []byte) []byte {
		return append([]byte{byte(r), file, byte(len(payload))}, payload...)
	}
	for _, script := range [][]byte{
		step(setMemTable, memory, memTable(simMemorySize, 0)),
		step(setVringAddr, 0, ringAddress(0, simQEMUBase)),
		step(setVringNum, 0, ringState(1, 1024)),
		step(getConfig, 0, append(ringState(0, 8), words(0, 0)...)),
		append(step(getVringBase, 0, ringState(0, 0)), step(setVringKick, event, ringState(0, 0))...),
		append(step(setVringBase, 0, ringState(1, 9)), step(setVringEnable, 0, ringState(1, 1))...),
	} {
		f.Add(script, (&message{request: getFeatures, flags: flagVersion1}).marshal())
	}
	f.Fuzz(func(t *testing.T, script, raw []byte) {
		m := runningMachine(t)
		c := m.connect()
		files := [][]int{nil, memory: {m.memoryFile}, event: {int(m.kick[0].Fd())}}
		for len(script) >= 3 {
			size := min(int(script[2]), len(script)-3)
			m.tell(request(script[0]), script[3:][:size], files[int(script[1])%len(files)]...)
			script = script[3+size:]
		}
		_ = c.CloseWrite()
		_, _ = m.socket.Write(raw[:min(len(raw), 1024)])
		_ = m.socket.CloseWrite()
		<-m.device.Done()
		m.checkBounds()
	})
}
