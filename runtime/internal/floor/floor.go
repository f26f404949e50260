// Package floor is what the benchmarks' echo guests share.
package floor

import (
	"net"

	"capsule.example/capsule/runtime/internal/platform"
)

const (
	port = 7
	// readyPort is dialled once the guest listens.
	readyPort = 8
)

// Serve runs echo for each connection.
func Serve(echo func(net.Conn)) {
	transport, err := platform.Open()
	if err != nil {
		platform.Halt("no transport to the host")
	}
	listener, err := transport.Listen(port)
	if err == nil {
		_, err = transport.Dial(readyPort)
	}
	for err == nil {
		var conn net.Conn
		if conn, err = listener.Accept(); err == nil {
			go func() {
				defer conn.Close()
				echo(conn)
			}()
		}
	}
	platform.Halt("the listener failed")
}
