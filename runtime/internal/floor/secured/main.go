// Secured is the floor with a session's TLS, and nothing else of a capsule.
package main

import (
	"crypto/ed25519"
	"crypto/tls"
	"io"
	"net"

	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/internal/floor"
)

func main() {
	floor.Serve(func(plain net.Conn) {
		// The first byte comes in the clear, as it does to every baseline.
		_, _ = io.CopyN(plain, plain, 1)
		_, key, _ := ed25519.GenerateKey(nil)
		conn := tls.Server(plain, &tls.Config{Certificates: []tls.Certificate{hosting.Certificate(key)}, DynamicRecordSizingDisabled: true})
		_, _ = io.Copy(conn, conn)
	})
}
