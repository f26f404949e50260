//go:build linux

package hypervisor

import (
	"encoding/binary"
	"io"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/digitalocean/go-libvirt"

	"capsule.example/capsule/runtime/wire"
)

// From libvirt's remote_protocol.x.
const (
	procOpen, procClose, procAuthList, procAuthPolkit = 1, 2, 66, 70
	authNone, authPolkit                              = 0, 2
)

// header starts each message of libvirt's RPC.
type header struct{ Length, Program, Version, Procedure, Type, Serial, Status uint32 }

// fakeLibvirtd answers each call with the words that reply gives. The channel
// has the procedures of each client that called any, once it has left.
func fakeLibvirtd(t *testing.T, reply func(procedure uint32) (words []uint32, failed bool)) (endpoint, <-chan []uint32) {
	const replyType, errorStatus = 1, 1
	e := endpoint{filepath.Join(shortDir(t), "socket"), libvirt.QEMUSystem}
	listener := must(net.Listen("unix", e.socket))
	t.Cleanup(func() { listener.Close() })
	clients := make(chan []uint32, 1)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			var called []uint32
			for h := (header{}); binary.Read(conn, binary.BigEndian, &h) == nil; {
				must(io.CopyN(io.Discard, conn, int64(h.Length)-int64(binary.Size(h))))
				called = append(called, h.Procedure)
				words, failed := reply(h.Procedure)
				h.Length, h.Type = uint32(binary.Size(h)+binary.Size(words)), replyType
				if failed {
					h.Status = errorStatus
				}
				_, _ = conn.Write(must(binary.Append(must(binary.Append(nil, binary.BigEndian, h)), binary.BigEndian, words)))
			}
			conn.Close()
			if called != nil {
				clients <- called
			}
		}
	}()
	return e, clients
}

func TestACallClosesWhatItOpened(t *testing.T) {
	e, clients := fakeLibvirtd(t, func(procedure uint32) ([]uint32, bool) {
		if procedure == procAuthList {
			return []uint32{1, authNone}, false
		}
		return nil, false
	})
	must(0, e.greet(t.Context()))
	if got, want := <-clients, []uint32{procAuthList, procOpen, procClose}; !slices.Equal(got, want) {
		t.Errorf("called %v, want %v", got, want)
	}
}

func TestCheckFindsThatPolkitRefuses(t *testing.T) {
	e, _ := fakeLibvirtd(t, func(procedure uint32) ([]uint32, bool) {
		if procedure == procAuthPolkit {
			// The code, its source, an empty message and the level.
			return []uint32{uint32(libvirt.ErrAuthUnavailable), 0, 1, 0, 0}, true
		}
		return []uint32{1, authPolkit}, false
	})
	if err := checkEndpoint("qemu:///system?socket=" + e.socket); err == nil || !strings.Contains(wire.AsError(err).Hint, "group libvirt") {
		t.Errorf("got %v", err)
	}
}
