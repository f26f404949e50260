package base

import (
	"context"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"capsule.example/capsule/policies"
	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/wire"
)

// proxyTimeout bounds a proxy method's connections.
const proxyTimeout = 30 * time.Second

// flight is a proxy call between its reservation and its outcome.
type flight struct {
	*invocation
	charges []policies.Charge
	// entry is the reservation's place in the audit log, from 1.
	entry uint64
	done  chan struct{}
	wrap  func(net.Conn) net.Conn

	mu    sync.Mutex
	conns []net.Conn
	cut   bool
}

var errCutOff = &program.Fault{Err: wire.Errorf(wire.NotFound, "the capsule has erased itself")}

// cutOff returns once the call can send nothing more.
func (f *flight) cutOff() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.cut = true
	for _, conn := range f.conns {
		conn.Close()
	}
}

// connect checks again after dialling, since a hub can hold that up.
func (f *flight) connect(dial func() (net.Conn, error)) (net.Conn, error) {
	f.mu.Lock()
	cut := f.cut
	f.mu.Unlock()
	if cut {
		return nil, errCutOff
	}
	conn, err := dial()
	if err != nil {
		return nil, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.cut {
		conn.Close()
		return nil, errCutOff
	}
	if f.conns = append(f.conns, conn); f.wrap != nil {
		conn = f.wrap(conn)
	}
	return conn, nil
}

// reserve spends before the method acts. Were it the other way round, a hub that
// dropped commits could have the outside effect again and again.
func (g *Guest) reserve(c *capsule, in *invocation, v verdict, bound *program.Bound, env *program.Env) Reply {
	f := &flight{invocation: in, charges: v.Charges, done: make(chan struct{})}
	var rows []wire.Row
	if in.ID != "" {
		rows = c.remember(in, callRecord{Pending: true})
	}
	ticket := c.spend(v.Charges, in.now, in.auditEntry(wire.OutcomeReserved), rows)
	f.entry = c.store.Length(wire.Audit)
	g.flights = append(g.flights, f)
	egress := c.declaration.Egress

	return Reply{flight: f, wait: func() ([]byte, error) {
		defer g.land(f)
		if err := c.store.Wait(ticket); err != nil {
			return nil, err
		}
		ctx, cancel := context.WithTimeout(context.Background(), proxyTimeout)
		defer cancel()
		env.Dial = func(address string) (net.Conn, error) {
			return f.connect(func() (net.Conn, error) { return g.dial(ctx, egress, address) })
		}
		answer, refusal := run(bound, env)
		env.Close()
		return g.settle(f, answer, refusal)
	}}
}

func (g *Guest) land(f *flight) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.flights = slices.DeleteFunc(g.flights, func(other *flight) bool { return other == f })
	close(f.done)
}

// flightOf gives the newest, since a repeat may follow a reservation that was never committed.
func (g *Guest) flightOf(in *invocation) *flight {
	for _, f := range slices.Backward(g.flights) {
		if f.who.key == in.who.key && f.ID == in.ID {
			return f
		}
	}
	return nil
}

func (g *Guest) dial(ctx context.Context, egress []string, address string) (net.Conn, error) {
	if !slices.ContainsFunc(egress, func(declared string) bool { return strings.EqualFold(declared, address) }) {
		return nil, &program.Fault{Err: wire.Errorf(wire.Failed, "the capsule may not connect to %s; nothing was sent", address).
			WithHint("the owner must list it under egress")}
	}
	conn, err := g.config.Dial(ctx, address)
	if err != nil {
		return nil, &program.Fault{Err: wire.Errorf(wire.Failed, "the host did not connect to %s, so nothing was sent: %.200s", address, err).
			WithHint("%.200s", wire.AsError(err).Hint)}
	}
	deadline, _ := ctx.Deadline()
	return conn, conn.SetDeadline(deadline)
}

// settle commits a proxy call's outcome, and refunds only a definite failure.
func (g *Guest) settle(f *flight, answer []byte, refusal *wire.Error) ([]byte, error) {
	unrecorded := wire.Errorf(wire.Unknown, "the call ran, but its outcome could not be stored; it stays spent")
	c, unlock, err := g.lock(exclusive)
	if err != nil {
		return nil, unrecorded
	}
	if c.self.Phase != wire.PhaseServing {
		unlock()
		return nil, unrecorded
	}
	var rows []wire.Row
	entry := wire.AuditEntry{Settles: f.entry, Outcome: wire.OutcomeDone}
	switch {
	case refusal == nil:
	case refusal.Code == wire.Unknown:
		entry.Outcome = wire.OutcomeUnknown
	default:
		entry.Outcome = wire.OutcomeRefunded
		c.ledger.Refund(f.charges, f.now.Time)
		rows = append(rows, ledgerRow(c.ledger))
	}
	if f.ID != "" {
		rows = append(rows, c.calls.settle(f.recordKey(), answer, refusal)...)
	}
	ticket := c.record(g.now(c), entry, rows)
	unlock()
	if c.store.Wait(ticket) != nil {
		return nil, unrecorded
	}
	if refusal != nil {
		return nil, refusal
	}
	return answer, nil
}
