//go:build linux

package vhost

import (
	"errors"
	"fmt"
	"math/bits"
	"net"
)

const (
	featureProtocolFeatures = 1 << 30
	featureVersion1         = 1 << 32
	offeredFeatures         = featureProtocolFeatures | featureVersion1

	protocolReplyAck = 1 << 3
	protocolConfig   = 1 << 9
	offeredProtocol  = protocolReplyAck | protocolConfig
)

// The sizes of payloads and their parts.
const (
	wordSize           = 8 // a u64, or a ring's index and a number
	ringAddressSize    = 40
	memTableHeaderSize = 8
	regionLayoutSize   = 32
	configHeaderSize   = 12
)

// serve answers QEMU's messages until the device ends.
func (d *Device) serve(frontend *net.UnixConn) {
	defer frontend.Close()
	d.mu.Lock()
	d.frontend = frontend
	d.mu.Unlock()
	for d.Err() == nil {
		m, err := readMessage(frontend)
		if err == nil {
			if reply := d.answer(&m); reply != nil {
				if _, writeErr := frontend.Write(reply.marshal()); writeErr != nil {
					err = ErrDisconnected
				}
			}
		}
		m.close()
		if err != nil {
			d.serveQueues() // the guest's last words
			d.end(err)
		}
	}
}

// answer handles a message and returns its reply, if it has one.
func (d *Device) answer(m *message) *message {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.err != nil {
		return nil
	}
	payload, err := d.handle(m)
	if err != nil {
		d.violated(fmt.Errorf("vhost-user message %d: %w", m.request, err))
		return nil
	}
	if payload == nil && m.flags&flagNeedReply != 0 {
		payload = make([]byte, wordSize) // zero is success
	}
	if payload == nil {
		return nil
	}
	return &message{request: m.request, flags: flagVersion1 | flagReply, payload: payload}
}

func (d *Device) handle(m *message) (reply []byte, err error) {
	switch m.request {
	case getFeatures:
		return native.AppendUint64(nil, offeredFeatures), nil
	case getProtocolFeatures:
		return native.AppendUint64(nil, offeredProtocol), nil
	case setOwner, resetOwner, setFeatures, setProtocolFeatures, setVringErr:
		return nil, nil // nothing that is offered changes how the device behaves
	case getConfig:
		return readConfig(m.payload)
	case setMemTable:
		return nil, d.replaceMemory(m)
	case setVringNum, setVringAddr, setVringBase, getVringBase, setVringKick, setVringCall, setVringEnable:
		return d.handleRing(m)
	}
	return nil, errors.New("it is not supported")
}

// readConfig returns a part of struct virtio_vsock_config (5.10.4).
func readConfig(payload []byte) ([]byte, error) {
	if len(payload) < configHeaderSize {
		return nil, errors.New("it is too short")
	}
	config := le.AppendUint64(nil, guestCID)
	offset, size := uint64(native.Uint32(payload[0:])), uint64(native.Uint32(payload[4:]))
	if offset+size > uint64(len(config)) {
		return nil, errors.New("it reads past the configuration")
	}
	return append(payload[:configHeaderSize], config[offset:offset+size]...), nil
}

func (d *Device) replaceMemory(m *message) error {
	count := len(m.fds)
	if len(m.payload) < memTableHeaderSize+count*regionLayoutSize || native.Uint32(m.payload) != uint32(count) {
		return errors.New("its regions do not match its files")
	}
	var next memory
	for i, fd := range m.fds {
		entry := m.payload[memTableHeaderSize+i*regionLayoutSize:]
		r, err := mapRegion(regionLayout{
			guestAddr:    native.Uint64(entry[0:]),
			size:         native.Uint64(entry[8:]),
			frontendAddr: native.Uint64(entry[16:]),
			fileOffset:   native.Uint64(entry[24:]),
		}, fd)
		if err != nil {
			next.unmap()
			return err
		}
		next = append(next, r)
	}
	d.rx.detach()
	d.tx.detach()
	d.memory.unmap()
	d.memory = next
	return errors.Join(d.reattach(&d.rx), d.reattach(&d.tx))
}

func (d *Device) reattach(r *ring) error {
	if r.kick == nil {
		return nil
	}
	return r.attach(d.memory)
}

func (d *Device) handleRing(m *message) (reply []byte, err error) {
	if len(m.payload) < wordSize {
		return nil, errors.New("it is too short")
	}
	index, number := native.Uint32(m.payload[0:]), native.Uint32(m.payload[4:])
	if m.request == setVringKick || m.request == setVringCall {
		index = uint32(uint8(native.Uint64(m.payload))) // the next bit says that there is no file
	}
	rings := [...]*ring{&d.rx, &d.tx}
	if index >= uint32(len(rings)) {
		return nil, fmt.Errorf("there is no queue %d", index)
	}
	r := rings[index]

	switch m.request {
	case setVringNum:
		if number > maxRingSize || bits.OnesCount32(number) != 1 {
			return nil, fmt.Errorf("the %s queue cannot have %d entries", r.name, number)
		}
		r.size = uint16(number)
		return nil, d.reattach(r)
	case setVringAddr:
		if len(m.payload) < ringAddressSize {
			return nil, errors.New("it is too short")
		}
		r.descAddr, r.usedAddr, r.availAddr = native.Uint64(m.payload[8:]), native.Uint64(m.payload[16:]), native.Uint64(m.payload[24:])
		return nil, d.reattach(r)
	case setVringBase:
		// A resumed guest goes on where it paused; any other index is a device reset.
		if base := uint16(number); base != r.nextAvail {
			r.nextAvail = base
			d.dropStreams(ErrReset)
		}
	case getVringBase:
		r.stop()
		return native.AppendUint32(m.payload[:4], uint32(r.nextAvail)), nil
	case setVringKick:
		return nil, d.startRing(r, m)
	case setVringCall:
		r.setCall(noFile)
		if len(m.fds) > 0 {
			r.call, err = m.takeEventFD()
			r.unsignalled = true // an interrupt may have gone to the file before
			r.signal()
		}
	case setVringEnable:
		// Rings count as enabled from the start: QEMU before 7.2 never enables them.
		if r.disabled = number == 0; !r.disabled {
			d.workers.Go(d.serveAll)
		}
	}
	return nil, err
}

func (d *Device) startRing(r *ring, m *message) error {
	r.stop()
	kick, err := m.takeEventFile()
	if err != nil {
		return err
	}
	r.kick = kick
	if err := r.attach(d.memory); err != nil {
		return err
	}
	// Every chain is handed back as soon as it is taken, so the two indices agree.
	r.nextUsed, r.usedFlags = r.nextAvail, 0
	r.publish()
	d.workers.Go(func() { d.watch(kick) })
	return nil
}
