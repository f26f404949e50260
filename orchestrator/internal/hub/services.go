package hub

import (
	"context"
	"net"
	"slices"
	"strings"
	"time"

	"capsule.example/capsule/orchestrator/internal/launcher/control"
	"capsule.example/capsule/runtime/wire"
)

const maxGuestRequest = wire.MaxBlobChunk + 1<<10

// ServeGuests answers the streams that the launcher passes on from wire.PortHub.
// Whoever can connect is the launcher: the socket's mode must see to that.
func (h *Hub) ServeGuests(listener net.Listener) {
	h.servesGuests.Store(true)
	h.accept(listener, h.serveGuest)
}

func (h *Hub) serveGuest(conn net.Conn) {
	_ = conn.SetDeadline(time.Now().Add(frameTimeout))
	id, err := control.ReadInstance(conn)
	if err != nil {
		return
	}
	g := h.hold(id)
	defer g.release()
	// A stream may outlast its instance in the backlog. A destruction from here on
	// marks the blobs of the guest that is held, so no write needs to ask again.
	record, err := h.records.instance(id)
	if err != nil {
		return
	}
	g.blobs.sizeFor(record)
	var outer net.Conn
	handlers := g.storage()
	wire.OpDial.Handle(handlers, func(ctx context.Context, address string) (_ wire.None, err error) {
		outer, err = g.dialOut(ctx, address)
		return wire.None{}, err
	})
	for outer == nil {
		_ = conn.SetDeadline(time.Time{})
		size, err := wire.ReadFrameSize(conn, maxGuestRequest)
		if err != nil {
			return
		}
		_ = conn.SetDeadline(time.Now().Add(frameTimeout))
		request, err := wire.ReadFrameBody[wire.Request](conn, size)
		if err != nil {
			return
		}
		body, err := g.owed.serve(h.ctx, handlers, request)
		_ = conn.SetDeadline(time.Now().Add(frameTimeout))
		if wire.WriteFrame(conn, wire.Response{Seq: request.Seq, Body: body, Error: public(err)}) != nil && outer == nil {
			return
		}
	}
	defer g.countEgress(-1)
	defer outer.Close()
	defer context.AfterFunc(h.ctx, func() { outer.Close() })()
	relay(outer, conn, func() {})
}

func (g *guest) storage() wire.Handlers {
	handlers := wire.Handlers{}
	wire.OpRead.Handle(handlers, func(_ context.Context, read wire.Read) ([]byte, error) { return g.blobs.read(read) })
	wire.OpWrite.Handle(handlers, func(_ context.Context, write wire.Write) (wire.Room, error) {
		began := time.Now()
		err := g.blobs.write(write)
		g.hub.metrics.writes.Observe(time.Since(began).Seconds())
		if err != nil {
			g.hub.metrics.refusals.WithLabelValues("write").Inc()
			g.hub.complain("a write failed", "instance", g.id, "cause", err)
			g.clearLeftovers()
			return wire.Room{}, err
		}
		return g.blobs.room()
	})
	wire.OpRoom.Handle(handlers, func(context.Context, wire.None) (wire.Room, error) {
		room, err := g.blobs.room()
		if room.Full {
			g.hub.metrics.refusals.WithLabelValues("write").Inc()
			g.hub.complain("a capsule has reached its disk quota", "instance", g.id)
		}
		return room, err
	})
	wire.OpKeep.Handle(handlers, func(_ context.Context, kept []wire.ID) (wire.None, error) { return wire.None{}, g.blobs.keep(kept) })
	wire.OpPromote.Handle(handlers, func(context.Context, wire.None) (wire.None, error) { return wire.None{}, g.blobs.promote() })
	return handlers
}

// complain logs what a guest or a stranger can cause, without letting it fill the log.
func (h *Hub) complain(message string, attributes ...any) {
	if h.complaints.Allow() {
		h.log.Warn(message, attributes...)
	}
}

// countEgress reports whether the open connections are within their limits.
func (g *guest) countEgress(change int64) bool {
	own, all := g.egress.Add(change), g.hub.egress.Add(change)
	return own <= maxGuestConnections && all <= maxEgressConnections
}

// dialOut counts the connection that it returns.
func (g *guest) dialOut(ctx context.Context, address string) (conn net.Conn, err error) {
	h := g.hub
	within := g.countEgress(+1)
	defer func() {
		if err != nil {
			g.countEgress(-1)
			h.metrics.refusals.WithLabelValues("egress").Inc()
			h.complain("a guest could not dial out", "instance", g.id, "cause", err)
		}
	}()
	if !within {
		return nil, wire.Errorf(wire.Limit, "the capsule or its host has too many outbound connections")
	}
	record, err := h.records.instance(g.id)
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(record.Resources.Egress, func(declared string) bool { return strings.EqualFold(declared, address) }) {
		return nil, wire.Errorf(wire.Denied, "%.100q is not among the capsule's declared egress", address).WithHint("add it to egress, and apply")
	}
	return h.dialGuarded(ctx, address, isPublic)
}
