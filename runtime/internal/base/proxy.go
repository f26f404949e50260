package base

import (
	"context"
	"net"
	"slices"
	"strings"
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
	key     string
	charges []policies.Charge
	// entry is the reservation's place in the audit log, from 1.
	entry uint64
	done  chan struct{}
	wrap  func(net.Conn) net.Conn
}

// reserve spends before the method acts. Were it the other way round, a hub that
// dropped commits could have the outside effect again and again.
func (g *Guest) reserve(c *capsule, in *invocation, v verdict, bound *program.Bound, env *program.Env) Reply {
	f := &flight{invocation: in, key: in.recordKey(), charges: v.Charges, done: make(chan struct{})}
	var rows []wire.Row
	if in.ID != "" {
		rows = c.calls.add(f.key, callRecord{Args: in.digest(), Pending: true})
	} else {
		f.key = wire.NewID().String()
	}
	ticket := c.spend(v.Charges, in.now, in.auditEntry(wire.OutcomeReserved), rows)
	f.entry = c.store.Length(wire.Audit)
	g.flights[f.key] = f.done
	egress := c.declaration.Egress

	return Reply{flight: f, wait: func() ([]byte, error) {
		defer g.land(f)
		if err := c.store.Wait(ticket); err != nil {
			return nil, err
		}
		ctx, cancel := context.WithTimeout(context.Background(), proxyTimeout)
		defer cancel()
		env.Dial = func(address string) (net.Conn, error) {
			conn, err := g.dial(ctx, egress, address)
			if err == nil && f.wrap != nil {
				conn = f.wrap(conn)
			}
			return conn, err
		}
		answer, refusal := run(bound, env)
		env.Close()
		return g.settle(f, answer, refusal)
	}}
}

func (g *Guest) land(f *flight) {
	g.mu.Lock()
	defer g.mu.Unlock()
	// A repeat may have taken the place of a reservation that was never committed.
	if g.flights[f.key] == f.done {
		delete(g.flights, f.key)
	}
	close(f.done)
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
		rows = append(rows, c.calls.settle(f.key, answer, refusal)...)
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
