package hub

import (
	"encoding/binary"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mdlayher/vsock"

	"capsule.example/capsule/runtime/wire"
)

// caller is a connection from the network.
type caller struct {
	net.Conn
	source netip.Prefix
	// active is when it last spoke or was answered, in Unix nanoseconds.
	active atomic.Int64
	// spoke is set once it has sent more than its opening.
	spoke atomic.Bool
	// waiting is set while it is the hub's turn.
	waiting atomic.Bool
}

func newCaller(conn net.Conn) *caller {
	// One IPv6 subscriber has a whole /64.
	const subscriberBits = 64
	address := netip.IPv6Unspecified()
	if parsed, err := netip.ParseAddrPort(conn.RemoteAddr().String()); err == nil {
		address = parsed.Addr().Unmap().WithZone("")
	}
	c := &caller{Conn: conn, source: netip.PrefixFrom(address, min(address.BitLen(), subscriberBits)).Masked()}
	if vm, ok := conn.RemoteAddr().(*vsock.Addr); ok {
		// Each virtual machine is a source of its own. No IPv6 source is this narrow.
		var id [16]byte
		binary.BigEndian.PutUint32(id[12:], vm.ContextID)
		c.source = netip.PrefixFrom(netip.AddrFrom16(id), 8*len(id))
	}
	c.stir()
	return c
}

func (c *caller) stir() { c.active.Store(time.Now().UnixNano()) }

// due is when its silence makes a caller dispensable. One that has spoken may
// be waiting for an answer.
func (c *caller) due() time.Time {
	patience := 500 * time.Millisecond
	if c.spoke.Load() {
		patience = 15 * time.Second
	}
	return time.Unix(0, c.active.Load()).Add(patience)
}

// crowd bounds a set of callers, so that neither one source nor silence can fill it.
type crowd struct {
	limit int

	mu      sync.Mutex
	count   int
	sources map[netip.Prefix]map[*caller]bool
}

func newCrowd(limit int) *crowd {
	return &crowd{limit: limit, sources: map[netip.Prefix]map[*caller]bool{}}
}

var errCrowded = wire.Errorf(wire.Unavailable, "the host has too many connections from your address").WithHint("try again, with fewer at once")

// join makes room, if there is none, by dropping the quietest caller of the
// largest source. A source gains nothing from dropping its own busy callers.
func (c *crowd) join(newcomer *caller) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.count >= c.limit {
		largest := newcomer.source
		for source, members := range c.sources {
			if len(members) > len(c.sources[largest]) {
				largest = source
			}
		}
		own := largest == newcomer.source
		var quietest *caller
		for member := range c.sources[largest] {
			if (!own || !member.waiting.Load()) && (quietest == nil || member.due().Before(quietest.due())) {
				quietest = member
			}
		}
		if quietest == nil || own && time.Now().Before(quietest.due()) {
			return errCrowded
		}
		quietest.Close()
		c.remove(quietest)
	}
	if c.sources[newcomer.source] == nil {
		c.sources[newcomer.source] = map[*caller]bool{}
	}
	c.sources[newcomer.source][newcomer] = true
	c.count++
	return nil
}

func (c *crowd) leave(member *caller) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove(member)
}

func (c *crowd) remove(member *caller) {
	members := c.sources[member.source]
	if !members[member] {
		return
	}
	c.count--
	if delete(members, member); len(members) == 0 {
		delete(c.sources, member.source)
	}
}

func (c *crowd) size() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.count
}
