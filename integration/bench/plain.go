//go:build linux

package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"capsule.example/capsule/images"
	"capsule.example/capsule/runtime/layer/layertest"
	"capsule.example/capsule/runtime/wire"
)

// plainMode is the first argument of this program as the paper's base case: a
// data layer in a local process, with no VM, TLS, policy or storage.
const plainMode = "plain"

// untested lets layertest run outside a test.
type untested struct{ testing.TB }

func (untested) Helper()                           {}
func (untested) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }

func servePlain() bool {
	if len(os.Args) != 4 || os.Args[1] != plainMode {
		return false
	}
	capsule := layertest.New(untested{}, images.Builtin[os.Args[2]], os.Args[3])
	capsule.Inbox, capsule.Budgeted = inbox(), true
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	fmt.Println(listener.Addr())
	conn := must(listener.Accept())
	for requests := bufio.NewReader(conn); ; {
		call, err := wire.ReadFrame[wire.Call](requests, wire.MaxRequest)
		if err != nil {
			return true
		}
		check(wire.WriteFrame(conn, wire.Answer{JSON: []byte(must(capsule.Call(call.Method, call.Args)))}))
	}
}

func (r *rig) plainCaller(layer, data string) caller {
	cmd := exec.CommandContext(r.ctx, must(os.Executable()), plainMode, layer, data)
	cmd.Stderr = os.Stderr
	printed := bufio.NewReader(must(cmd.StdoutPipe()))
	check(cmd.Start())
	conn := must(net.Dial("tcp", strings.TrimSpace(must(printed.ReadString('\n')))))
	r.later(func() {
		conn.Close()
		_ = cmd.Wait()
	})
	answers := bufio.NewReader(conn)
	return func(method string, args map[string]string) {
		check(wire.WriteFrame(conn, wire.Call{Method: method, Args: args}))
		must(wire.ReadFrame[wire.Answer](answers, wire.MaxResponse))
	}
}

// distant returns a loopback address from which address is roundTrip away.
func (r *rig) distant(address string, roundTrip time.Duration) string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	r.later(func() { listener.Close() })
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			if far, err := net.Dial("tcp", address); err == nil {
				go delay(far, near, roundTrip/2)
				go delay(near, far, roundTrip/2)
			}
		}
	}()
	return listener.Addr().String()
}

// delay copies with latency, and with no bound on bandwidth.
func delay(to io.WriteCloser, from io.Reader, latency time.Duration) {
	type packet struct {
		due  time.Time
		data []byte
	}
	line := make(chan packet, 1024)
	defer close(line)
	go func() {
		defer to.Close()
		for p := range line {
			time.Sleep(time.Until(p.due))
			_, _ = to.Write(p.data)
		}
	}()
	for {
		data := make([]byte, 64<<10)
		n, err := from.Read(data)
		if err != nil {
			return
		}
		line <- packet{time.Now().Add(latency), data[:n]}
	}
}
