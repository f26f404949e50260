package base

import (
	"context"
	"crypto/sha256"

	"capsule.example/capsule/runtime/internal/direct"
	"capsule.example/capsule/runtime/wire"
)

var (
	errUnconfirmed = wire.Errorf(wire.Unknown, "the call was made before, and the host's storage failed before its outcome was confirmed")
	errForgotten   = wire.Errorf(wire.Unknown, "the capsule may have forgotten the id since the first try, so it did not run the repeat; the owner's log shows whether it ran before")
	errOverdue     = wire.Errorf(wire.Unavailable, "too many other calls came before this one, so it did not run").WithHint("try again")
)

// digest tells a repeat from another call under the same id.
func (in *invocation) digest() wire.Digest {
	return sha256.Sum256(direct.Call(in.Method, in.Args))
}

func (in *invocation) recordKey() string { return string(in.who.key[:]) + in.ID }

// remember returns the rows that keep a call under its id.
func (c *capsule) remember(in *invocation, record callRecord) []wire.Row {
	record.Args = in.digest()
	return c.calls.add(in.recordKey(), record, c.mark())
}

// repeat answers a call whose id is in the window, or may have left it.
func (g *Guest) repeat(c *capsule, in *invocation) (Reply, bool) {
	if in.ID == "" {
		return Reply{}, false
	}
	record, found := c.calls.get(in.recordKey())
	if !found {
		switch {
		case in.Since == 0, in.Since <= c.mark() && !c.calls.mayHaveForgotten(in.recordKey(), in.Since):
			return Reply{}, false
		case in.Repeat:
			return refuse(errForgotten), true
		}
		// A hub may have held this first try back until its repeat had run and was forgotten.
		return refuse(errOverdue), true
	}
	switch f := g.flightOf(in); {
	case c.expires != 0 && in.now.distrust != nil:
		return refuse(in.now.distrust), true // it may have expired
	case record.Args != in.digest() && in.Repeat && in.method.Name == "":
		// Without the method's manifest the caller may have spelt its arguments otherwise.
		return refuse(wire.Errorf(wire.Unknown, "a call was made under the id, but not with these arguments, and its method is gone")), true
	case record.Args != in.digest():
		return c.whenDurable(nil, wire.Errorf(wire.Invalid, "the id %q was used for a call with other arguments", in.ID).WithHint("give each call an id of its own")), true
	case f != nil:
		return Reply{wait: func() ([]byte, error) {
			<-f.done
			return g.call(context.Background(), in.who, in.Call).Wait()
		}}, true
	}
	// Another call's failed commit says nothing about this one.
	return c.whenDurableOr(errUnconfirmed, record.Answer, record.refusal()), true
}

func (r callRecord) refusal() error {
	switch {
	case r.Pending:
		return wire.Errorf(wire.Unknown, "the call was cut off after its budget was reserved; it stays spent, and will not run again")
	case r.Error != nil:
		return r.Error
	case r.Answer == nil:
		return wire.Errorf(wire.Limit, "the call was done before, but its answer was too large to keep this long")
	}
	return nil
}
