package base

import (
	"context"

	"capsule.example/capsule/runtime/wire"
)

// Host returns the operations that the hub may ask for. None of them trusts it.
func (g *Guest) Host() wire.Handlers {
	handlers := wire.Handlers{}
	wire.OpWake.Handle(handlers, g.wake)
	wire.OpSnapshot.Handle(handlers, g.snapshot)
	wire.OpRestore.Handle(handlers, g.restore)
	wire.OpOffer.Handle(handlers, g.offer)
	wire.OpReceive.Handle(handlers, g.receive)
	wire.OpConclude.Handle(handlers, g.conclude)
	wire.OpAccept.Handle(handlers, g.accept)
	wire.OpPull.Handle(handlers, g.pull)
	wire.OpDecide.Handle(handlers, g.decide)
	wire.OpForget.Handle(handlers, g.forget)
	return handlers
}

func (g *Guest) wake(context.Context, wire.None) (wire.GuestState, error) {
	if err := g.Tend(); isErased(err) {
		return wire.GuestState{Phase: wire.PhaseDestroyed}, nil
	} else if err != nil {
		return wire.GuestState{}, err
	}
	c, unlock, err := g.view()
	if err != nil {
		return wire.GuestState{}, err
	}
	defer unlock()
	state := wire.GuestState{Phase: c.self.Phase, Counter: c.store.Counter(), Chain: c.self.Chain, Expires: c.expires, Served: g.served.Load()}
	if c.self.Awaits != nil {
		state.Awaits = new(c.self.Awaits.Hello.Transfer)
	}
	return state, nil
}
