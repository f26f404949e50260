package base

import (
	"cmp"
	"context"
	"errors"
	"net"
	"strings"

	"capsule.example/capsule/runtime/internal/program"
	"capsule.example/capsule/runtime/internal/store"
	"capsule.example/capsule/runtime/wire"
)

const (
	// maxAnswer leaves room in a frame for the envelope.
	maxAnswer = wire.MaxResponse - 1<<10
	// maxSigned keeps an entry of the history within one parcel.
	maxSigned = 1 << 20
	// maxAuditedArg is how much of an argument the audit log keeps.
	maxAuditedArg = 80
)

// Reply is the outcome of a call, which may not be sent before Wait returns.
type Reply struct {
	answer []byte
	err    error
	// wait is nil if nothing is left to wait for.
	wait func() ([]byte, error)
	// commit is set if wait is only for that, and flight if it runs a proxy method.
	commit func() (durable bool)
	flight *flight
}

// Settled is Ready, or true once the commit that Wait is for has been made.
func (r Reply) Settled() bool { return r.wait == nil || r.commit != nil && r.commit() }

// Proxies reports whether Wait runs a proxy method.
func (r Reply) Proxies() bool { return r.flight != nil }

// WrapConns, before Wait, has a proxy method's connections go through wrap.
func (r Reply) WrapConns(wrap func(net.Conn) net.Conn) {
	if r.flight != nil {
		r.flight.wrap = wrap
	}
}

// Ready reports whether Wait would return at once.
func (r Reply) Ready() bool { return r.wait == nil }

// Size is that of the answer, as far as it is known.
func (r Reply) Size() int { return len(r.answer) }

// Wait returns the call's answer as JSON.
func (r Reply) Wait() ([]byte, error) {
	if r.wait != nil {
		return r.wait()
	}
	return r.answer, r.err
}

func refuse(err error) Reply { return Reply{err: err} }

// whenDurable holds an outcome back until the state that it rests on is anchored.
func (c *capsule) whenDurable(answer []byte, err error) Reply {
	return c.whenDurableOr(nil, answer, err)
}

// whenDurableOr gives onFailure, if set, in place of a failed commit's error.
func (c *capsule) whenDurableOr(onFailure error, answer []byte, err error) Reply {
	ticket, durable := c.store.Staged()
	if durable {
		return Reply{answer: answer, err: err}
	}
	return Reply{answer: answer, commit: func() bool { return c.store.Durable(ticket) }, wait: func() ([]byte, error) {
		if failure := c.store.Wait(ticket); failure != nil {
			return nil, cmp.Or(onFailure, failure)
		}
		return answer, err
	}}
}

// invocation is a call on its way through the capsule.
type invocation struct {
	wire.Call
	who caller
	// method is the zero value if the image has none of that name.
	method wire.Method
	now    moment
	// history is the entry of a Signed method.
	history [][]byte
}

// errNeedsLock sends a query that turns out to change state round again.
var errNeedsLock = errors.New("the call needs the exclusive lock")

// call returns once the call has taken effect in memory, or for a proxy method,
// once its budget is reserved there.
func (g *Guest) call(ctx context.Context, who caller, call wire.Call) Reply {
	method, known := g.config.Program.Manifest.Method(call.Method)
	if len(call.ID) > wire.MaxCallID {
		return refuse(wire.Errorf(wire.Limit, "a call's id takes at most %d bytes", wire.MaxCallID))
	}
	mode := shared
	if known && (method.Kind != wire.KindQuery || g.spends[method.Name].Load()) {
		mode = exclusive
	}
	for ; ; mode = exclusive {
		c, now, unlock, err := g.enter(ctx, mode)
		if err != nil {
			return refuse(err)
		}
		g.mark.Store(uint64(c.mark()))
		reply := g.invoke(c, mode, &invocation{Call: call, who: who, method: method, now: now})
		unlock()
		if !errors.Is(reply.err, errNeedsLock) {
			return reply
		}
	}
}

// Mark is one that a caller can give with its later calls.
func (g *Guest) Mark() wire.Mark { return wire.Mark(g.mark.Load()) }

func (g *Guest) unknownMethod(name string) error {
	var names []string
	for _, method := range g.config.Program.Manifest.Methods {
		names = append(names, method.Name)
	}
	return wire.Errorf(wire.Invalid, "the capsule has no method %.40q", name).WithHint("it has %s", strings.Join(names, ", "))
}

func (g *Guest) invoke(c *capsule, mode access, in *invocation) Reply {
	if reply, repeated := g.repeat(c, in); repeated {
		return reply
	}
	// Only now: an upgrade may have renamed the method of a call that was made.
	if in.method.Name == "" {
		return refuse(g.unknownMethod(in.Method))
	}
	bound, err := g.bind(c, in)
	if err != nil {
		return refuse(err)
	}
	v, err := c.judge(in, bound)
	g.spends[in.Method].Store(len(v.Charges) > 0)
	switch {
	case err != nil:
		return refuse(err)
	case mode == shared && v.changesState():
		return refuse(errNeedsLock)
	case v.fixesTime:
		c.store.Stage(store.Change{Floor: in.now.floor()})
	}
	if !v.Allowed {
		return c.whenDurable(nil, denial(in.Method, v))
	}
	g.served.Add(1)
	if in.method.Kind != wire.KindQuery || len(v.Charges) > 0 {
		if err := c.store.CheckQuota(); err != nil {
			return c.whenDurable(nil, err)
		}
	}
	if in.method.Signed {
		if err := c.checkAuthor(in); err != nil {
			return refuse(err)
		}
	}
	env := c.env(in.who.key, in.now)
	env.Budgeted = v.spends()
	switch in.method.Kind {
	case wire.KindProxy:
		return g.reserve(c, in, v, bound, env)
	case wire.KindRelease:
		return g.release(c, in)
	case wire.KindQuery:
		env.Tables, env.History = c.store, c.history
	case wire.KindUpdate:
		env.Tables, env.Writable = c.store, true
	}
	answer, refusal := run(bound, env)
	if refusal != nil {
		// Judged again, it would see the calls that were sent behind it.
		if in.InOrder && in.ID != "" && in.method.Kind == wire.KindUpdate {
			kept := wire.Errorf(refusal.Code, "%.*s", smallAnswer, refusal.Message)
			c.store.Stage(changeOf(c.remember(in, callRecord{Error: kept})...))
		}
		return c.whenDurable(nil, refusal)
	}
	if in.method.Kind == wire.KindQuery && len(v.Charges) == 0 {
		return c.whenDurable(answer, nil)
	}
	rows := env.Changes()
	if err := g.checkRoom(c.store, rows); err != nil {
		return c.whenDurable(nil, err)
	}
	if in.ID != "" {
		rows = append(rows, c.remember(in, callRecord{Answer: answer})...)
	}
	c.spend(v.Charges, in.now, in.auditEntry(wire.OutcomeDone), rows, in.history...)
	return c.whenDurable(answer, nil)
}

func (g *Guest) bind(c *capsule, in *invocation) (*program.Bound, error) {
	switch release := in.method.Kind == wire.KindRelease; {
	case release && c.aggregate == nil:
		return nil, wire.Errorf(wire.Denied, "%s is denied: only an aggregate releases", in.Method).WithHint("merge the crowd's members first")
	case !release && c.aggregate != nil:
		return nil, wire.Errorf(wire.Denied, "%s is denied: an aggregate only releases", in.Method)
	case release && len(in.Args) > 0:
		return nil, wire.Errorf(wire.Invalid, "%s takes no parameters", in.Method)
	case release:
		return &program.Bound{}, nil
	}
	return c.layer.Bind[in.Method](in.Args)
}

func (c *capsule) judge(in *invocation, bound *program.Bound) (v verdict, err error) {
	switch {
	case c.ownedBy(in.who.key):
		v.Allowed = true
	case in.method.OwnerOnly:
		v.Reason = "only the owner may call it"
	default:
		v, err = c.decide(canInvoke(in.Method, in.who.key, bound.Values...), in.who, in.now)
		if v.Allowed && in.method.NeedsBudget && !v.spends() {
			v = verdict{fixesTime: v.fixesTime}
			v.Reason = "it may be allowed only with a budget"
		}
	}
	return v, err
}

func (c *capsule) checkAuthor(in *invocation) error {
	signed := wire.Signed[wire.Authorship]{
		Body:      wire.Encode(wire.Authorship{Capsule: c.identity.Capsule, Author: in.who.key, Method: in.Method, Args: in.Args, ID: in.ID}),
		Signature: in.Signature,
	}
	if len(signed.Body) > maxSigned {
		return wire.Errorf(wire.Limit, "a call of %s takes at most %d bytes", in.Method, maxSigned)
	}
	if _, err := signed.Open(in.who.key); err != nil {
		return wire.Errorf(wire.Untrusted, "%s is kept with its author's signature, which is missing or wrong", in.Method)
	}
	in.history = [][]byte{wire.Encode(signed)}
	return nil
}

func (c *capsule) env(who wire.Key, now moment) *program.Env {
	return &program.Env{Caller: who, Owner: c.identity.Owner, Now: now.Time, Inbox: c.declaration.Inbox}
}

func run(bound *program.Bound, env *program.Env) ([]byte, *wire.Error) {
	answer, err := bound.Run(env)
	if err == nil && len(answer) > maxAnswer {
		err = program.Faultf(wire.Limit, "the answer takes more than %d bytes", maxAnswer)
	}
	if err != nil {
		return nil, env.Verdict(err)
	}
	return answer, nil
}

func (in *invocation) auditEntry(outcome string) wire.AuditEntry {
	args := map[string]string{}
	for _, param := range in.method.Params {
		text, given := in.Args[param.Name]
		switch param.Type {
		case wire.TypeString, wire.TypeNumber, wire.TypeInteger, wire.TypeBoolean:
			if len(text) > maxAuditedArg {
				text = strings.ToValidUTF8(text[:maxAuditedArg], "") + "…"
			}
			if given && !param.Sensitive {
				args[param.Name] = text
			}
		}
	}
	return wire.AuditEntry{Who: in.who.key, What: in.Method, Args: args, ID: in.ID, Outcome: outcome}
}
