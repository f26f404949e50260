//go:build linux

package vhost

// The addresses of the two ends. Each guest has a device of its own, so all
// guests can have the same one.
const (
	hostCID  = 2
	guestCID = 3
)

// operation is the op field of a packet (5.10.6).
type operation uint16

const (
	opRequest operation = iota + 1
	opResponse
	opReset
	opShutdown
	opData
	opCreditUpdate
	opCreditRequest
)

const (
	headerSize = 44
	maxPayload = 64 << 10 // of the packets that the device sends; Linux takes no more
	typeStream = 1

	shutdownReceive = 1
	shutdownSend    = 2
	shutdownBoth    = shutdownReceive | shutdownSend
)

// header is struct virtio_vsock_hdr (5.10.6).
type header struct {
	srcCID, dstCID   uint64
	srcPort, dstPort uint32
	length           uint32
	socketType       uint16
	op               operation
	flags            uint32
	bufAlloc, fwdCnt uint32
}

func parseHeader(b *[headerSize]byte) header {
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

func (h header) marshal() (b [headerSize]byte) {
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
	return b
}
