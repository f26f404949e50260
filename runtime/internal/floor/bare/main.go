// Bare is the benchmarks' floor: a vsock echo on our kernel.
package main

import (
	"io"
	"net"

	"capsule.example/capsule/runtime/internal/floor"
)

func main() { floor.Serve(func(conn net.Conn) { _, _ = io.Copy(conn, conn) }) }
