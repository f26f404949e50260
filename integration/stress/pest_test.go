//go:build linux

package stress

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"syscall"
	"time"

	"capsule.example/capsule/integration/internal/harness"
	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/internal/session"
	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// pestDialer comes from a loopback address of its own. Its small segments keep the
// kernel from buffering megabytes of answers that the guest should be left with.
var pestDialer = net.Dialer{
	LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)},
	Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_MAXSEG, 4096)
			_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, 32<<10)
		})
	},
}

// pest is one connection of a caller that keeps to no rule. After the first error
// its methods do nothing.
type pest struct {
	net.Conn
	ctx context.Context
	key ed25519.PrivateKey
	seq uint64
	err error
}

// dialPest has its connection closed when ctx ends.
func dialPest(ctx context.Context, config session.Config) *pest {
	p := &pest{ctx: ctx, key: config.Key}
	if p.Conn, p.err = hubapi.OpenSession(ctx, pestDialer.DialContext, config.Address, config.Capsule); p.err == nil {
		raw := p.Conn
		context.AfterFunc(ctx, func() { raw.Close() })
	}
	return p
}

// greet finishes the handshake, with padding bytes behind its certificate.
func (p *pest) greet(padding int) *pest {
	if p.err != nil {
		return p
	}
	certificate := hosting.Certificate(p.key)
	for own := certificate.Certificate[0]; padding > 0; padding -= len(own) {
		certificate.Certificate = append(certificate.Certificate, own)
	}
	p.Conn = tls.Client(p.Conn, &tls.Config{
		Certificates: []tls.Certificate{certificate}, NextProtos: []string{wire.SessionALPN}, InsecureSkipVerify: true, DynamicRecordSizingDisabled: true,
	})
	_, p.err = wire.ReadFrame[wire.Greeting](p.Conn, wire.MaxResponse)
	return p
}

func (p *pest) write(data []byte) *pest {
	if p.err == nil {
		_, p.err = p.Write(data)
	}
	return p
}

func (p *pest) announce(size int) *pest {
	return p.write(binary.BigEndian.AppendUint32(nil, uint32(size)))
}

// ask sends a request count times, and reads nothing.
func (p *pest) ask(count int, op string, body []byte) *pest {
	for ; count > 0 && p.err == nil; count-- {
		p.seq++
		p.err = wire.WriteFrame(p.Conn, wire.Request{Seq: p.seq, Op: op, Body: body})
	}
	return p
}

func (p *pest) call(count int, method string, args ...string) *pest {
	return p.ask(count, string(wire.OpCall), wire.Encode(wire.Call{Method: method, Args: pairs(args)}))
}

// hear returns the error in the next response, or that of the connection.
func (p *pest) hear() error {
	var response wire.Response
	if p.err == nil {
		response, p.err = wire.ReadFrame[wire.Response](p.Conn, wire.MaxResponse)
	}
	if response.Error != nil {
		return response.Error
	}
	return p.err
}

// trickle sends a byte now and then, until the connection ends.
func (p *pest) trickle() {
	for p.write([]byte{0}).err == nil {
		p.linger(200 * time.Millisecond)
	}
}

// drain reads until the connection ends.
func (p *pest) drain() {
	if p.err == nil {
		_, p.err = io.Copy(io.Discard, p.Conn)
	}
}

func (p *pest) linger(limit time.Duration) {
	if p.err == nil {
		select {
		case <-p.ctx.Done():
		case <-time.After(limit):
		}
	}
}

// attack is what each of some connections does. It calls struck once it is a
// burden, and is begun again if it returns.
type attack struct {
	name    string
	count   int
	allowed bool
	run     func(p *pest, struck func())
}

// launch returns once most connections have struck. They go on until stop, or
// until their tries or the time run out.
func (a attack) launch(ctx context.Context, config session.Config) (stop func()) {
	const tries, pause = 200, 100 * time.Millisecond
	ctx, cancel := context.WithTimeout(ctx, 2*harness.Patience)
	var pests sync.WaitGroup
	strikes := make(chan struct{}, a.count)
	for range a.count {
		config, struck := config, sync.OnceFunc(func() { strikes <- struct{}{} })
		if !a.allowed {
			config.Key = harness.NewKey()
		}
		pests.Go(func() {
			for try := 0; try < tries && ctx.Err() == nil; try++ {
				ctx, hangUp := context.WithCancel(ctx)
				a.run(dialPest(ctx, config), struck)
				hangUp()
				struck()
				time.Sleep(pause)
			}
		})
	}
	for range a.count * 9 / 10 {
		<-strikes
	}
	return func() {
		cancel()
		pests.Wait()
	}
}

// bloatedStatements fill a session's allowance with as many terms as will fit.
func bloatedStatements(key ed25519.PrivateKey) (files [][]byte) {
	const allowance, conditions, arguments = 32 << 10, 30, 32
	condition := "P(" + strings.Repeat("1,", arguments-1) + "1)"
	for size := 0; ; {
		text := fmt.Sprintf("%s says Q(%d) if %s.", policies.KeyOf(key), len(files), strings.Repeat(condition+",", conditions-1)+condition)
		statements := harness.Must(policies.Parse("bloat", []byte(text)))
		file := harness.Must(policies.Sign(key, harness.Must(policies.Resolve(statements, nil))[0], policies.Scope{}))
		if size += len(file); size > allowance {
			return files
		}
		files = append(files, file)
	}
}

// manyNames is a map that takes little room on the wire and much in memory.
func manyNames[T any](count int) map[string]T {
	names := map[string]T{}
	for i := range count {
		names[string([]byte{byte('!' + i%90), byte('!' + i/90%90), byte('!' + i/8100)}[:2+min(1, i/8100)])] = *new(T)
	}
	return names
}

func isTimeout(err error) bool {
	timeout, is := errors.AsType[net.Error](err)
	return is && timeout.Timeout()
}
