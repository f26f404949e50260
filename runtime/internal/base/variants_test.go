package base_test

import (
	"bufio"
	"cmp"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"io"
	"math/big"
	"net"
	"net/http"
	"strings"
	"time"

	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/internal/store"
	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/wire"
)

// This file is guests, layers and time sources other than the world's usual ones.

// rebootWith starts a guest whose configuration is changed until it crashes.
func (n *node) rebootWith(change func(*base.Config)) {
	n.crash()
	b := &boot{TPM: n.tpm, node: n}
	config := base.Config{
		Program: program.Handle(n.layer).Program(), TPM: b, Hub: b.hub(), Dial: b.dial,
		Clock: func() time.Time { return n.world.now }, MaxState: 4 << 20, CallIDs: n.world.callIDs,
	}
	change(&config)
	b.guest, n.boot = must(base.New(config))(n.world.t), b
}

// rewriteRow changes sealed state as only an image could, and crashes the guest.
func (n *node) rewriteRow(table, key string, change func(old []byte) []byte) {
	t, b := n.world.t, n.running()
	s := must(store.NewVault(b, b.hub(), must(b.SealingKey())(t)).Load())(t)
	check(t, s.Wait(s.Stage(store.Change{Rows: []wire.Row{{Table: table, Key: []byte(key), Value: change(s.Get(table, key))}}})))
	n.crash()
}

// pendingNote leaves a change staged that nobody has yet waited for.
func (n *node) pendingNote() base.Reply {
	return n.as(alice).Call(impatient, wire.Call{Method: "Note", Args: args{"tag": "pending"}})
}

func (n *node) statusFor(who principal) wire.Status {
	n.world.t.Helper()
	return must(wire.OpStatus.Do(impatient, n.as(who), wire.None{}))(n.world.t)
}

func (n *node) apply(s wire.Settings) error {
	return errOf(wire.OpUpdate.Do(impatient, n.as(alice), s))
}

// fussyLayer has every hook, and each fails on a word of its own in the secret.
// Its set-up and its contribution take as many bytes as the wallet has clicks.
var fussyLayer = layer.New("wallet",
	layer.Setup(func(c *layer.Call, w *wallet) error {
		count, _ := noteCounts.Get(c, "setups")
		noteCounts.Put(c, "setups", count+1)
		if !strings.Contains(w.Secret, "lean") {
			scratch.Put(c, "bulk", make([]byte, w.Clicks))
		}
		return failOn("unfit", w.Secret)
	}),
	layer.Query("Notes", func(c *layer.Call, _ *wallet, _ struct{}) (notes, error) {
		count, _ := noteCounts.Get(c, "setups")
		return notes{map[string]int{"setups": count}}, nil
	}),
	layer.Filter(func(_ *layer.Call, w *wallet, _ string) (wallet, error) { return *w, failOn("whole", w.Secret) }),
	layer.Crowd(
		func(c *layer.Call, w *wallet) (string, error) {
			setups, _ := noteCounts.Get(c, "setups")
			return w.Secret + strings.Repeat("x", setups*w.Clicks), failOn("mute", w.Secret)
		},
		func(a, b string) (string, error) { return a + b, failOn("aloof", a+b) },
		"Release",
		func(all string, members int) (total, error) { return total{len(all), members}, failOn("shy", all) },
	),
)

func failOn(word, text string) error {
	if strings.Contains(text, word) {
		return layer.Invalid("the wallet is %s", word)
	}
	return nil
}

func withWallet(s wire.Settings, secret string, clicks int) wire.Settings {
	s.Data = fmt.Appendf(nil, `{"secret": %q, "clicks": %d}`, secret, clicks)
	return s
}

func (w *world) blankOf(l layer.Layer, measurement wire.Digest) *node {
	n := w.newNode(east, measurement)
	n.layer = l
	return n
}

func (w *world) installOf(l layer.Layer, owner principal, s wire.Settings) *node {
	w.t.Helper()
	n := w.blankOf(l, image)
	check(w.t, n.install(installer(owner, s, w)))
	return n
}

// pipedClock is a time source in memory, whose certificate is good for 2030.
type pipedClock struct {
	source wire.TimeSource
	// reply is what it answers. Without one it cannot be reached.
	reply string
	dials int
}

func dated(date time.Time, headers ...string) string {
	return "HTTP/1.1 200 OK\r\nDate: " + date.Format(http.TimeFormat) + "\r\n" + strings.Join(append(headers, "\r\n"), "\r\n")
}

// startWithClock is start for a capsule that names a time source.
func (w *world) startWithClock(s wire.Settings) (*pipedClock, *node) {
	// Each certificate is issued by the one before it.
	var chain [][]byte
	var issuer *x509.Certificate
	key := named("clock").private
	for _, name := range []string{"root", "intermediate", "server"} {
		template := &x509.Certificate{
			SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: name}, DNSNames: []string{"clock.test"},
			NotBefore: day(time.January, 1), NotAfter: day(time.December, 31), IsCA: name != "server", BasicConstraintsValid: true,
		}
		chain = append(chain, must(x509.CreateCertificate(rand.Reader, template, cmp.Or(issuer, template), key.Public(), key))(w.t))
		issuer = template
	}
	clock := &pipedClock{reply: dated(w.now), source: wire.TimeSource{
		Address: "clock.test:443", MaxDelayMillis: 600_000, CA: string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: chain[0]})),
	}}
	config := &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{chain[2], chain[1]}, PrivateKey: key}}, SessionTicketsDisabled: true}
	w.dial = func(string) (net.Conn, error) {
		if clock.dials++; clock.reply == "" {
			return nil, errLost
		}
		near, far := net.Pipe()
		go func(reply string) {
			defer far.Close()
			conn := tls.Server(far, config)
			if _, err := http.ReadRequest(bufio.NewReader(conn)); err == nil {
				_, _ = io.WriteString(conn, reply)
			}
		}(clock.reply)
		return near, nil
	}
	s.Declaration.TimeSource = &clock.source
	return clock, w.install(alice, s)
}

// block makes the source unreachable, and lets its last answer grow old.
func (c *pipedClock) block(w *world) { c.reply, w.now = "", w.now.Add(2*time.Minute) }

// rawSnapshot is a snapshot of state that the guest itself would not give one of.
func (n *node) rawSnapshot() snapshot {
	t, b := n.world.t, n.running()
	return snapshot{must(store.NewVault(b, b.hub(), must(b.SealingKey())(t)).Load())(t).Snapshot().Head, n.disk}
}
