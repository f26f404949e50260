package hub

import (
	"context"
	"crypto/tls"
	"math"
	"net/netip"
	"slices"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/hosting"
	"capsule.example/capsule/runtime/wire"
)

// client is one control connection. It does one thing at a time.
type client struct {
	hub      *Hub
	key      wire.Key
	standing Standing
	nonce    wire.ID
	permits  map[hubapi.Ref][]string
	// source is set for a key that may not install: anyone can make one.
	source netip.Prefix

	image    imageBuffer
	download *download
	restore  *restoration
}

func (h *Hub) serveControl(c *caller) error {
	if c.welcome(hubapi.Welcome{Hub: &h.config.Certificate}) != nil {
		return nil
	}
	conn := tls.Server(c, h.tls)
	if conn.HandshakeContext(h.ctx) != nil {
		return nil
	}
	key, err := hosting.PeerKey(conn.ConnectionState())
	if err != nil {
		return nil
	}
	standing, err := h.config.Standing(h.ctx, key)
	if err != nil {
		h.complain("could not look up a key", "cause", err)
		return nil
	}
	if standing.Installer = standing.Installer || standing.Operator; !standing.Installer {
		if h.strangers.join(c) != nil {
			return nil
		}
		defer h.strangers.leave(c)
	}
	cl := &client{hub: h, key: key, standing: standing, nonce: wire.NewID(), permits: map[hubapi.Ref][]string{}}
	if !standing.Installer {
		cl.source = c.source
	}
	defer cl.dropImage()
	defer cl.endDownload()
	defer cl.endRestore()
	h.answer(c, conn, cl.handlers())
	return nil
}

// act adapts an operation that gives nothing.
func act[In any](do func(context.Context, In) error) func(context.Context, In) (wire.None, error) {
	return func(ctx context.Context, in In) (wire.None, error) { return wire.None{}, do(ctx, in) }
}

func (c *client) handlers() wire.Handlers {
	handlers := wire.Handlers{}
	hubapi.OpInfo.Handle(handlers, c.info)
	hubapi.OpHasImage.Handle(handlers, c.hasImage)
	hubapi.OpPutImage.Handle(handlers, act(c.putImage))
	hubapi.OpGetImage.Handle(handlers, c.getImage)
	hubapi.OpCreate.Handle(handlers, c.create)
	hubapi.OpAdmit.Handle(handlers, c.admit)
	hubapi.OpRelay.Handle(handlers, func(ctx context.Context, relay hubapi.Relay) ([]byte, error) {
		return receiver{hub: c.hub, ticket: relay.Ticket, source: c.source}.Do(ctx, relay.Op, relay.Body)
	})
	hubapi.OpCarry.Handle(handlers, act(c.carry))
	hubapi.OpVouch.Handle(handlers, act(c.vouch))
	hubapi.OpResume.Handle(handlers, c.resume)
	hubapi.OpAwaited.Handle(handlers, c.awaited)
	hubapi.OpList.Handle(handlers, c.list)
	hubapi.OpFind.Handle(handlers, c.find)
	hubapi.OpDescribe.Handle(handlers, c.describe)
	hubapi.OpConfigure.Handle(handlers, act(c.configure))
	hubapi.OpPermit.Handle(handlers, act(c.permit))
	hubapi.OpLogs.Handle(handlers, c.logs)
	hubapi.OpStop.Handle(handlers, act(c.stop))
	hubapi.OpStart.Handle(handlers, act(c.start))
	hubapi.OpRemove.Handle(handlers, act(c.remove))
	hubapi.OpSnapshot.Handle(handlers, act(c.snapshot))
	hubapi.OpDownload.Handle(handlers, c.nextPart)
	hubapi.OpRestore.Handle(handlers, act(c.beginRestore))
	hubapi.OpUpload.Handle(handlers, c.upload)
	hubapi.OpUnstage.Handle(handlers, act(func(context.Context, wire.None) error {
		c.endRestore()
		return nil
	}))
	c.handleFleet(handlers)
	return handlers
}

func (c *client) info(context.Context, wire.None) (hubapi.Info, error) {
	config := c.hub.config
	return hubapi.Info{
		Machine: c.hub.machine, Release: config.Release, Driver: config.Driver, Nonce: c.nonce,
		Operator: c.standing.Operator, Installer: c.standing.Installer,
	}, nil
}

// manages reports whether the client may do anything with an instance.
func (c *client) manages(r instance) bool { return c.standing.Operator || c.key == r.manager() }

// manager is the owner. An aggregate is no one owner's, so it is managed by
// whoever brought it here.
func (r instance) manager() wire.Key {
	if r.Aggregate {
		return r.Creator
	}
	return r.Ref.Owner
}

// noRight is for what only a capsule's manager may do.
const noRight = ""

// authorise finds a capsule that the client manages, or has a permit with right for.
func (c *client) authorise(ref hubapi.Ref, right string) (instance, error) {
	record, err := c.hub.records.locate(ref)
	if err != nil {
		return record, err
	}
	if c.manages(record) || right != noRight && slices.Contains(c.permits[ref], right) {
		return record, nil
	}
	return instance{}, c.denied(right)
}

func (c *client) denied(right string) error {
	c.hub.metrics.refusals.WithLabelValues("denied").Inc()
	refusal := wire.Errorf(wire.Denied, "%s is neither the capsule's owner nor the host's operator", c.key)
	if right == noRight {
		return refusal.WithHint("act as one of them, with --as")
	}
	return refusal.WithHint("act as one of them with --as, or have the owner allow %s", right)
}

// knows reports whether the client may see a capsule and help it to move.
func (c *client) knows(ref hubapi.Ref) bool {
	return c.standing.Installer || c.key == ref.Owner || len(c.permits[ref]) > 0
}

func (c *client) notInstaller() error {
	c.hub.metrics.refusals.WithLabelValues("denied").Inc()
	return wire.Errorf(wire.Denied, "this host does not let %s install capsules", c.key).
		WithHint("its operator can list the key with `capsule host start --installer`")
}

func (c *client) permit(_ context.Context, shown hubapi.Permit) error {
	record, err := c.hub.records.locate(shown.Capsule)
	if err != nil {
		return err
	}
	if record.Stage == claimed {
		return errRestoring // its guest key is still zero, for which anyone can sign
	}
	permit, err := shown.Permit.Open(record.Guest)
	switch {
	case err != nil:
		return err
	case permit.Holder != c.key || permit.Nonce != c.nonce:
		return wire.Errorf(wire.Untrusted, "the permit is for another key or connection")
	}
	return c.grant(shown.Capsule, printable(permit.Right, 20))
}

func (c *client) grant(ref hubapi.Ref, right string) error {
	if slices.Contains(c.permits[ref], right) {
		return nil
	}
	if len(c.permits) >= maxPermits || len(c.permits[ref]) >= len(wire.Rights()) {
		return wire.Errorf(wire.Limit, "this connection holds too many permits")
	}
	c.permits[ref] = append(c.permits[ref], right)
	return nil
}

// vouch takes the id of a begun transfer, which is unguessable, for a permit.
func (c *client) vouch(ctx context.Context, vouch hubapi.Vouch) error {
	if c.knows(vouch.Source) {
		return nil
	}
	record, err := c.hub.records.locate(vouch.Source)
	if err != nil {
		return err
	}
	if !c.hub.hasBegun(ctx, record.ID, vouch.Transfer) {
		return c.denied(wire.RightMigrate)
	}
	return c.grant(vouch.Source, wire.RightMigrate)
}

// hasBegun asks a guest for a parcel that is never due. Only if it has begun the
// transfer does it say that the order is wrong.
func (h *Hub) hasBegun(ctx context.Context, instance, transfer wire.ID) bool {
	g := h.hold(instance)
	defer g.release()
	if g.current() == nil {
		return false
	}
	_, err := wire.OpPull.Do(ctx, g, wire.Parcel{Transfer: transfer, Index: math.MaxUint64})
	return wire.CodeOf(err) == wire.Invalid
}
