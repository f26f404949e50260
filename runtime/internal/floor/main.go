// Floor is the benchmarks' floor: a bare vsock echo on our kernel.
package main

import (
	"io"

	"capsule.example/capsule/runtime/internal/platform"
)

const (
	port = 7
	// readyPort is dialled once the guest listens.
	readyPort = 8
)

func main() {
	transport, err := platform.Open()
	if err != nil {
		platform.Halt("no transport to the host")
	}
	listener, err := transport.Listen(port)
	if err == nil {
		_, err = transport.Dial(readyPort)
	}
	for err == nil {
		var conn io.ReadWriteCloser
		if conn, err = listener.Accept(); err == nil {
			go func() {
				defer conn.Close()
				_, _ = io.Copy(conn, conn)
			}()
		}
	}
	platform.Halt("the listener failed")
}
