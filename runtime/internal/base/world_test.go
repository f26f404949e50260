package base_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/internal/base"
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/internal/vtpm/vtpmtest"
	"capsule.example/capsule/runtime/layer"
	"capsule.example/capsule/runtime/wire"
)

// This file is the world around the base layer: hubs, vTPMs, a clock and a
// gateway, in memory and on one goroutine. Each step that they take is a point
// at which world.fault can strike.

type fault int

const (
	noFault     fault = iota
	crashBefore       // the guest dies, and the step does not happen
	crashDuring       // the guest dies; a write is torn, and any other step happens
	crashAfter        // the guest dies once the step has happened
	refuse            // the step does not happen, and its sender is told
	loseReply         // the step happens, and its sender is told otherwise
	repeat            // the step happens twice
	lie               // a write is acknowledged and thrown away
)

type point string

const (
	atWrite   point = "write"
	atRead    point = "read"
	atAnchor  point = "anchor"
	atMessage point = "message"
	atGateway point = "gateway"
)

var (
	errDead = errors.New("the guest is dead")
	errLost = wire.Errorf(wire.Unavailable, "lost on the way")
)

type principal struct {
	private ed25519.PrivateKey
	key     wire.Key
}

func named(name string) principal {
	seed := sha256.Sum256([]byte(name))
	private := ed25519.NewKeyFromSeed(seed[:])
	return principal{private, policies.KeyOf(private)}
}

var (
	alice, shop, mallory, operator = named("alice"), named("shop"), named("mallory"), named("operator")
	east, west                     = named("east"), named("west")

	image, nextImage = wire.Digest{1}, wire.Digest{2}
)

type world struct {
	t     *testing.T
	now   time.Time
	fault func(point) fault
	nodes []*node
	// charges is the gateway's ledger, by tag.
	charges map[string][]policies.Number
	// chargedAt is the capsule's time of each tag's last charge.
	chargedAt map[string]time.Time
	// callIDs, if set, is how many ids each guest keeps.
	callIDs int
	// seen is every byte that a hub has stored or relayed, if it is kept.
	seen *bytes.Buffer
	// dial, if set, serves every address but the gateway's.
	dial func(address string) (net.Conn, error)
	// wrap, if set, stands between a guest and the gateway.
	wrap func(net.Conn) net.Conn
}

func newWorld(t *testing.T) *world {
	return &world{
		t: t, now: time.Date(2030, time.January, 10, 12, 0, 0, 0, time.UTC),
		fault:   func(point) fault { return noFault },
		charges: map[string][]policies.Number{}, chargedAt: map[string]time.Time{}, seen: &bytes.Buffer{},
	}
}

func (w *world) see(data []byte) {
	if w.seen != nil {
		w.seen.Write(data)
	}
}

// failNext strikes once, at the next point of that kind.
func (w *world) failNext(at point, with fault) {
	w.fault = func(p point) (f fault) {
		if p == at {
			f, with = with, noFault
		}
		return f
	}
}

// disk holds blobs that are never changed in place, so a copy of the map is a copy.
type disk map[wire.ID][]byte

// node is an instance: a vTPM, a hub's blobs for it, and at most one guest.
type node struct {
	world        *world
	machine      principal
	layer        layer.Layer
	tpm          *vtpmtest.TPM
	disk, staged disk
	// sealingKey, if set, stands in for the vTPM's own.
	sealingKey *wire.Digest
	// full makes the hub say that the quota is reached. It then takes only writes
	// that ask for the reserve.
	full bool
	// skew is how far this machine's clock is ahead.
	skew time.Duration
	// past is every state that disk has been in.
	past []disk
	// writes and anchors count steps, and written their bytes.
	writes, anchors, written int

	boot *boot
}

// boot is one life of a guest.
type boot struct {
	*vtpmtest.TPM
	node  *node
	guest *base.Guest
	dead  bool
}

func (w *world) newNode(machine principal, measurement wire.Digest) *node {
	n := &node{world: w, machine: machine, layer: walletLayer, disk: disk{}, tpm: vtpmtest.New(machine.private, []wire.Key{operator.key}, measurement)}
	w.nodes = append(w.nodes, n)
	return n
}

func (n *node) crash() {
	if n.boot != nil {
		n.boot.dead = true
	}
}

// running returns the live guest, and boots one if need be.
func (n *node) running() *boot {
	if n.boot != nil && !n.boot.dead {
		return n.boot
	}
	b := &boot{TPM: n.tpm, node: n}
	guest, err := base.New(base.Config{
		Program: program.Handle(n.layer).Program(), TPM: b, Hub: b.hub(), Dial: b.dial,
		Clock: func() time.Time { return n.world.now.Add(n.skew) }, MaxState: 4 << 20, CallIDs: n.world.callIDs,
	})
	if err != nil {
		n.world.t.Fatal(err)
	}
	b.guest, n.boot = guest, b
	return b
}

// step takes one step outside the guest, subject to a fault.
func (b *boot) step(at point, do func(fault) error) error {
	if b.dead {
		return errDead
	}
	f := b.node.world.fault(at)
	var err error
	if f != crashBefore && f != refuse {
		err = do(f)
	}
	if f == repeat && at != atGateway {
		err = do(f)
	}
	switch f {
	case crashBefore, crashDuring, crashAfter:
		b.dead = true
		return errDead
	case refuse, loseReply:
		return errLost
	}
	return err
}

func (b *boot) SealingKey() ([32]byte, error) {
	if key := b.node.sealingKey; key != nil {
		return *key, nil
	}
	return b.TPM.SealingKey()
}

func (b *boot) ReadAnchor() ([]byte, error) {
	if b.dead {
		return nil, errDead
	}
	return b.TPM.ReadAnchor()
}

func (b *boot) WriteAnchor(anchor []byte) error {
	return b.step(atAnchor, func(fault) error {
		b.node.anchors++
		return b.TPM.WriteAnchor(anchor)
	})
}

func (n *node) change(edit func(disk)) {
	n.past, n.disk = append(n.past, n.disk), maps.Clone(n.disk)
	edit(n.disk)
}

func (b *boot) hub() wire.Peer {
	n, hub := b.node, wire.Handlers{}
	wire.OpRead.Handle(hub, func(_ context.Context, read wire.Read) (data []byte, err error) {
		err = b.step(atRead, func(fault) error {
			blob := n.disk[read.Blob]
			if read.Staged {
				blob = n.staged[read.Blob]
			}
			blob = blob[min(int(read.Offset), len(blob)):]
			data = blob[:min(read.Size, len(blob))]
			return nil
		})
		return data, err
	})
	wire.OpWrite.Handle(hub, func(_ context.Context, write wire.Write) (wire.Room, error) {
		return wire.Room{Full: n.full}, b.step(atWrite, func(f fault) error {
			if n.full && !write.Reserve {
				return wire.Errorf(wire.Limit, "over the quota")
			}
			if int(write.Offset) > len(n.disk[write.Blob]) {
				return wire.Errorf(wire.Failed, "the blob is shorter than that")
			}
			if f == crashDuring {
				write.Data = write.Data[:len(write.Data)/2]
			}
			if f != lie {
				n.writes, n.written = n.writes+1, n.written+len(write.Data)
				n.world.see(write.Data)
				n.change(func(d disk) { d[write.Blob] = slices.Concat(d[write.Blob][:write.Offset], write.Data) })
			}
			return nil
		})
	})
	wire.OpRoom.Handle(hub, func(context.Context, wire.None) (wire.Room, error) { return wire.Room{Full: n.full}, nil })
	wire.OpKeep.Handle(hub, func(_ context.Context, keep []wire.ID) (wire.None, error) {
		return wire.None{}, b.step(atWrite, func(fault) error {
			n.change(func(d disk) {
				maps.DeleteFunc(d, func(id wire.ID, _ []byte) bool { return !slices.Contains(keep, id) })
			})
			return nil
		})
	})
	wire.OpPromote.Handle(hub, func(context.Context, wire.None) (wire.None, error) {
		return wire.None{}, b.step(atWrite, func(fault) error {
			n.change(func(d disk) { maps.Copy(d, n.staged) })
			return nil
		})
	})
	return hub
}

func (b *boot) dial(_ context.Context, address string) (net.Conn, error) {
	if w := b.node.world; address != gatewayAddress && w.dial != nil {
		return w.dial(address)
	} else if address != gatewayAddress {
		return nil, errLost
	}
	var conn net.Conn = &gatewayConn{boot: b}
	if wrap := b.node.world.wrap; wrap != nil {
		conn = wrap(conn)
	}
	return conn, b.step(atGateway, func(fault) error { return nil })
}

// gatewayConn charges what is written to it, unless the tag starts with "decline".
type gatewayConn struct {
	net.Conn
	boot  *boot
	reply io.Reader
}

func (g *gatewayConn) Write(request []byte) (int, error) {
	return len(request), g.boot.step(atGateway, func(fault) error {
		var at int64
		var amount, tag string
		if _, err := fmt.Sscan(string(request), &at, &amount, &tag); err != nil {
			return err
		}
		if g.reply = strings.NewReader("declined"); !strings.HasPrefix(tag, "decline") {
			charges := g.boot.node.world.charges
			charges[tag] = append(charges[tag], number(amount))
			g.boot.node.world.chargedAt[tag] = time.Unix(at, 0).UTC()
			g.reply = strings.NewReader(fmt.Sprintf("paid %s #%d", tag, len(charges[tag])))
		}
		return nil
	})
}

func (g *gatewayConn) Read(into []byte) (int, error) { return g.reply.Read(into) }
func (g *gatewayConn) SetDeadline(time.Time) error   { return nil }
func (g *gatewayConn) Close() error                  { return nil }

func number(text string) policies.Number {
	n, err := policies.ParseNumber(text)
	if err != nil {
		panic(err)
	}
	return n
}

// Do makes a node the wire.Peer that a courier sees.
func (n *node) Do(ctx context.Context, op string, body []byte) (answer []byte, err error) {
	b := n.running()
	n.world.see(body)
	err = b.step(atMessage, func(fault) (err error) {
		answer, err = b.guest.Host().Do(ctx, op, body)
		return err
	})
	if b.dead {
		return nil, errDead
	}
	n.world.see(answer)
	n.world.see(wire.Encode(wire.AsError(err)))
	return answer, err
}
