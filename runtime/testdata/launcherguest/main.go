// Command launcherguest is the guest of the launcher's tests. It echoes on the
// session port, and obeys one line on each stream to the host port.
package main

import (
	"bufio"
	"encoding/hex"
	"io"
	"net"
	"strings"

	"capsule.example/capsule/runtime/internal/platform"
	"capsule.example/capsule/runtime/internal/vtpm"
	"capsule.example/capsule/runtime/wire"
)

func must[T any](value T, err error) T {
	if err != nil {
		platform.Halt(err.Error())
	}
	return value
}

type guest struct {
	transport platform.Transport
	tpmStream net.Conn
	tpm       *vtpm.TPM
}

func main() {
	g := guest{transport: must(platform.Open())}
	g.tpmStream = must(g.transport.Dial(wire.PortTPM))
	g.tpm = must(vtpm.Open(g.tpmStream))
	platform.Log("up")
	g.greetHub()
	go serve(must(g.transport.Listen(wire.PortSession)), func(conn net.Conn) {
		_, _ = io.CopyBuffer(struct{ io.Writer }{conn}, struct{ io.Reader }{conn}, make([]byte, 8<<10))
	})
	serve(must(g.transport.Listen(wire.PortHost)), func(conn net.Conn) {
		line, _ := bufio.NewReaderSize(conn, 256).ReadString('\n')
		verb, argument, _ := strings.Cut(strings.TrimSpace(line), " ")
		_, _ = io.WriteString(conn, g.obey(verb, argument))
	})
}

func serve(listener net.Listener, handle func(net.Conn)) {
	for {
		conn := must(listener.Accept())
		go func() {
			defer conn.Close()
			handle(conn)
		}()
	}
}

// greetHub returns what the hub answers.
func (g *guest) greetHub() string {
	conn := must(g.transport.Dial(wire.PortHub))
	defer conn.Close()
	_, _ = io.WriteString(conn, "hello")
	_ = conn.(interface{ CloseWrite() error }).CloseWrite()
	answer, _ := io.ReadAll(conn)
	return string(answer)
}

func (g *guest) obey(verb, argument string) string {
	switch verb {
	case "hub":
		return g.greetHub()
	case "quote":
		return string(wire.Encode(must(g.tpm.Quote(wire.Digest{}))))
	case "key":
		key := must(g.tpm.SealingKey())
		return hex.EncodeToString(key[:])
	case "write-anchor":
		anchor := make([]byte, vtpm.AnchorSize)
		copy(anchor, argument)
		must(0, g.tpm.WriteAnchor(anchor))
	case "read-anchor":
		return strings.TrimRight(string(must(g.tpm.ReadAnchor())), "\x00")
	case "second-tpm":
		if _, err := g.transport.Dial(wire.PortTPM); err != nil {
			return "refused"
		}
	case "forbidden-command":
		const clear = "80010000000a00000126"
		must(g.tpmStream.Write(must(hex.DecodeString(clear))))
	case "flood":
		for range 300 {
			platform.Log(strings.Repeat("x", 150))
		}
	case "log":
		platform.Log(argument)
	case "halt":
		platform.Halt(argument)
	case "hang":
		select {}
	}
	return "done"
}
