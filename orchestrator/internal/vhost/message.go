//go:build linux

package vhost

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// vhost-user messages are in the machine's own byte order.
var native = binary.NativeEndian

// request is the type of a vhost-user message.
type request uint32

const (
	getFeatures         request = 1
	setFeatures         request = 2
	setOwner            request = 3
	resetOwner          request = 4
	setMemTable         request = 5
	setVringNum         request = 8
	setVringAddr        request = 9
	setVringBase        request = 10
	getVringBase        request = 11
	setVringKick        request = 12
	setVringCall        request = 13
	setVringErr         request = 14
	getProtocolFeatures request = 15
	setProtocolFeatures request = 16
	setVringEnable      request = 18
	getConfig           request = 24
)

const (
	messageHeaderSize = 12
	maxMessageSize    = 512 // a full memory table, the longest, has 264 bytes
	maxRegions        = 8

	flagVersionMask = 3
	flagVersion1    = 1
	flagReply       = 1 << 2
	flagNeedReply   = 1 << 3
)

type message struct {
	request request
	flags   uint32
	payload []byte
	fds     []int // owned by the message until taken
}

// readMessage reads one message. The caller closes it, also after an error.
func readMessage(conn *net.UnixConn) (m message, err error) {
	var head [messageHeaderSize]byte
	rights := make([]byte, unix.CmsgSpace(maxRegions*4))
	n, rightsSize, flags, _, err := conn.ReadMsgUnix(head[:], rights)
	if err != nil {
		return m, ErrDisconnected
	}
	controls, _ := unix.ParseSocketControlMessage(rights[:rightsSize]) // written by the kernel
	for i := range controls {
		fds, _ := unix.ParseUnixRights(&controls[i])
		m.fds = append(m.fds, fds...)
	}
	if flags&unix.MSG_CTRUNC != 0 {
		return m, fmt.Errorf("%w: a message has more files than can be taken", ErrProtocol)
	}
	if _, err := io.ReadFull(conn, head[n:]); err != nil {
		return m, ErrDisconnected
	}
	m.request, m.flags = request(native.Uint32(head[0:])), native.Uint32(head[4:])
	size := native.Uint32(head[8:])
	if m.flags&flagVersionMask != flagVersion1 || size > maxMessageSize {
		return m, fmt.Errorf("%w: message %d has flags %#x and %d bytes", ErrProtocol, m.request, m.flags, size)
	}
	m.payload = make([]byte, size)
	if _, err := io.ReadFull(conn, m.payload); err != nil {
		return m, ErrDisconnected
	}
	return m, nil
}

func (m *message) marshal() []byte {
	b := native.AppendUint32(nil, uint32(m.request))
	b = native.AppendUint32(b, m.flags)
	b = native.AppendUint32(b, uint32(len(m.payload)))
	return append(b, m.payload...)
}

func (m *message) close() {
	for _, fd := range m.fds {
		unix.Close(fd)
	}
	m.fds = nil
}

// takeEventFD takes the message's one file, and makes it non-blocking.
func (m *message) takeEventFD() (int, error) {
	if len(m.fds) != 1 {
		return noFile, errors.New("expected one eventfd")
	}
	fd := m.fds[0]
	if err := unix.SetNonblock(fd, true); err != nil {
		return noFile, err
	}
	m.fds = nil
	return fd, nil
}

// takeEventFile is takeEventFD for a file that is read. The runtime must be
// able to poll it, so that closing it wakes its reader.
func (m *message) takeEventFile() (*os.File, error) {
	fd, err := m.takeEventFD()
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), "eventfd")
	if err := file.SetDeadline(time.Time{}); err != nil {
		file.Close()
		return nil, errors.New("its file is not an eventfd")
	}
	return file, nil
}
