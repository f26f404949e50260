package vsock

import (
	"encoding/binary"
	"fmt"
)

// Packets (5.10.6).
const (
	headerSize = 44
	typeStream = 1
	hostCID    = 2

	shutdownReceive = 1 << 0
	shutdownSend    = 1 << 1
	shutdownBoth    = shutdownReceive | shutdownSend

	eventSize           = 4
	eventTransportReset = 0
)

type operation uint16

const (
	opRequest operation = 1 + iota
	opResponse
	opReset
	opShutdown
	opReadWrite
	opCreditUpdate
	opCreditRequest
)

var le = binary.LittleEndian

// header is struct virtio_vsock_hdr.
type header struct {
	srcCID, dstCID   uint64
	srcPort, dstPort uint32
	length           uint32
	socketType       uint16
	op               operation
	flags            uint32
	bufAlloc, fwdCnt uint32
}

func (h *header) encode(b []byte) {
	le.PutUint64(b[0:], h.srcCID)
	le.PutUint64(b[8:], h.dstCID)
	le.PutUint32(b[16:], h.srcPort)
	le.PutUint32(b[20:], h.dstPort)
	le.PutUint32(b[24:], h.length)
	le.PutUint16(b[28:], h.socketType)
	le.PutUint16(b[30:], uint16(h.op))
	le.PutUint32(b[32:], h.flags)
	le.PutUint32(b[36:], h.bufAlloc)
	le.PutUint32(b[40:], h.fwdCnt)
}

func decodeHeader(b []byte) header {
	return header{
		srcCID:     le.Uint64(b[0:]),
		dstCID:     le.Uint64(b[8:]),
		srcPort:    le.Uint32(b[16:]),
		dstPort:    le.Uint32(b[20:]),
		length:     le.Uint32(b[24:]),
		socketType: le.Uint16(b[28:]),
		op:         operation(le.Uint16(b[30:])),
		flags:      le.Uint32(b[32:]),
		bufAlloc:   le.Uint32(b[36:]),
		fwdCnt:     le.Uint32(b[40:]),
	}
}

// ports names a connection. The peer is always the host.
type ports struct{ local, peer uint32 }

// address is a net.Addr.
type address struct{ cid, port uint32 }

func (address) Network() string  { return "vsock" }
func (a address) String() string { return fmt.Sprintf("%d:%d", a.cid, a.port) }
