package orchestrator

import (
	"context"

	"capsule.example/capsule/internal/hubapi"
	"capsule.example/capsule/runtime/wire"
)

func (o *Orchestrator) withRight(ctx context.Context, name string, actor Actor, right string, do func(*hubapi.Control, hubapi.Ref) error) error {
	record, err := o.findHosted(ctx, name)
	if err != nil {
		return err
	}
	control, err := o.manage(ctx, record, actor, right)
	if err != nil {
		return err
	}
	defer control.Close()
	return do(control, refOf(record))
}

// Stop puts a capsule to sleep.
func (o *Orchestrator) Stop(ctx context.Context, name string, actor Actor) error {
	return o.withRight(ctx, name, actor, wire.RightRun, func(c *hubapi.Control, ref hubapi.Ref) error { return c.Stop(ctx, ref) })
}

// Start wakes a capsule, and gives its host what that has lost of it, as far as
// this home and actor can.
func (o *Orchestrator) Start(ctx context.Context, name string, actor Actor) error {
	record, err := o.findHosted(ctx, name)
	if err != nil {
		return err
	}
	start := func() error {
		return o.withRight(ctx, name, actor, wire.RightRun, func(c *hubapi.Control, ref hubapi.Ref) error { return c.Start(ctx, ref) })
	}
	if err = start(); mayLackImage(err) {
		if err = o.repairImage(ctx, record, actor); err == nil {
			err = start()
		}
	}
	if err != nil {
		return err
	}
	return o.repairEgress(ctx, record, actor)
}

// Logs returns the end of a capsule's console.
func (o *Orchestrator) Logs(ctx context.Context, name string, actor Actor) (text string, err error) {
	err = o.withRight(ctx, name, actor, wire.RightRun, func(c *hubapi.Control, ref hubapi.Ref) (err error) {
		text, err = c.Logs(ctx, ref)
		return err
	})
	return text, err
}
