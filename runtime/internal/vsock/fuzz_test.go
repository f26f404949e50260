package vsock

import (
	"bytes"
	"testing"
)

// FuzzDevice plays a hostile device. Each five bytes are a step: a packet, a
// write to the rings, or something that the guest does.
func FuzzDevice(f *testing.F) {
	f.Add([]byte("\x00\x01\x01\x00\x00\x05\x00\x00\x00\x00\x00\x01\x05\xff\x00\x06\x01\x10\x00\x00\x07\x01\x20\x00\x00\x04\x00\x00\x00\x00\x08\x01\x00\x00\x00"))
	f.Add(append([]byte("\x00\x01\x01\x00\x00"), bytes.Repeat([]byte("\x00\x01\x05\xff\x00"), 20)...))
	f.Add([]byte("\x01\x01\x05\x18\xff\x02\x00\x05\x10\x00\x03\x00\x02\x4a\x09\x09\x00\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, script []byte) {
		device, accepting := start(t)
		d := device.driver
		open := map[uint32]*conn{}
		for ; len(script) >= 5; script = script[5:] {
			a, b, c, e := script[1], script[2], script[3], script[4]
			port := uint32(a % 4)
			guest := open[port]
			h := fromHost(port, operation(b%9))
			switch script[0] % 10 {
			case 0:
				h.flags, h.fwdCnt = uint32(c), uint32(e)
				_ = device.deliverRaw(receiveQueue, packetOf(h, make([]byte, 15*int(c))))
			case 1:
				packet := packetOf(h, []byte("data"))
				packet[int(c)%len(packet)] = e
				_ = device.deliverRaw(receiveQueue, packet[:len(packet)-int(a/4)%len(packet)])
			case 2:
				device.complete(int(a%3), uint32(b), uint32(c)<<(e%32))
				_ = d.HandleInterrupt()
			case 3:
				device.queues[a%3].descriptors[(int(b)<<8|int(c))%1024] = e
				_ = d.HandleInterrupt()
			case 4:
				device.collect()
			case 5:
				if len(accepting.(*listener).backlog) > 0 && d.err == nil {
					accepted, _ := accepting.Accept()
					open[accepted.(*conn).ports.peer] = accepted.(*conn)
				}
			case 6:
				if guest != nil && guest.received.size > 0 {
					_, _ = guest.Read(make([]byte, 256*int(b)))
				}
			case 7:
				if guest != nil && guest.credit() >= uint32(b) && d.transmit.spare() > 2 {
					_, _ = guest.Write(make([]byte, b))
				}
			case 8:
				if guest != nil && b%2 == 0 {
					guest.Close()
				} else if guest != nil {
					_ = guest.CloseWrite()
				}
			case 9:
				_ = device.deliverRaw(eventQueue, script[1:][:a%5])
			}
			checkBounds(t, d)
		}
	})
}

func checkBounds(t *testing.T, d *Device) {
	l := d.listeners[testPort]
	if l.open < 0 || l.open > maxPerListener || len(l.backlog) > maxBacklog || len(d.resets) > maxResets ||
		len(d.conns) > l.open+len(d.lingering) || len(d.stalled) > len(d.conns) || len(d.lingering) > maxLingering {
		t.Fatalf("out of bounds: %d open, %d known, %d stalled, %d lingering", l.open, len(d.conns), len(d.stalled), len(d.lingering))
	}
	for _, c := range d.conns {
		if c.received.size > window || c.err != nil || d.err != nil {
			t.Fatalf("a connection holds %d bytes, with %v and %v", c.received.size, c.err, d.err)
		}
	}
}
