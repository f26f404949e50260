//go:build linux

package launcher

import (
	"io"
	"net"
	"testing"

	"capsule.example/capsule/runtime/wire"
)

// BenchmarkEcho shows what the hub's socket adds to the vsock device alone.
func BenchmarkEcho(b *testing.B) {
	h := openHost(b, awkwardDir(b), "")
	id := h.boot()
	device := must(h.launcher.bootOf(id).dial(wire.PortSession))
	defer device.Close()
	echo := func(conn net.Conn) func(*testing.B) {
		return func(b *testing.B) {
			message := make([]byte, 1<<10)
			for b.Loop() {
				must(conn.Write(message))
				must(io.ReadFull(conn, message))
			}
		}
	}
	b.Run("device", echo(device))
	b.Run("hub", echo(h.dial(id, wire.PortSession)))
}

func BenchmarkStart(b *testing.B) {
	h := openHost(b, awkwardDir(b), "")
	id := h.boot()
	for b.Loop() {
		b.StopTimer()
		h.ok(h.Stop(h.ctx, id))
		b.StartTimer()
		h.ok(h.Start(h.ctx, id))
	}
}
