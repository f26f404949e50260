package control

import (
	"context"

	"capsule.example/capsule/orchestrator/internal/watchdog"
	"capsule.example/capsule/runtime/wire"
)

// The operations of the watchdogs, named as the methods of Client.
const (
	Sample      Op = "sample"
	EndFrozen   Op = "end-frozen"
	CheckHealth Op = "health"
)

// Health is what a launcher knows of the processes that it watches.
type Health struct {
	Problems []string `cbor:"1,keyasint,omitempty"`
	// Replacements counts the frozen ones that it has ended.
	Replacements map[watchdog.Part]uint64 `cbor:"2,keyasint,omitempty"`
}

// Sample looks at the instance's running guest.
func (c *Client) Sample(ctx context.Context, id wire.ID) (watchdog.Sample, error) {
	reply, err := c.call(ctx, Request{Op: Sample, Instance: id}, nil)
	return reply.Sample, err
}

// EndFrozen is Stop for a guest that is frozen, which is logged, counted and
// kept as the cause of its end.
func (c *Client) EndFrozen(ctx context.Context, id wire.ID, symptom watchdog.Symptom) error {
	_, err := c.call(ctx, Request{Op: EndFrozen, Instance: id, Symptom: symptom}, nil)
	return err
}

// Health describes the host's processes.
func (c *Client) Health(ctx context.Context) (Health, error) {
	reply, err := c.call(ctx, Request{Op: CheckHealth}, nil)
	return reply.Health, err
}

// AskHealth is Client.Health for a launcher that may itself be frozen. It then
// fails with a *watchdog.Frozen.
func AskHealth(ctx context.Context, patience watchdog.Patience, launcher watchdog.PID, ask func(context.Context) (Health, error)) (health Health, err error) {
	if patience.StaysStopped(ctx, launcher) {
		return health, &watchdog.Frozen{Part: watchdog.Launcher, Symptom: watchdog.Stopped}
	}
	err = patience.Ask(ctx, watchdog.Launcher, launcher.Sample, func(ctx context.Context) (err error) {
		health, err = ask(ctx)
		return err
	})
	return health, err
}
